"""Run the tiles of a picture through a PixelGraph, and put their bytes together."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

from ...core.backend import Job, Value
from ...core.engine import Engine
from ...core.errors import Error, ModelWarning, warn
from ...core.mapping import OrderedMap
from ...core.option import Option, narrowed, snapshot
from ...core.picture_input import FP32_ONLY
from ...core.tensor.conversion import WHITE, has_alpha, levels_of
from ...core.tensor.spec import Array, Shape, Spec
from .cuts import Cutter, joined_pool
from .pixel_graph import PixelGraph
from .windows import TURNS, Turn, Window, cut_places, pool_places, upright_places, windows_along

Tile = tuple[Window, Window]
Pooled = Mapping[Turn, Mapping[int, Array]]

REMEMBERED_SIZES = 4
# An honest picture overshoots black and white at its edges, but its mean lies between them.
MEAN_TOLERANCE = WHITE / 4
NO_SURROUNDINGS = np.zeros((4, 1, 1), np.float32)


class TileRunner:
    """Any number of threads may use it. A tile's upload is a view of the picture, and its download is its share."""

    def __init__(
        self, model: Engine, option: Option, cutter: Cutter, conversions: tuple[Array, Array], resizes: bool, tta: bool
    ) -> None:
        self._cutter = cutter
        self._inverse_conversion = conversions[1]
        self._turns = TURNS if tta else TURNS[:1]
        self._blobs = PixelGraph(model.graph, cutter, *conversions, resizes, tta)
        self._engine = Engine(self._blobs.graph, model.device, model.mapped)
        self._option = snapshot(option)
        if option.use_local_pool_allocator and option.workspace_allocator is None:
            self._option.workspace_allocator = self._engine.pool
        self._schedule = lru_cache(None)(self._blobs.graph.schedule)
        self.tiles = lru_cache(REMEMBERED_SIZES)(partial(_tiles, cutter))

    @property
    def device(self) -> Any:
        """The VulkanDevice that does the work, or None for numpy."""
        return getattr(self._engine.backend(self._option)[1], "device", None)

    def estimate_memory(self, dtype: np.dtype[Any], shape: Shape) -> int:
        """Return the bytes that the model itself needs for an input of this shape."""
        known, wanted = {self._cutter.source: Spec(shape)}, frozenset([self._cutter.target])
        return self._engine.estimate_memory(known, wanted, self._option_for(dtype))

    def count_runs(self, tiles: Sequence[Tile]) -> int:
        """Return how often `run` calls `step`."""
        return len(tiles) * len(self._turns) * (1 + len(self._pools(tiles)))

    def run(
        self,
        pixels: Array,
        tiles: Sequence[Tile],
        shape: Shape,
        carries_alpha: bool,
        step: Callable[[], None],
        threads: int,
    ) -> Array:
        """Return the pixels of this shape. With `threads`, one tile's transfers overlap the work on another."""
        packed = self._blobs.packed[shape[2], pixels.dtype, carries_alpha]
        pooled = {turn: self._pooled(pixels, tiles, turn, step) for turn in self._turns}
        upscale = partial(self._upscale, pixels, pooled, packed, step)
        if len(tiles) == 1:
            result, *means = upscale(tiles[0])
        else:
            result, means = np.empty(shape, pixels.dtype), []
            with OrderedMap(lambda _, tile: partial(upscale, tile), tiles, threads) as downloads:
                for (rows, columns), (download, mean) in zip(tiles, downloads, strict=True):
                    share = result[rows.target, columns.target]
                    share[...] = download[: share.shape[0], : share.shape[1]]
                    means.append(mean)
        levels = levels_of(np.mean(means, axis=0, dtype=np.float64).reshape(-1, 1, 1), self._inverse_conversion)
        if levels.min() < -MEAN_TOLERANCE or levels.max() > WHITE + MEAN_TOLERANCE:
            advice = "the model may want other numbers than 0 to 1 (--norm and --output-range on the command line)"
            warn(f"much of the output is far beyond black and white; {advice}", ModelWarning)
        return result

    def close(self) -> None:
        self._engine.close()

    def _pools(self, tiles: Sequence[Tile]) -> Sequence[Any]:
        return self._cutter.geometry.pools if len(tiles) > 1 else ()

    def _pooled(self, pixels: Array, tiles: Sequence[Tile], turn: Turn, step: Callable[[], None]) -> dict[int, Array]:
        """A global pooling must see the whole picture, so each gets a sweep of its own and is fed to later runs."""
        pooled: dict[int, Array] = {}
        for pool in self._pools(tiles):
            parts, areas = [], []
            for tile in tiles:
                tables, area = pool_places(tile, turn, pool.bottoms[0], pool.averages)
                if area > 0:
                    known = self._inputs(pixels, tile, turn) | pooled | _pair(self._blobs.pool_share, tables)
                    parts += self._compute(pixels.dtype, known, [self._blobs.pooled_shares[pool.tops[0]]])
                    areas.append(area)
                step()
            pooled[pool.tops[0]] = joined_pool(pool, parts, areas)
        return pooled

    def _upscale(self, pixels: Array, pooled: Pooled, packed: int, step: Callable[[], None], tile: Tile) -> list[Array]:
        """Return a tile's download, and the mean of each plane of its output."""
        blobs, upright = self._blobs, TURNS[0]
        known = self._inputs(pixels, tile, upright) | dict(pooled[upright])
        known |= _pair(blobs.kept, [window.kept for window in tile])
        known |= _pair(blobs.resize_taps, [window.resize_taps for window in tile])
        known |= _pair(blobs.alpha_taps, [window.alpha_taps for window in tile])
        if len(self._turns) > 1:
            known[blobs.total] = self._mean_of_turns(pixels, pooled, tile, step)
        download, mean = self._compute(pixels.dtype, known, [packed, blobs.mean])
        if not np.isfinite(mean).all():
            raise Error("the result holds NaN or infinity; check the model's mean and norm, then try `vkncnn compare`")
        if len(self._turns) == 1:
            step()
        return [download, mean]

    def _mean_of_turns(self, pixels: Array, pooled: Pooled, tile: Tile, step: Callable[[], None]) -> Any:
        """The sum stays on the device. It is a job of its own, so that the model needs no plan for the first turn."""
        blobs, total = self._blobs, None
        for turn in TURNS:
            known = self._inputs(pixels, tile, turn) | dict(pooled[turn])
            known |= _pair(blobs.upright, upright_places(tile, turn))
            (value,) = self._compute(pixels.dtype, known, [blobs.turned_back], stays=True)
            if total is not None:
                known = {blobs.earlier_turns: total, blobs.turned_back: value}
                (value,) = self._compute(pixels.dtype, known, [blobs.total], stays=True)
            total = value
            step()
        return total

    def _inputs(self, pixels: Array, tile: Tile, turn: Turn) -> dict[int, Any]:
        blobs = self._blobs
        known = {blobs.pixels: pixels[tile[0].source, tile[1].source]} | _pair(blobs.cut, cut_places(tile, turn))
        if has_alpha(pixels.shape[2]):
            return known | _pair(blobs.spread_taps, [window.spread_taps for window in tile])
        return known | {blobs.surroundings: NO_SURROUNDINGS}

    def _compute(
        self, dtype: np.dtype[Any], known: Mapping[int, Any], wanted: list[int], stays: bool = False
    ) -> list[Any]:
        """Arrays come and go without a batch axis. With `stays`, the results stay on the device, if there is one."""
        layers = self._schedule(frozenset(known), frozenset(wanted))
        graph = self._blobs.graph
        read: dict[int, Value] = {
            blob: value[np.newaxis] if isinstance(value, np.ndarray) else value
            for blob, value in known.items()
            if any(reader in layers for reader in graph.readers[blob])
        }
        on_device = frozenset(wanted if stays and self.device else ())
        values = self._engine.run(Job(read, layers, frozenset(wanted), self._option_for(dtype), on_device)).values
        return [value[0] if isinstance(value := values[blob], np.ndarray) else value for blob in wanted]

    def _option_for(self, dtype: np.dtype[Any]) -> Option:
        """fp16 has 11 bits, which is too few for a picture of 16."""
        return self._option if dtype == np.uint8 else narrowed(self._option, FP32_ONLY)


def _pair(blobs: Sequence[int], tables: Sequence[Array | None]) -> dict[int, Any]:
    return {blob: table for blob, table in zip(blobs, tables, strict=True) if table is not None}


def _tiles(cutter: Cutter, size: Shape, resized: Shape | None, alpha: bool, tile: int, even_out: bool) -> list[Tile]:
    down, across = (
        windows_along(
            axis, cutter, cutter.cuts(length, tile, even_out), length, resized[axis] if resized else None, alpha
        )
        for axis, length in enumerate(size)
    )
    return list(product(down, across))
