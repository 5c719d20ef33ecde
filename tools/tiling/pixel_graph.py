"""A model's graph with the layers that make it take and give bytes."""

import copy
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ...core.blob import Blob
from ...core.formats.paramdict import ParamDict
from ...core.graph import Graph
from ...core.layer import Layer
from ...core.picture_input import FP32_ONLY
from ...core.registry import create_layer
from ...core.tensor.conversion import WHITE, has_alpha
from ...core.tensor.spec import Array
from ...cpu.layers.tiles import CutTile, FilterAxis, GatherPlaces, PackPixels, Premultiply
from .cuts import Cutter

PIXEL_TYPES: list[np.dtype[Any]] = [np.dtype(np.uint8), np.dtype(np.uint16)]
GLOBAL_MEAN = {0: 1, 4: 1}  # Pooling's parameters


class PixelGraph:
    """Names the blobs of the extended graph, which shares the model's layers and keeps their indexes.

        pixels -> CutTile -> the model -> [turn back, add up] -> [resize] -> PackPixels -> packed
           `-> Premultiply -> blur -^                                           ^
                    `-> resize -> opacity --------------------------------------'

    A run computes only what its wanted blobs need. Each pair of tables is for the rows and the columns.
    """

    def __init__(
        self, model: Graph, cutter: Cutter, conversion: Array, inverse_conversion: Array, resizes: bool, tta: bool
    ) -> None:
        self._layers, self._blobs = list(model.layers), [copy.copy(blob) for blob in model.blobs]
        self.pixels = self._input("pixels")
        self.cut, self.kept, self.upright, self.pool_share = map(self._tables, ("cut", "kept", "upright", "pool share"))
        self.spread_taps, self.alpha_taps, self.resize_taps = map(self._tables, ("spread", "alpha", "resize"))

        premultiplied = self._add("premultiplied", Premultiply(), [self.pixels])
        self.surroundings = self._filtered("surroundings", premultiplied, self.spread_taps)
        self._add("tile", CutTile(conversion), [self.pixels, self.surroundings, *self.cut], 0, cutter.source)
        # By the output of each global pooling: the same pooling of one tile's share.
        self.pooled_shares = {}
        for pool in cutter.geometry.pools:
            share = self._add(f"share of {pool.name}", GatherPlaces(), [pool.bottoms[0], *self.pool_share])
            self.pooled_shares[pool.tops[0]] = self._add(f"pooled share of {pool.name}", copy.copy(pool), [share])

        colour = cutter.target
        if tta:
            self.turned_back = self._add("turned back", GatherPlaces(), [colour, *self.upright])
            self.earlier_turns = self._input("earlier turns")
            colour = self.total = self._add("total", _built_in("BinaryOp", {}), [self.earlier_turns, self.turned_back])
        # Bytes cannot show NaN, or that everything was clipped. The mean of each plane does.
        self.mean = self._add("mean", _built_in("Pooling", GLOBAL_MEAN), [colour])
        if resizes:
            colour = self._filtered("resized", colour, self.resize_taps, _black_and_white(inverse_conversion))
        opacity = self._filtered("opacity", premultiplied, self.alpha_taps)
        # By the result's channels and type, and by whether it takes over the picture's alpha.
        self.packed: dict[tuple[int, np.dtype[Any], bool], int] = {}
        for channels, dtype, carries_alpha in product(range(1, 5), PIXEL_TYPES, (False, True)):
            if has_alpha(channels) or not carries_alpha:
                layer = PackPixels(inverse_conversion, channels, dtype)
                bottoms = [colour, *self.kept, *[opacity] * carries_alpha]
                self.packed[channels, dtype, carries_alpha] = self._add("packed", layer, bottoms)
        self.graph = Graph(self._layers, self._blobs)

    def _input(self, name: str) -> int:
        self._blobs.append(Blob(name))
        return len(self._blobs) - 1

    def _tables(self, name: str) -> list[int]:
        return [self._input(f"{name} {axis}") for axis in ("rows", "columns")]

    def _add(
        self, name: str, layer: Layer, bottoms: Sequence[int], featmask: int = FP32_ONLY, top: int | None = None
    ) -> int:
        top = self._input(name) if top is None else top
        layer.name, layer.bottoms, layer.tops, layer.featmask = name, list(bottoms), [top], featmask
        self._blobs[top].producer = len(self._layers)
        self._layers.append(layer)
        return top

    def _filtered(self, name: str, blob: int, taps: Sequence[int], bounds: Array | None = None) -> int:
        rows = self._add(f"{name} rows", FilterAxis(0, bounds), [blob, taps[0]])
        return self._add(name, FilterAxis(1), [rows, taps[1]])


def _built_in(type: str, params: dict[int, int]) -> Layer:
    layer, given = create_layer(type), ParamDict()
    for id, value in params.items():
        given.set(id, value)
    layer.load_param(given)
    return layer


def _black_and_white(inverse_conversion: Array) -> Array:
    """Return the least and the greatest value of each plane of the output that is not clipped."""
    planes = np.arange(len(inverse_conversion) - 1)
    channels = np.abs(inverse_conversion[:-1]).argmax(axis=1)
    gain, offset = inverse_conversion[planes, channels], inverse_conversion[-1, channels]
    return np.sort([-offset / gain, (WHITE - offset) / gain], axis=0).astype(np.float32)
