"""Run an upscaler or a denoiser over an array of any size, a tile at a time."""

from collections.abc import Callable, Iterator
from itertools import count, product
from typing import Any

import numpy as np
from PIL import Image

from ...core.arguments import checked_methods
from ...core.errors import ShapeError, UsageError
from ...core.net import Net
from ...core.stored import State, Stored
from ...core.tensor.interchange import as_array
from ...core.tensor.spec import Array, Shape
from .cuts import DEFAULT_MEMORY, Cutter, joined_pool, smaller_tile
from .cuts import Progress as Progress


@checked_methods
class Tiler(Cutter, Stored):
    """Calls an image-to-image Net in overlapping tiles of one shape, so that its memory does not grow with the picture.

    `tile` is the side of the part that each run adds, in input pixels. Without it, the largest one whose blobs
    fit in `memory` bytes is taken. `overlap` is what each run sees around that part: by default, all that the
    model can see. `input` and `output` name the blobs if there are several.

    The stable API is the call, `scale`, `trim`, `tile` and `overlap`. For pictures in bytes, Upscaler is faster.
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
        super().__init__(net.graph, overlap, input, output)
        self._net = net
        self._even_out = tile is None
        self.scale = float(self.geometry.scale)
        self.tile = tile or self.largest_tile(
            lambda shape: net.estimate_memory({self.source: shape}, self.target), memory
        )

    def __call__(self, image: Any, progress: Progress | None = None) -> Array:
        """Return the result for a (channels, height, width) array, `scale` times as large, with nothing trimmed.

        One channel more than the model takes is alpha, which is resized and stays last.
        `progress(done, total)` is called after each run.
        """
        image = as_array(image)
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
            result[-1] = _resized(image[-1], (height, width))
        return result

    def output_size(self, image: Array) -> tuple[int, int]:
        return self.output_length(image.shape[1]), self.output_length(image.shape[2])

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
            except MemoryError as error:
                self.tile = smaller_tile(self.tile, image.shape[1:], error)

    def _store(self) -> State:
        members = {name: getattr(self, name) for name in ("_net", "_even_out", "_seam_cause", "tile", "overlap")}
        return members | {"_input": self.source, "_output": self.target}

    def _restore(self, state: State) -> None:
        blobs = {"input": state["_input"], "output": state["_output"]}
        Tiler.__init__(self, state["_net"], state["tile"], overlap=state["overlap"], **blobs)
        self._even_out, self._seam_cause = state["_even_out"], state["_seam_cause"]

    def _attempt(
        self, image: Array, prepare: Callable[[Array], Array], progress: Progress | None
    ) -> Iterator[tuple[slice, slice, Array]]:
        geometry = self.geometry
        down, across = (self.cuts(size, self.tile, self._even_out) for size in image.shape[1:])
        places = list(product(range(len(down.starts)), range(len(across.starts))))
        pools = geometry.pools if len(places) > 1 else ()
        if len(places) > 1:
            self.warn_of_seams()
        pooled: dict[int, Array] = {}
        runs = count(1)

        def sweep(blob: int) -> Iterator[tuple[slice, slice, Array]]:
            for row, column in places:
                ys = self.positions(down.starts[row], down.length, image.shape[1])
                xs = self.positions(across.starts[column], across.length, image.shape[2])
                window = np.ascontiguousarray(prepare(image[:, ys[:, np.newaxis], xs]), np.float32)
                values = self._net({self.source: window, **pooled}, outputs=blob)
                rows, own_rows = down.shares(geometry.zoom[blob], values.shape[1])[row]
                columns, own_columns = across.shares(geometry.zoom[blob], values.shape[2])[column]
                yield rows, columns, values[:, own_rows, own_columns]
                if progress:
                    progress(next(runs), len(places) * (len(pools) + 1))

        # A global pooling must see the whole picture, so each gets a sweep of its own, and is then fed to the tiles.
        for pool in pools:
            pooled[pool.tops[0]] = _pool(pool, (values for _, _, values in sweep(pool.bottoms[0])))
        height, width = self.output_size(image)
        for rows, columns, values in sweep(self.target):
            yield rows, columns, values[:, : max(height - rows.start, 0), : max(width - columns.start, 0)]


def _pool(layer: Any, shares: Iterator[Array]) -> Array:
    pooled = np.mean if layer.averages else np.max
    parts = [(pooled(share.astype(np.float64), axis=(1, 2)), share[0].size) for share in shares]
    return joined_pool(layer, *zip(*parts, strict=True))


def _resized(plane: Array, size: Shape) -> Array:
    """Resample one plane. The result stays within the plane's range."""
    if plane.shape == size:
        return plane
    values = np.ascontiguousarray(plane, np.uint8 if plane.dtype == np.uint8 else np.float32)
    image = Image.fromarray(values).resize((size[1], size[0]), Image.Resampling.BICUBIC)
    return np.asarray(image).clip(values.min(), values.max())
