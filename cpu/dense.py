"""A matrix of weights in any of ncnn's encodings, shared by the linear, attention and recurrent layers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.errors import FormatError, ParamError
from ..core.modelbin import ModelBin
from ..core.spec import Array, Shape
from .int8 import quantize, quantize_dynamically, reciprocal
from .threads import matmul


def float_weights(mb: ModelBin, shape: Shape) -> Array:
    """Read a block that has no scales to go with it."""
    weight = mb.weights(shape)
    if weight.dtype == np.int8:
        raise FormatError("its weights are int8, but its parameters declare no quantization")
    return weight


def int8_weights(weight: Array, scales: Array) -> Array:
    """Quantize weights that the file holds as floats. `scales` has one value for each index of the first axis."""
    if weight.dtype == np.int8:
        return weight
    return quantize(weight, scales.reshape(-1, *(1,) * (weight.ndim - 1))).astype(np.int8)


def for_blas(x: Array) -> Array:
    """Copy a stack of matrices if neither their rows nor their columns are contiguous, as BLAS needs."""
    return x if x.itemsize in x.strides[-2:] else np.ascontiguousarray(x)


class BlockFormat(NamedTuple):
    """Weight-only quantization: rows of packed integers, with a scale for each block of a row."""

    bits: int
    block: int
    has_input_scales: bool

    @classmethod
    def of(cls, quantize_term: int) -> "BlockFormat | None":
        """Decode a term's three digits. Return None for no quantization and for plain int8."""
        bits, scaled, block = quantize_term // 100, quantize_term // 10 % 10, quantize_term % 10
        if bits in (4, 6, 8) and scaled <= 1 and block <= 2:
            return cls(bits, 32 << block, bool(scaled))
        if quantize_term >= 400 or quantize_term in (4, 5, 6):
            raise ParamError(f"quantize_term (id 18) is {quantize_term}, which is no known format")
        return None

    def read_packed(self, mb: ModelBin, rows: int, columns: int) -> Array:
        packed = mb.weights((rows, -(-columns * self.bits // 8)), int8=True)
        if packed.dtype != np.int8:
            raise FormatError("its parameters declare block quantization, but its weights are floats")
        return packed

    def read_scales(self, mb: ModelBin, rows: int, columns: int) -> Array:
        return mb.scales(rows * -(-columns // self.block)).reshape(rows, -1)

    def decoded(self, packed: Array, columns: int, scales: Array, input_scales: Array | None) -> Array:
        """Return the float32 matrix. Values are two's complement, packed from the lowest bit up."""
        first_byte, shift = np.divmod(np.arange(columns) * self.bits, 8)
        octets = packed.view(np.uint8)
        pairs = octets[:, first_byte] | octets.take(first_byte + 1, axis=1, mode="clip").astype(np.uint16) << 8
        at_top = pairs << (16 - self.bits - shift).astype(np.uint16)
        weight = (at_top.view(np.int16) >> 16 - self.bits) * reciprocal(scales).repeat(self.block, axis=1)[:, :columns]
        return weight if input_scales is None else weight * input_scales


@dataclass(eq=False)
class Dense:
    """y = x @ weight.T + bias. With `scales` the weights are int8, and stand for weight / scales."""

    weight: Array  # (outputs, inputs)
    bias: Array | None = None
    scales: Array | None = None  # (outputs,)

    @cached_property
    def matrix(self) -> Array:
        """The weights as BLAS takes them: a view, unless they are int8."""
        return self.weight.astype(np.float32, copy=False).T

    def product(self, x: Array, x_scales: Array | None = None) -> Array:
        """Return the result for rows (..., inputs). If the weights are int8, `x` is already scaled by `x_scales`."""
        y = matmul(for_blas(x.reshape(-1, x.shape[-1])), self.matrix).reshape(*x.shape[:-1], -1)
        if self.scales is not None and x_scales is not None:
            y *= reciprocal(self.scales * x_scales)
        if self.bias is not None:
            y += self.bias
        return y

    def __call__(self, x: Array, scale_axis: int | tuple[int, ...] = -1) -> Array:
        """Return the result. For int8 weights, `x` is quantized by its largest value along `scale_axis`."""
        return self.product(x) if self.scales is None else self.product(*quantize_dynamically(x, scale_axis))
