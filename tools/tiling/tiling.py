"""Run an upscaler or a denoiser over a picture of any size, a tile at a time."""

import logging
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import count, pairwise, product, takewhile
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import ModelWarning, ShapeError, UsageError, warn
from ...core.graph import Graph
from ...core.inference import describe
from ...core.net import Net
from ...core.stored import State, Stored
from ...core.tensor.spec import Array
from ..shared.pictures import resized
from .geometry import Geometry, measure_geometry

logger = logging.getLogger(__name__)

SMALLEST_TILE = 8
TILE_SIZES = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
DEFAULT_MEMORY = 256 << 20
# Very deep models see hundreds of pixels in theory, and next to nothing of them in practice.
MAX_OVERLAP = 64

Progress = Callable[[int, int], None]


class Cuts(NamedTuple):
    """Windows of one length along an axis of the padded picture."""

    starts: list[int]
    length: int

    def shares(self, zoom: Fraction, extent: int) -> list[tuple[slice, slice]]:
        """Return where each window's share of a blob lies in the whole, and in the `extent` that the window gave.

        Neighbours meet in the middle of their overlap, as far from both edges as can be.
        """
        origins = [int(start * zoom) for start in self.starts]
        joins = [0, *((left + extent + right) // 2 for left, right in pairwise(origins)), origins[-1] + extent]
        return [
            (slice(low, high), slice(low - origin, high - origin))
            for origin, (low, high) in zip(origins, pairwise(joins), strict=True)
        ]


class Tiler(Stored):
    """Calls an image-to-image Net in overlapping tiles of one shape, so that its memory does not grow with the picture.

    `tile` is the side of the part that each run adds, in input pixels. Without it, the largest one whose blobs
    fit in `memory` bytes is taken. `overlap` is what each run sees around that part: by default, all that the
    model can see. `input` and `output` name the blobs if there are several.

    The stable API is the call, `scale`, `trim`, `tile` and `overlap`. The rest serves the command line.
    """

    def __init__(
        self,
        net: Net,
        tile: int | None = None,
        *,
        overlap: int | None = None,
        memory: int = DEFAULT_MEMORY,
        input: str | int | None = None,
        output: str | int | None = None,
    ) -> None:
        if (tile is not None and tile < 1) or (overlap is not None and overlap < 0):
            raise UsageError("a tile is at least 1 pixel wide, and its overlap at least 0")
        self._net = net
        self._input = _chosen_blob(net.graph, input, net.graph.inputs, "input")
        self._output = _chosen_blob(net.graph, output, net.graph.outputs, "output")
        self.geometry = self._measure()
        self._even_out = tile is None
        self.scale = float(self.geometry.scale)
        self.trim = self.geometry.lost // 2
        wanted_overlap = min(self.geometry.reach, MAX_OVERLAP) if overlap is None else overlap
        self.overlap = max(wanted_overlap, self.geometry.lost - self.trim)
        self._seam_cause = ""
        if self.geometry.whole_picture:
            self._seam_cause = f"{describe(self.geometry.whole_picture[0])} looks at the whole picture"
        elif overlap is None and self.overlap < self.geometry.reach:
            self._seam_cause = f"they overlap by {self.overlap} pixels, and the model can see {self.geometry.reach}"
        self.tile = tile or self._largest_tile(memory)

    def _store(self) -> State:
        return {name: value for name, value in vars(self).items() if name != "geometry"}

    def _restore(self, state: State) -> None:
        vars(self).update(state)
        self.geometry = self._measure()

    def __call__(self, image: Any, progress: Progress | None = None) -> Array:
        """Return the result for a (channels, height, width) array, `scale` times as large, with nothing trimmed.

        One channel more than the model takes is alpha, which is resized and stays last.
        `progress(done, total)` is called after each run.
        """
        image = np.asarray(image)
        channels = self.geometry.channels
        if image.ndim != 3 or len(image) not in (channels, channels + 1) or image.size == 0:
            raise ShapeError(
                f"the picture has the shape {image.shape}, but must be ({channels}, height, width), "
                f"or ({channels + 1}, height, width) with alpha"
            )
        height, width = self.output_size(image)
        colours = self.geometry.output_channels
        result = np.empty((colours + len(image) - channels, height, width), np.float32)
        for rows, columns, values in self.pieces(image[:channels], progress=progress):
            result[:colours, rows, columns] = values
        if len(image) > channels:
            result[-1] = resized(image[-1], height, width)
        return result

    def _measure(self) -> Geometry:
        errors = []
        for channels in (3, 1, 4):
            try:
                return measure_geometry(self._net.graph, self._input, self._output, channels)
            except ShapeError as error:
                errors.append(error)
        raise UsageError(f"the model takes no grey, RGB or RGBA picture of a free size: {errors[0]}")

    def _largest_tile(self, memory: int) -> int:
        def estimate(tile: int) -> int:
            side = self.geometry.fitted(tile + 2 * self.overlap)
            return self._net.estimate_memory({self._input: (self.geometry.channels, side, side)}, self._output)

        weights = estimate(SMALLEST_TILE)
        fitting = takewhile(lambda tile: estimate(tile) - weights <= memory, TILE_SIZES)
        return max(fitting, default=SMALLEST_TILE)

    def output_size(self, image: Array) -> tuple[int, int]:
        height, width = (math.ceil(size * self.geometry.scale) for size in image.shape[1:])
        return height, width

    def _cuts(self, size: int) -> Cuts:
        geometry = self.geometry
        padded = geometry.fitted(size + geometry.lost)
        inner = max(padded - 2 * self.overlap, 1)
        step = self.tile + -self.tile % geometry.period
        if self._even_out:
            step = math.ceil(inner / math.ceil(inner / step))
            step += -step % geometry.period
        length = min(geometry.fitted(step + 2 * self.overlap), padded)
        return Cuts([*range(0, padded - length, step), padded - length], length)

    def pieces(
        self, image: Array, prepare: Callable[[Array], Array] = np.asarray, progress: Progress | None = None
    ) -> Iterator[tuple[slice, slice, Array]]:
        """Yield rows, columns and values until the output is covered; afresh if the tiles have to shrink.

        `prepare` turns each window of the image into the model's input, so the image can stay in bytes.
        """
        while True:
            try:
                yield from self._attempt(image, prepare, progress)
                return
            except MemoryError:
                used = min(self.tile, max(image.shape[1:]))
                if used <= SMALLEST_TILE:
                    raise
                self.tile = max(used // 2, SMALLEST_TILE)
                logger.info("Out of memory; trying tiles of %d pixels", self.tile)

    def _attempt(
        self, image: Array, prepare: Callable[[Array], Array], progress: Progress | None
    ) -> Iterator[tuple[slice, slice, Array]]:
        geometry = self.geometry
        down, across = self._cuts(image.shape[1]), self._cuts(image.shape[2])
        places = list(product(range(len(down.starts)), range(len(across.starts))))
        pools = geometry.pools if len(places) > 1 else ()
        if len(places) > 1 and self._seam_cause:
            warn(f"tiles may show seams: {self._seam_cause}", ModelWarning)
        pooled: dict[int, Array] = {}
        runs = count(1)

        def sweep(blob: int) -> Iterator[tuple[slice, slice, Array]]:
            for row, column in places:
                # Past the picture's edge its last pixel repeats, to make up for what the model trims.
                ys = (np.arange(down.length) + down.starts[row] - self.trim).clip(0, image.shape[1] - 1)
                xs = (np.arange(across.length) + across.starts[column] - self.trim).clip(0, image.shape[2] - 1)
                window = np.ascontiguousarray(prepare(image[:, ys[:, np.newaxis], xs]), np.float32)
                values = self._net({self._input: window, **pooled}, outputs=blob)
                rows, own_rows = down.shares(geometry.zoom[blob], values.shape[1])[row]
                columns, own_columns = across.shares(geometry.zoom[blob], values.shape[2])[column]
                yield rows, columns, values[:, own_rows, own_columns]
                if progress:
                    progress(next(runs), len(places) * (len(pools) + 1))

        # A global pooling must see the whole picture, so each gets a sweep of its own, and is then fed to the tiles.
        for pool in pools:
            pooled[pool.tops[0]] = _pool(pool, (values for _, _, values in sweep(pool.bottoms[0])))
        height, width = self.output_size(image)
        for rows, columns, values in sweep(self._output):
            yield rows, columns, values[:, : max(height - rows.start, 0), : max(width - columns.start, 0)]


def _chosen_blob(graph: Graph, key: str | int | None, candidates: tuple[int, ...], role: str) -> int:
    if key is not None:
        return graph.find_blob(key)
    if len(candidates) != 1:
        raise UsageError(f"tiling needs one {role}; choose from {graph.spell(candidates)} with {role}=")
    return candidates[0]


def _pool(layer: Any, parts: Iterator[Array]) -> Array:
    if not layer.averages:
        return np.max([part.max(axis=(1, 2)) for part in parts], axis=0)
    sums, areas = zip(*((part.sum(axis=(1, 2), dtype=np.float64), part[0].size) for part in parts), strict=True)
    return (np.sum(sums, axis=0) / sum(areas)).astype(np.float32)
