"""Weights and constants as the bytes that kernels read."""

import weakref
from typing import NamedTuple

import numpy as np

from ...core.formats.datareader import release_pages
from ...core.tensor.spec import Array
from ...cpu.layers.plumbing import to_bfloat16
from .program import Format

FP16_MAX = 65504.0
# A driver may flush every weight below 2^-14. For an output with this peak, that costs half a percent.
FAINT_MATRIX = 2.0**-8
# An output or an input whose weights are all below this loses much of them, and another layer may magnify it.
FAINT_LINE = 2.0**-12
# A vocabulary has rows that were never trained. A few faint lines do not double the memory of a large matrix.
LARGE_MATRIX = 1 << 22
FORGIVEN_SHARE = 0.01
SURVEY_CHUNK = 1 << 16  # weights, which stay in the cache between the passes over them


class _Survey(NamedTuple):
    peak: float
    fits_half: bool


_surveys: dict[tuple[int, int], _Survey] = {}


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
    """Whether fp16 can hold these weights, also on a driver that flushes its subnormals to zero."""
    return _survey(weights).fits_half


def peak(weights: Array) -> float:
    """Return the largest magnitude."""
    return _survey(weights).peak


def _survey(weights: Array) -> _Survey:
    key = weights.ctypes.data, weights.size
    if key not in _surveys:  # every new plan asks again
        outputs, inputs = _line_peaks(weights)
        largest = float(outputs.max())
        usual = np.median(outputs[outputs > 0]) if largest > 0 else np.inf
        forgiven = FORGIVEN_SHARE if weights.size >= LARGE_MATRIX else 0.0
        has_faint_lines = any(((peaks > 0) & (peaks < FAINT_LINE)).mean() > forgiven for peaks in (outputs, inputs))
        _surveys[key] = _Survey(largest, bool(largest <= FP16_MAX and usual >= FAINT_MATRIX and not has_faint_lines))
        weakref.finalize(weights.base if isinstance(weights.base, np.ndarray) else weights, _surveys.pop, key, None)
        release_pages(weights)
    return _surveys[key]


def _line_peaks(weights: Array) -> tuple[Array, Array]:
    """Return the largest magnitude at each index of the first axis and of the second: for outputs and for inputs."""
    if weights.ndim == 2 and weights.strides[0] < weights.strides[1]:
        weights = weights.T
    rows = weights.reshape(len(weights), -1)
    outputs, columns = np.empty(len(rows), np.float32), np.zeros(rows.shape[1], np.float32)
    step = max(1, SURVEY_CHUNK // rows.shape[1])
    for first in range(0, len(rows), step):
        magnitudes = np.abs(rows[first : first + step])
        outputs[first : first + step] = magnitudes.max(axis=1)
        np.maximum(columns, magnitudes.max(axis=0), out=columns)
    inputs = columns.reshape(weights.shape[1] if weights.ndim > 1 else 1, -1).max(axis=1)
    # The lines of a single row or column are single weights, and some of those are always small.
    return outputs if rows.shape[1] > 1 else inputs, inputs if len(rows) > 1 else outputs
