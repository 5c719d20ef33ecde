"""A matrix of weights in any of ncnn's encodings, shared by the linear, attention and recurrent layers."""

from dataclasses import dataclass

import numpy as np

from ...core.errors import FormatError
from ...core.formats.datareader import release_pages
from ...core.formats.modelbin import ModelBin
from ...core.tensor.spec import FLOAT32, Array, Shape
from .blocks import BlockWeights
from .int8 import quantize, quantize_dynamically, reciprocal
from .panels import Panels
from .threads import FLOPS_A_PASS, FLOPS_A_THREAD, matmul

# For fewer rows, a second layout of the weights is not worth its memory.
LEAST_ROWS_FOR_PANELS = 8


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
    """Copy a stack of matrices unless their rows or their columns are contiguous and apart, as BLAS needs."""
    (rows, columns), (down, across), size = x.shape[-2:], x.strides[-2:], x.itemsize
    if (across == size and down >= columns * size) or (down == size and across >= rows * size):
        return x
    return np.ascontiguousarray(x)


@dataclass(eq=False)
class Dense:
    """y = x @ weight.T + bias. With `scales` the weights are int8, and stand for weight / scales."""

    weight: Array  # (outputs, inputs)
    bias: Array | None = None
    scales: Array | None = None  # (outputs,)

    def __post_init__(self) -> None:
        self._panels: Panels | None = None
        self._has_taken_few_rows = self._has_taken_many_rows = False

    def part(self, index: int, count: int) -> "Dense":
        """Return one of `count` equal shares of the outputs."""
        rows = slice(index * len(self.weight) // count, (index + 1) * len(self.weight) // count)
        bias, scales = (None if vector is None else vector[rows] for vector in (self.bias, self.scales))
        return Dense(self.weight[rows], bias, scales)

    def product(self, x: Array, x_scales: Array | None = None) -> Array:
        """Return the result for rows (..., inputs). If the weights are int8, `x` is already scaled by `x_scales`."""
        y = self._multiply(for_blas(x.reshape(-1, x.shape[-1]))).reshape(*x.shape[:-1], -1)
        if self.scales is not None and x_scales is not None:
            y *= reciprocal(self.scales * x_scales)
        if self.bias is not None:
            y += self.bias
        return y

    def __call__(self, x: Array, scale_axis: int | tuple[int, ...] = -1) -> Array:
        """Return the result. For int8 weights, `x` is quantized by its largest value along `scale_axis`."""
        if self.scales is not None:
            return self.product(*quantize_dynamically(x, scale_axis))
        return self.product(x)

    def for_one_row(self) -> Array | None:
        """Return the (inputs, outputs) matrix that a row can be multiplied by, unless threads should share that."""
        self._has_taken_few_rows = True
        return self.weight.T if self.weight.size * FLOPS_A_PASS < 2 * FLOPS_A_THREAD else None

    def _multiply(self, rows: Array) -> Array:
        """Few rows read the weights as they lie. So does a decoder's prompt, or it would keep both layouts."""
        if self.weight.dtype == FLOAT32:
            if len(rows) < LEAST_ROWS_FOR_PANELS:
                self._has_taken_few_rows = True
                return matmul(rows, self.weight.T)
            if self._panels is None and (self._has_taken_few_rows or not self._has_taken_many_rows):
                self._has_taken_many_rows = True
                return matmul(rows, self.weight.T)
        if (panels := self._panels) is None:
            panels = self._panels = Panels(self.weight.T[np.newaxis])
            release_pages(self.weight)
        return panels.multiply(rows[np.newaxis])


@dataclass(eq=False)
class BlockDense:
    """A Dense whose weights are block-quantized."""

    weight: BlockWeights
    bias: Array

    def __call__(self, x: Array, scale_axis: int | tuple[int, ...] = -1) -> Array:
        """Return the result for rows (..., inputs). No scale of `x` depends on `scale_axis`."""
        y = self.weight.multiply(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)
        y += self.bias
        return y
