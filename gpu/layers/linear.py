"""InnerProduct, Gemm and MatMul, on the shared GEMM."""

from collections.abc import Sequence

from ...core.tensor.spec import Array, Shape
from ...cpu.kernels.blocks import BlockWeights
from ...cpu.kernels.int8 import reciprocal
from ...cpu.layers.linear import Gemm, InnerProduct, MatMul, matrix_shape
from ..kernels.gemm import linear, matmul
from ..kernels.int8 import dequantized, quantized_dynamically, quantized_input
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Value
from .activations import activate


@lowers(InnerProduct)
def inner_product(builder: Builder, layer: InnerProduct, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x,) = inputs
    if layer.input_scale is not None:
        x = quantized_input(builder, x, layer.input_scale)
    x = builder.reshape(x, (*shapes[0][:-1], layer.num_input))
    if layer.weight_scales is None:
        y: Value = linear(builder, x, "weight", layer.weight, layer.bias)
    else:
        sums = linear(builder, x, "weight", layer.weight)
        y = dequantized(builder, "weight", sums, -1, layer.weight_scales * layer.input_scale, layer.bias)
    return activate(builder, layer.activation, y)


@lowers(Gemm)
def gemm(builder: Builder, layer: Gemm, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    def matrix(given: Value | None, constant: Array | None, transposed: int, name: str) -> Value:
        if given is None:
            assert constant is not None
            return builder.known(name, constant[None])
        value = builder.reshape(given, (given.shape[0], *matrix_shape(given.shape[1:], name)))
        return transposed_matrices(builder, value) if transposed else value

    given_a, given_b, c = layer.operands(inputs)
    a = matrix(given_a, layer.a, layer.transA, "A")
    b = layer.blocks or matrix(given_b, layer.b, layer.transB, "B")
    m, n = a.shape[1], b.shape[0 if isinstance(b, BlockWeights) else 2]
    if c is not None:
        c = builder.reshape(c, (c.shape[0], *layer.c_matrix_shape(c.shape[1:], m, n)))
    elif layer.c is not None:
        c = builder.known("C", layer.c[None])

    y: Value
    bias = layer.c[0] if layer.c is not None and layer.c.shape == (1, n) and layer.beta == 1 else None
    if isinstance(b, BlockWeights):
        y, c = linear(builder, a, "B", b, bias), c if bias is None else None
    elif layer.int8:
        y = _int8_product(builder, layer, a, b)
    elif layer.b is not None and bias is not None:
        y, c = linear(builder, a, "B", layer.b.T, bias), None
    else:
        y = matmul(builder, a, b)
    if c is not None:
        y = builder.apply("{0} + {1} * {2}", y, c, layer.beta)
    if layer.alpha != 1:
        y = builder.apply("{0} * {1}", y, layer.alpha)
    return builder.reshape(transposed_matrices(builder, y) if layer.output_transpose else y, shapes[0])


def _int8_product(builder: Builder, layer: Gemm, a: Value, b: Value) -> Value:
    def whole(x: Value, constant: Array | None, scales: Array | None, axes: Shape, name: str) -> tuple[Value, Value]:
        if constant is not None and scales is not None and constant.itemsize == 1:
            return x, builder.known(name, reciprocal(scales)[None])
        return quantized_dynamically(builder, x, axes)

    a, a_units = whole(a, layer.a, layer.a_scales, (2,), "A units")
    b, b_unit = whole(b, layer.b, layer.b_scale, (1, 2), "B unit")
    return builder.apply("{0} * {1} * {2}", matmul(builder, a, b), a_units, b_unit)


@lowers(MatMul)
def mat_mul(builder: Builder, layer: MatMul, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    a, b = inputs
    if len(b.shape) == 2:
        b = builder.reshape(b, (*b.shape, 1))
    elif layer.transB:
        b = transposed_matrices(builder, b)
    rank = max(len(a.shape), len(b.shape))
    a, b = (builder.reshape(x, (x.shape[0], *(1,) * (rank - len(x.shape)), *x.shape[1:])) for x in (a, b))
    return builder.reshape(matmul(builder, a, b), shapes[0])


def transposed_matrices(builder: Builder, x: Value) -> Value:
    *leading, rows, columns = range(len(x.shape))
    return builder.permute(x, (*leading, columns, rows))
