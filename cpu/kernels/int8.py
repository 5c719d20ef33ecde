"""Quantization as ncnn does it.

Quantized values are whole numbers held in float32, so that BLAS multiplies them. Such sums are exact up to 2**24.
"""

import numpy as np

from ...core.tensor.spec import Array

INT8_MAX = np.float32(127)
# Adding one half would round the float just under it up to 1.
ALMOST_HALF = np.nextafter(np.float32(0.5), np.float32(0))


def quantize(x: Array, scale: Array | float) -> Array:
    """Return x * scale, rounded with ties away from zero and clamped to [-127, 127]."""
    scaled = np.multiply(x, scale, dtype=np.float32)
    scaled += np.copysign(ALMOST_HALF, scaled)
    return np.clip(np.trunc(scaled, out=scaled), -INT8_MAX, INT8_MAX, out=scaled)


def quantize_dynamically(x: Array, axis: int | tuple[int, ...]) -> tuple[Array, Array]:
    """Stretch the largest magnitude along `axis` to 127. Return the whole numbers and the scales."""
    largest = np.abs(x).max(axis=axis, keepdims=True)
    scales = INT8_MAX / np.where(largest == 0, INT8_MAX, largest)
    return quantize(x, scales), scales


def reciprocal(scales: Array) -> Array:
    """Return 1 / scales. A scale of 0 marks a pruned channel, and stays 0."""
    return np.divide(1, scales, out=np.zeros_like(scales), where=scales != 0)
