"""The tables that tell the device where each tile comes from and where it goes. cpu/layers/tiles.py defines them."""

import math
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from ...core.tensor.spec import Array
from .cuts import Cuts, Cutter
from .geometry import BICUBIC_RADIUS, Geometry

# How far the colour of visible pixels spreads under transparent ones, and how it fades with each pixel.
SPREAD_RADIUS = 16
SPREAD_FADING = 0.25


class Turn(NamedTuple):
    """One of the eight ways to lay a picture down: flipped along its height and width, and then transposed."""

    transposed: bool
    flips: tuple[bool, bool]


TURNS = [Turn(transposed, (down, across)) for transposed, down, across in product((False, True), repeat=3)]


class PoolShare(NamedTuple):
    """The part of a blob that counts for one window, along one axis."""

    upright: slice
    flipped: slice
    extent: int  # of the whole blob


class Window(NamedTuple):
    """A tile along one axis. All the windows of an axis have tables of one shape, so that one plan serves them."""

    source: slice  # of the picture: the pixels that are uploaded
    target: slice  # of the result, which the start of the download fills
    cut: Array  # for each position of the model's input, its position in the upload
    extent: int  # of the model's output
    kept: Array  # places: for each position of the download, its position in the output, once that is resized
    resize_taps: Array | None  # from the model's output to the download, where their scales differ
    spread_taps: Array | None  # within the upload
    alpha_taps: Array | None  # from the upload to the download
    pool_shares: dict[int, PoolShare]  # by the blob that a global pooling reads


def places(axis: int, positions: Array, weights: Array | float = 1.0) -> Array:
    table = np.zeros((len(positions), 4), np.float32)
    table[:, axis], table[:, 2] = positions, weights
    return table


def bicubic_taps(size: int, resized: int, positions: Array, origin: int) -> Array:
    """Return the taps of Pillow's bicubic filter, which smooths where it shrinks. They count from `origin`."""
    step = size / resized
    width = max(step, 1)
    centres = (positions + 0.5) * step
    first = np.floor(centres - BICUBIC_RADIUS * width + 0.5)
    sources = first[:, np.newaxis] + np.arange(math.ceil(2 * BICUBIC_RADIUS * width))
    d = np.abs(sources + 0.5 - centres[:, np.newaxis]) / width
    weights = np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    weights *= (d < BICUBIC_RADIUS) & (sources >= 0) & (sources < size)
    return np.column_stack([first - origin, weights / weights.sum(axis=1, keepdims=True)]).astype(np.float32)


def spread_taps(length: int) -> Array:
    table = np.empty((length, 2 * SPREAD_RADIUS + 2), np.float32)
    table[:, 0] = np.arange(length) - SPREAD_RADIUS
    table[:, 1:] = SPREAD_FADING ** np.abs(np.arange(-SPREAD_RADIUS, SPREAD_RADIUS + 1))
    return table


def windows_along(axis: int, cutter: Cutter, cuts: Cuts, size: int, resized: int | None, alpha: bool) -> list[Window]:
    """Return the windows down (axis 0) or across (axis 1). `resized` is the result's size, if not the model's own."""
    geometry, native = cutter.geometry, cutter.output_length(size)
    result = resized or native
    extent = geometry.extent(cutter.target, axis, cuts.length)
    shares = cuts.shares(geometry.scale, extent)
    targets = [slice(*(round(min(end, native) * result / native) for end in (s.start, s.stop))) for s, _ in shares]
    downloaded = np.arange(max(target.stop - target.start for target in targets))
    margin = max(SPREAD_RADIUS, math.ceil(BICUBIC_RADIUS * size / result) + 1) if alpha else 0
    uploaded = min(size, cuts.length + 2 * margin)
    spread = spread_taps(uploaded) if alpha else None

    pool_shares = {pool.bottoms[0]: _pool_shares(axis, geometry, cuts, pool.bottoms[0]) for pool in geometry.pools}
    windows = []
    for index, (start, (whole, share), target) in enumerate(zip(cuts.starts, shares, targets, strict=True)):
        first = max(0, min(start - cutter.trim - margin, size - uploaded))
        positions = np.minimum(downloaded + target.start, result - 1)
        origin = whole.start - share.start
        window = Window(
            source=slice(first, first + uploaded),
            target=target,
            cut=cutter.positions(start, cuts.length, size) - first,
            extent=extent,
            kept=places(axis, downloaded if resized else (positions - origin).clip(0, extent - 1)),
            resize_taps=bicubic_taps(native, result, positions, origin) if resized else None,
            spread_taps=spread,
            alpha_taps=bicubic_taps(size, result, positions, first) if alpha else None,
            pool_shares={blob: each[index] for blob, each in pool_shares.items()},
        )
        windows.append(window)
    return windows


def _pool_shares(axis: int, geometry: Geometry, cuts: Cuts, blob: int) -> list[PoolShare]:
    extent = geometry.extent(blob, axis, cuts.length)
    upright, flipped = (each.shares(geometry.zoom[blob], extent) for each in (cuts, cuts.mirrored()))
    return [PoolShare(one[1], other[1], extent) for one, other in zip(upright, reversed(flipped), strict=True)]


def cut_places(tile: tuple[Window, Window], turn: Turn) -> list[Array]:
    """Return the tables that make the model's input of the upload."""
    tables = [places(axis, _flipped(window.cut, turn.flips[axis])) for axis, window in enumerate(tile)]
    return _flipped(tables, turn.transposed)


def upright_places(tile: tuple[Window, Window], turn: Turn) -> list[Array]:
    """Return the tables that turn the model's output back, and weigh it as one of all the turns."""
    return [
        places(axis ^ turn.transposed, _flipped(np.arange(window.extent), turn.flips[axis]), weight)
        for axis, (window, weight) in enumerate(zip(tile, (1 / len(TURNS), 1), strict=True))
    ]


def pool_places(tile: tuple[Window, Window], turn: Turn, blob: int, averages: bool) -> tuple[list[Array], int]:
    """Return the tables under which a pooling sees only the tile's share of a blob, and that share's area.

    Outside the share, a maximum sees its edge again. A mean sees zeros there, and the share weighs more to make up.
    """
    tables, area = [], 1
    for axis, window in enumerate(tile):
        upright, flipped, extent = window.pool_shares[blob]
        share, everywhere = flipped if turn.flips[axis] else upright, np.arange(extent)
        length = share.stop - share.start
        positions = everywhere.clip(share.start, share.stop - 1).clip(0, extent - 1)
        weights = (positions == everywhere) * (extent / max(length, 1)) if averages else 1.0
        tables.append(places(axis ^ turn.transposed, positions, weights))
        area *= length
    return _flipped(tables, turn.transposed), area


Reversible = TypeVar("Reversible", Array, list[Array])


def _flipped(values: Reversible, flips: bool) -> Reversible:
    return values[::-1] if flips else values
