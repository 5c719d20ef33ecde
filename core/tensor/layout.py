"""ncnn's memory layout as numpy arrays: (n, *shape), with each channel on a 16-byte boundary."""

import math
import operator
from typing import Any

import numpy as np

from .. import limits
from ..errors import RankError, UsageError, misuse
from .allocator import Allocator, allocate
from .spec import Array, Shape

CHANNEL_ALIGNMENT = 16
MAX_RANK = 4
SCALAR_TYPES = {1: np.int8, 2: np.float16, 4: np.float32, 8: np.float64}
LANES = "lanes"  # the one field of a packed element


def shape_of(sizes: tuple[Any, ...], named: dict[str, int]) -> Shape:
    """Turn ncnn's sizes, (w), (w, h), (w, h, c) or (w, h, d, c), into a numpy shape."""
    if unknown := named.keys() - {"shape", "w", "h", "d", "c"}:
        raise misuse(f"unexpected keyword argument {min(unknown)!r}", TypeError)
    sizes += tuple(named[key] for key in ("shape", "w", "h", "d", "c") if key in named)
    if len(sizes) == 1 and isinstance(sizes[0], tuple | list):
        sizes = tuple(sizes[0])
    if not 1 <= len(sizes) <= MAX_RANK:
        raise RankError(f"shape must be 1, 2, 3 or 4 dims, not {len(sizes)}")
    try:
        shape = tuple(map(operator.index, reversed(sizes)))
    except TypeError:
        raise UsageError(f"a Mat's sizes (w, h, d, c) must be integers, not {sizes}") from None
    if min(shape) < 0:
        raise UsageError(f"a Mat's sizes cannot be negative: {sizes}")
    return shape


def element_type(elemsize: int, elempack: int) -> np.dtype[Any]:
    """Return the type of one element, which holds `elempack` numbers in `elemsize` bytes."""
    if elemsize < 1 or elempack < 1:
        raise UsageError(f"elemsize and elempack must be positive, not {elemsize} and {elempack}")
    size, rest = divmod(elemsize, elempack)
    if rest or size not in SCALAR_TYPES:
        return np.dtype((np.void, elemsize))
    return packed_type(np.dtype(SCALAR_TYPES[size]), elempack)


def packed_type(scalar: np.dtype[Any], elempack: int) -> np.dtype[Any]:
    return scalar if elempack == 1 else np.dtype([(LANES, scalar, (elempack,))])


def aligned_count(count: int, elemsize: int) -> int:
    return -(-count * elemsize // CHANNEL_ALIGNMENT) * CHANNEL_ALIGNMENT // elemsize


def allocate_blob(batched: Shape, dtype: np.dtype[Any], allocator: Allocator | None) -> Array:
    """Return uninitialised memory of the shape (n, *shape), in ncnn's layout."""
    limits.require_within(math.prod(max(size, 1) for size in batched), limits.BLOB_ELEMENTS, "values in a Mat")
    outer = batched[:2] if len(batched) > 3 else batched[:1]
    plane = math.prod(batched[len(outer) :])
    memory = allocate((*outer, aligned_count(plane, dtype.itemsize)), dtype, allocator)
    return memory[..., :plane].reshape(batched)


def pack(data: Array, elempack: int) -> Array:
    """Interleave each `elempack` slices of the outermost axis of a plain blob."""
    if elempack == 1:
        return data
    lanes = np.moveaxis(data.reshape(len(data), -1, elempack, *data.shape[2:]), 2, -1)
    packed = np.empty(lanes.shape[:-1], packed_type(data.dtype, elempack))
    packed[LANES] = lanes
    return packed


def unpack(data: Array) -> Array:
    """Undo `pack`."""
    if data.dtype.kind != "V":
        return data
    if not data.dtype.names:
        raise UsageError(f"elements of {data.itemsize} bytes are no numbers; use an elemsize of 1, 2 or 4 for each")
    return np.moveaxis(data[LANES], -1, 2).reshape(len(data), -1, *data.shape[2:])
