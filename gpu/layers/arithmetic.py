"""Arithmetic between blobs, as steps."""

from collections.abc import Sequence

from ...core.graph import Graph
from ...core.tensor.spec import Shape
from ...cpu.layers.arithmetic import SWAPPED, Binary, BinaryOp, Eltwise, Unary, UnaryOp, aligned
from ...cpu.layers.plumbing import Split
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Value
from .rearranging import reshaped_like_first

BINARY_GLSL: dict[int, str] = {
    Binary.ADD: "{0} + {1}",
    Binary.SUB: "{0} - {1}",
    Binary.MUL: "{0} * {1}",
    Binary.DIV: "{0} / {1}",
    Binary.MAX: "max({0}, {1})",
    Binary.MIN: "min({0}, {1})",
    Binary.POW: "safe_pow({0}, {1})",
    Binary.ATAN2: "safe_atan2({0}, {1})",
    Binary.FMOD: "fmod({0}, {1})",
    Binary.LOGADDEXP: "logaddexp({0}, {1})",
    Binary.FLOOR_DIVIDE: "floor(rounded_divide({0}, {1}))",
    Binary.REMAINDER: "remainder({0}, {1})",
}
ROUNDINGS = (Unary.FLOOR, Unary.CEIL, Unary.ROUND, Unary.TRUNC)


@lowers(BinaryOp)
def binary_op(builder: Builder, layer: BinaryOp, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    operands: list[Value | float]
    if not layer.with_scalar:
        a, b = inputs
        operands = [builder.reshape(x, (x.shape[0], *aligned(x.shape[1:], y.shape[1:]))) for x, y in ((a, b), (b, a))]
    elif layer.op_type == Binary.POW and layer.b == 2:
        return builder.apply("square({0})", inputs[0])
    else:
        operands = [inputs[0], layer.b]
    if layer.op_type in SWAPPED:
        operands.reverse()
    operation = SWAPPED.get(layer.op_type, layer.op_type)
    if operation == Binary.DIV and _is_rounded(builder.graph, layer.tops[0]):
        return builder.apply("rounded_divide({0}, {1})", *operands)
    return builder.apply(BINARY_GLSL[operation], *operands)


def _is_rounded(graph: Graph, blob: int) -> bool:
    """Whether a layer rounds the blob to whole numbers, so that its last bit can be worth a whole unit."""
    blobs = [blob]
    for each in blobs:
        for reader in (graph.layers[index] for index in graph.readers[each]):
            if isinstance(reader, UnaryOp) and reader.op_type in ROUNDINGS:
                return True
            blobs += reader.tops if isinstance(reader, Split) else ()
    return False


@lowers(Eltwise)
def eltwise(builder: Builder, layer: Eltwise, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    result, *terms = reshaped_like_first(builder, inputs)
    for index, term in enumerate(terms, 1):
        if layer.weighted:
            weight_so_far = layer.coeffs[0] if index == 1 else 1
            result = builder.apply("{0} * {1} + {2} * {3}", result, weight_so_far, term, layer.coeffs[index])
        else:
            result = builder.apply(BINARY_GLSL[layer.operation], result, term)
    return result
