"""Weights and constants as the bytes that kernels read."""

import weakref

import numpy as np

from ...core.formats.datareader import release_pages
from ...core.tensor.spec import Array
from ...cpu.layers.plumbing import to_bfloat16
from .program import Format

FP16_MAX = 65504.0
# Below this, the largest weights of a layer would lose digits to fp16's subnormals.
FP16_SMALL = 2.0**-12

_peaks: dict[tuple[int, int], float] = {}


def encode(values: Array, format: Format) -> Array:
    """Return contiguous values in the given format, padded to whole quads."""
    if values.size % 4:
        values = pad_to(values.ravel(), 0, 4)
    if format is Format.BF16:
        return np.ascontiguousarray(to_bfloat16(values))
    dtype = {16: np.float32, 8: np.float16, 4: np.int8}[format.quad_bytes]
    return np.ascontiguousarray(values, dtype)


def pad_to(array: Array, axis: int, multiple: int) -> Array:
    """Append zeros along an axis, up to a multiple."""
    missing = -array.shape[axis] % multiple
    if not missing:
        return array
    return np.pad(array, [(0, missing if index == axis % array.ndim else 0) for index in range(array.ndim)])


def fits_half(weights: Array) -> bool:
    """Whether fp16 can hold these weights."""
    key = weights.ctypes.data, weights.size
    if key not in _peaks:  # every new input shape asks again
        _peaks[key] = max(float(weights.max()), -float(weights.min()))
        weakref.finalize(weights.base if isinstance(weights.base, np.ndarray) else weights, _peaks.pop, key, None)
        release_pages(weights)
    return _peaks[key] == 0 or FP16_SMALL <= _peaks[key] <= FP16_MAX
