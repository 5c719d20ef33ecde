"""Where a picture is cut for an image-to-image model, and how large the tiles are."""

import logging
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...core.arguments import checked_methods
from ...core.errors import Error, ModelWarning, OutOfMemoryError, ShapeError, UsageError, warn
from ...core.graph import Graph
from ...core.inference import describe
from ...core.tensor.conversion import USUAL_ORDERS
from ...core.tensor.spec import Array, Shape
from .geometry import Geometry, measure_geometry

logger = logging.getLogger(__name__)

SMALLEST_TILE = 8
# Few and far apart, so that a little more or less free memory gives the same tiles, and the same bytes.
TILE_SIZES = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
TRIAL_TILE = 64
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

    def mirrored(self) -> "Cuts":
        """Return the same windows as they lie in the flipped picture, so the last one first."""
        return Cuts([self.starts[-1] - start for start in reversed(self.starts)], self.length)


@checked_methods
class Cutter:
    """Cuts pictures of any size into windows that suit a model's strides, and that overlap by what it can see."""

    def __init__(self, graph: Graph, overlap: int | None, input: str | int | None, output: str | int | None) -> None:
        self.source = _chosen_blob(graph, input, graph.inputs, "input")
        self.target = _chosen_blob(graph, output, graph.outputs, "output")
        self.geometry = geometry = _measure(graph, self.source, self.target)
        self.trim = geometry.lost // 2
        wanted_overlap = min(geometry.reach, MAX_OVERLAP) if overlap is None else overlap
        self.overlap = max(wanted_overlap, geometry.lost - self.trim)
        self._seam_cause = ""
        if geometry.whole_picture:
            self._seam_cause = f"{describe(geometry.whole_picture[0])} looks at the whole picture"
        elif overlap is None and geometry.opaque:
            self._seam_cause = f"it is not known how far {describe(geometry.opaque[0])} can see"
        elif overlap is None and self.overlap < geometry.reach:
            self._seam_cause = f"they overlap by {self.overlap} pixels, and the model can see {geometry.reach}"

    def cuts(self, size: int, tile: int, even_out: bool) -> Cuts:
        """With `even_out`, the tiles shrink as far as they can without becoming more."""
        geometry = self.geometry
        padded = geometry.fitted(size + geometry.lost)
        inner = max(padded - 2 * self.overlap, 1)
        step = tile + -tile % geometry.period
        if even_out:
            step = math.ceil(inner / math.ceil(inner / step))
            step += -step % geometry.period
        length = min(geometry.fitted(step + 2 * self.overlap), padded)
        return Cuts([*range(0, padded - length, step), padded - length], length)

    def positions(self, start: int, length: int, size: int) -> Array:
        """Return a window's positions in the picture. Past the edge the last repeats, to make up for the trim."""
        return (np.arange(length) + start - self.trim).clip(0, size - 1)

    def output_length(self, size: int) -> int:
        return math.ceil(size * self.geometry.scale)

    def largest_tile(self, estimate: Callable[[Shape], int], memory: int, extra: float = 0) -> int:
        """Return the largest tile whose blobs fit, with `extra` bytes for each pixel of the input.

        `estimate` gives the bytes of a run on an input of some shape, as far as the first custom layer.
        """

        def side(tile: int) -> int:
            return self.geometry.fitted(tile + 2 * self.overlap)

        small = side(TRIAL_TILE)
        large = self.geometry.fitted(2 * small)
        least, most = (estimate((self.geometry.channels, each, each)) for each in (small, large))
        bytes_a_pixel = extra + (most - least) / (large**2 - small**2)
        if self.geometry.opaque:  # its input, a copy and its output, in fp32
            bytes_a_pixel += 3 * 4 * self.geometry.widest_blob()
        return max((tile for tile in TILE_SIZES if side(tile) ** 2 * bytes_a_pixel <= memory), default=SMALLEST_TILE)

    def warn_of_seams(self) -> None:
        if self._seam_cause:
            warn(f"tiles may show seams: {self._seam_cause}", ModelWarning)


def smaller_tile(tile: int, size: Shape, error: MemoryError) -> int:
    """Return the tile to try after a picture of this size ran out of memory, or raise the error if none is left."""
    used = min(tile, max(size))
    if used <= SMALLEST_TILE:
        raise error if isinstance(error, Error) else OutOfMemoryError(f"the host ran out of memory: {error}")
    tile = max(used // 2, SMALLEST_TILE)
    logger.info("Out of memory; trying tiles of %d pixels", tile)
    return tile


def joined_pool(layer: Any, parts: Sequence[Array], areas: Sequence[int]) -> Array:
    """Return a global pooling of the whole picture, from those of the tiles' shares."""
    pooled = np.average(np.array(parts, np.float64), 0, areas) if layer.averages else np.max(parts, axis=0)
    return np.asarray(pooled, np.float32)


def _measure(graph: Graph, source: int, target: int) -> Geometry:
    errors = []
    for channels in USUAL_ORDERS:
        try:
            return measure_geometry(graph, source, target, channels)
        except ShapeError as error:
            errors.append(error)
    raise UsageError(f"the model takes no grey, RGB or RGBA picture of a free size: {errors[0]}")


def _chosen_blob(graph: Graph, key: str | int | None, candidates: tuple[int, ...], role: str) -> int:
    if key is not None:
        return graph.find_blob(key)
    if len(candidates) != 1:
        raise UsageError(f"tiling needs one {role}; choose from {graph.spell(candidates)} with {role}=")
    return candidates[0]
