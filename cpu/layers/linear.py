"""Matrix products: InnerProduct, Gemm and MatMul."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import zip_longest
from math import prod
from typing import TypeVar

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.blocks import BlockFormat, BlockWeights
from ..kernels.dense import Dense, float_weights, for_blas, int8_weights
from ..kernels.int8 import quantize, quantize_dynamically, reciprocal
from ..kernels.threads import matmul
from .fused_activation import Activated

Operand = TypeVar("Operand")


@register
class InnerProduct(Activated):
    """A matrix as wide as the weights is taken row by row. Any other input is flattened."""

    num_output = param(0, 0, low=1)
    bias_term = param(1, 0)
    weight_data_size = param(2, 0, low=1)
    int8_scale_term = param(8, 0)

    weight: Array  # (num_output, num_input)
    bias: Array | None = None
    weight_scales: Array | None = None  # (num_output,), where the weights are int8
    input_scale: float | None = None

    @property
    def num_input(self) -> int:
        return self.weight_data_size // self.num_output

    @property
    def rounds_input(self) -> bool:
        return bool(self.int8_scale_term)

    def check(self) -> None:
        super().check()
        self.takes_any_type = self.support_int8_storage = bool(self.int8_scale_term)
        if self.weight_data_size % self.num_output:
            raise ParamError(
                f"weight_data_size (id 2) is {self.weight_data_size}, not a multiple of {self.num_output} outputs"
            )

    def load_weights(self, mb: ModelBin) -> None:
        shape = (self.num_output, self.num_input)
        self.weight = mb.weights(shape, int8=True) if self.int8_scale_term else float_weights(mb, shape)
        self.bias = mb.floats(self.num_output) if self.bias_term else None
        if self.int8_scale_term:
            self.weight_scales = mb.scales(self.num_output)
            self.input_scale = float(mb.scales(1)[0])
            self.weight = int8_weights(self.weight, self.weight_scales)
        self.dense = Dense(self.weight, self.bias, self.weight_scales)

    def takes_rows(self, shape: Shape) -> bool:
        return len(shape) == 2 and shape[1] == self.num_input

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        (shape,) = shapes
        if self.takes_rows(shape):
            return [(shape[0], self.num_output)]
        if prod(shape) != self.num_input:
            raise ShapeError(f"its weights are for {self.num_input} input values, but the input has {prod(shape)}")
        return [(self.num_output,)]

    def flops(self, shapes: Sequence[Shape]) -> int:
        return 2 * prod(shapes[0]) * self.num_output

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        (x,) = values
        if not self.takes_rows(x.shape[1:]):
            x = x.reshape(len(x), -1)
        if self.input_scale is not None and x.dtype != np.int8:
            x = (quantize if opt.use_int8_inference else np.multiply)(x, self.input_scale)
        y = self.dense.product(x.astype(np.float32, copy=False), np.array(self.input_scale or 0, np.float32))
        return [self.activation.apply(y, out=y) if self.activation else y]


class Broadcast(IntEnum):
    """How a constant C covers Gemm's (M, N) result."""

    ABSENT = -1
    SCALAR = 0
    VECTOR_OF_M = 1
    COLUMN = 2
    MATRIX = 3
    ROW = 4


def matrix_shape(shape: Shape, name: str) -> tuple[int, int]:
    """Return the matrix that a blob is to Gemm: a vector is one row, and (rows, 1, columns) loses its middle."""
    if len(shape) > 3 or (len(shape) == 3 and shape[1] != 1) or 0 in shape:
        raise ShapeError(f"{name} is {shape}, but must be a vector, a matrix or (rows, 1, columns)")
    return prod(shape[:-1]), shape[-1]


@register
class Gemm(Operator):
    """alpha * (A @ B + beta * C). Each of the three is a constant or, in this order, an input."""

    arity = (0, 3)

    alpha = param(0, 1.0)
    beta = param(1, 1.0)
    transA = param(2, 0)
    transB = param(3, 0)
    constantA = param(4, 0, low=0, high=1)
    constantB = param(5, 0, low=0, high=1)
    constantC = param(6, 0, low=0, high=1)
    constantM = param(7, 0)
    constantN = param(8, 0)
    constantK = param(9, 0)
    constant_broadcast_type_C = param(10, 0, low=min(Broadcast), high=max(Broadcast))
    output_N1M = param(11, 0)
    output_transpose = param(14, 0)
    quantize_term = param(18, 0, low=0)

    # The constants, with transA and transB already applied as views.
    a: Array | None = None  # (M, K)
    b: Array | None = None  # (K, N)
    blocks: BlockWeights | None = None  # (N, K), in place of `b`
    c: Array | None = None  # two axes, which broadcast to (M, N)
    a_scales: Array | None = None  # (M, 1), where `a` is int8
    b_scale: Array | None = None  # (1, 1), where `b` is int8

    @property
    def int8(self) -> bool:
        """Whether A is quantized row by row and B as a whole."""
        return bool(self.quantize_term) and self.block_format is None

    @property
    def rounds_input(self) -> bool:
        return self.block_format.bits == 8 if self.block_format else self.int8

    def constant_c_shape(self) -> Shape | None:
        m, n = self.constantM, self.constantN
        shapes = {Broadcast.ABSENT: None, Broadcast.SCALAR: (1, 1), Broadcast.MATRIX: (m, n), Broadcast.ROW: (1, n)}
        return shapes.get(Broadcast(self.constant_broadcast_type_C), (m, 1)) if self.constantC else None

    def check(self) -> None:
        self.block_format = BlockFormat.of(self.quantize_term)
        self.one_blob_only = self.constantA + self.constantB + self.constantC == 2
        if self.constantA and min(self.constantM, self.constantK) < 1:
            raise ParamError("a constant A needs a positive constantM (id 7) and constantK (id 9)")
        if self.constantB and min(self.constantN, self.constantK) < 1:
            raise ParamError("a constant B needs a positive constantN (id 8) and constantK (id 9)")
        if min(self.constant_c_shape() or (1,)) < 1:
            raise ParamError(
                f"constantM (id 7) and constantN (id 8) give the constant C a shape of {self.constant_c_shape()}"
            )
        if self.block_format and (self.constantA or self.transA or not (self.constantB and self.transB)):
            raise ParamError("block quantization needs a plain input A and a constant, transposed B")

    def load_weights(self, mb: ModelBin) -> None:
        m, n, k = self.constantM, self.constantN, self.constantK

        def matrix(rows: int, columns: int, transposed: int) -> Array:
            shape = (columns, rows) if transposed else (rows, columns)
            stored = mb.weights(shape, int8=True) if self.int8 else float_weights(mb, shape)
            return stored.T if transposed else stored

        if self.constantA:
            self.a = matrix(m, k, self.transA)
        if self.block_format:
            packed = self.block_format.read_packed(mb, n, k)
        elif self.constantB:
            self.b = matrix(k, n, self.transB)
        if c_shape := self.constant_c_shape():
            self.c = float_weights(mb, c_shape)
        if self.block_format:
            scales = self.block_format.read_scales(mb, n, k)
            self.blocks = self.block_format.weights(packed, k, scales, self.block_format.read_input_scales(mb, k))
        if self.int8 and self.constantA:
            self.a_scales = mb.scales(m).reshape(m, 1)
        if self.int8 and self.constantB:
            self.b_scale = mb.scales(1).reshape(1, 1)
        if self.b is not None:
            self.dense = Dense(self.b.T)

    def operands(self, inputs: Sequence[Operand]) -> tuple[Operand | None, Operand | None, Operand | None]:
        """Deal the inputs out to A, B and C. A constant or absent operand gets None."""
        least = 2 - self.constantA - self.constantB
        most = least + 1 - self.constantC
        if not least <= len(inputs) <= most:
            expected = least if least == most else f"{least} or {most}"
            raise ShapeError(f"its parameters call for {expected} inputs, but it has {len(inputs)}")
        rest = iter(inputs)
        return None if self.constantA else next(rest), None if self.constantB else next(rest), next(rest, None)

    def sizes(self, shapes: Sequence[Shape]) -> tuple[int, int, int]:
        """Return M, N and K."""
        a, b, _ = self.operands(shapes)
        m, k = (self.constantM, self.constantK) if a is None else matrix_shape(a, "A")[:: -1 if self.transA else 1]
        rows, n = (self.constantK, self.constantN) if b is None else matrix_shape(b, "B")[:: -1 if self.transB else 1]
        if k != rows:
            raise ShapeError(f"A is {m}x{k} and B is {rows}x{n}, so they cannot be multiplied")
        return m, n, k

    @staticmethod
    def c_matrix_shape(shape: Shape, m: int, n: int) -> Shape:
        """Return the two axes as which C is added. A vector is a row if it can be, and else a column."""
        if prod(shape) == 1:
            return (1, 1)
        for candidate in ((1, n), (m, 1), (m, n)):
            if shape == candidate or (shape == (prod(candidate),) and 1 in candidate):
                return candidate
        raise ShapeError(f"C is {shape}, which does not broadcast to the {m}x{n} product")

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        m, n, _ = self.sizes(shapes)
        if c_shape := self.operands(shapes)[2] or self.constant_c_shape():
            self.c_matrix_shape(c_shape, m, n)
        rows, columns = (n, m) if self.output_transpose else (m, n)
        return [(rows, 1, columns) if self.output_N1M else (rows, columns)]

    def flops(self, shapes: Sequence[Shape]) -> int:
        return 2 * prod(self.sizes(shapes))

    @property
    def is_linear(self) -> bool:
        """Whether it is PyTorch's Linear: float weights, and at most a constant C."""
        is_plain = not (self.transA or self.output_transpose or self.output_N1M) and self.alpha == self.beta == 1
        return is_plain and self.a is None and self.b is not None and not self.quantize_term

    def compute(self, *inputs: Array) -> Array:
        def matrix(given: Array | None, constant: Array | None, transposed: int) -> Array:
            if given is None:
                assert constant is not None
                return constant
            given = given.reshape(-1, given.shape[-1])
            return given.T if transposed else given

        given_a, given_b, given_c = self.operands(inputs)
        a = matrix(given_a, self.a, self.transA)
        if self.blocks:
            y = self.blocks.multiply(a)
        else:
            b = matrix(given_b, self.b, self.transB)
            y = self.int8_product(a, b) if self.int8 else self.product(a, b)
        c = self.c if given_c is None else given_c.reshape(self.c_matrix_shape(given_c.shape, *y.shape))
        if c is not None:
            y += c if self.beta == 1 else self.beta * c
        if self.alpha != 1:
            y *= self.alpha
        if self.output_transpose:
            y = y.T
        return y[:, np.newaxis] if self.output_N1M else y

    def product(self, a: Array, b: Array) -> Array:
        return self.dense.product(a) if b is self.b else matmul(for_blas(a), for_blas(b))

    def int8_product(self, a: Array, b: Array) -> Array:
        def whole(x: Array, scales: Array | None, axis: int | tuple[int, ...]) -> tuple[Array, Array]:
            return (x, scales) if x.dtype == np.int8 and scales is not None else quantize_dynamically(x, axis)

        a, a_scales = whole(a, self.a_scales, 1)
        b, b_scale = whole(b, self.b_scale, (0, 1))
        return self.product(a.astype(np.float32, copy=False), b) * reciprocal(a_scales * b_scale)


@register
class MatMul(Operator):
    """numpy's matmul. The product of two vectors keeps one axis."""

    arity = (2, 2)

    transB = param(0, 0)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        a, b = shapes
        if self.transB and len(b) > 1:
            b = (*b[:-2], b[-1], b[-2])
        inner, columns = (b[0], ()) if len(b) == 1 else (b[-2], b[-1:])
        if a[-1] != inner:
            raise ShapeError(f"A has {a[-1]} columns, but B has {inner} rows")
        pairs = list(zip_longest(a[-3::-1], b[-3::-1], fillvalue=1))[::-1]
        if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
            raise ShapeError(f"the leading axes {a[:-2]} and {b[:-2]} do not broadcast")
        stack = map(max, pairs)
        return [(*stack, *a[-2:-1], *columns) or (1,)]

    def flops(self, shapes: Sequence[Shape]) -> int:
        return 2 * prod(self.output_shapes(shapes)[0]) * shapes[0][-1]

    def compute(self, a: Array, b: Array) -> Array:
        if self.transB and b.ndim > 1:
            b = b.swapaxes(-1, -2)
        return np.atleast_1d(a @ b) if min(a.ndim, b.ndim) == 1 else matmul(for_blas(a), for_blas(b))
