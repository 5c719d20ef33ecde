"""Token and position embeddings."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.sizes import always
from ...core.tensor.spec import Shape
from ...cpu.layers.embedding import Embed, RotaryEmbed
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.packing import pad_to
from ..plan.program import View
from ..plan.values import Kernel, Operand, Rows, Value


@lowers(Embed)
def embed(builder: Builder, layer: Embed, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    quads = views.packed_quads(layer.weight.shape, 1)
    reads: dict[str, Operand] = {
        "ids": builder.rows(builder.reshape(inputs[0], (*shapes[0][:2], 1)), 2),
        "table": builder.weights("rows", layer.weight, quads, lambda: pad_to(layer.weight, -1, 4)),
    }
    y = builder.pending(Kernel("embed", reads, {"entries": layer.input_dim}), shapes[0], 2)
    if layer.descale != 1:
        y = builder.apply("{0} * {1}", y, float(layer.descale))
    if layer.bias is not None:
        y = builder.apply("{0} + {1}", y, builder.known("bias", layer.bias.reshape(1, 1, -1)))
    return y


@lowers(RotaryEmbed)
def rotary_embed(builder: Builder, layer: RotaryEmbed, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    batch, (heads, positions, features) = shapes[0][0], (1, 1, *shapes[0][1:])[-3:]
    shape, columns = (batch, heads, positions, features), inputs[1].shape[-1]
    is_unaligned = not layer.interleaved and not always(features % 8 == 0)

    def angles(value: Value) -> Rows:
        last = len(value.shape) - 1
        table = builder.packed(value, last) if is_unaligned else builder.view(value)
        *_, row, column = table.strides
        rows = View(
            table.storage, (table.shape[0], 1, positions, columns), (table.strides[0], 0, row, column), table.offset
        )
        return builder.rows(rows, 3, (*shape[:3], columns))

    x = builder.packed(builder.reshape(inputs[0], (inputs[0].shape[0], *shape[1:])), 3)
    kernel = Kernel(
        "rotary",
        {"x": builder.rows(x, 3, shape), "cosines": angles(inputs[1]), "sines": angles(inputs[2])},
        {"pairs": features // 2, "second_column": layer.second_column(features, columns)},
        defines={"INTERLEAVED": 1} if layer.interleaved else {"UNALIGNED": 1} if is_unaligned else {},
        flops=3 * prod(shape),
    )
    return builder.reshape(builder.pending(kernel, shape, 3), shapes[0])
