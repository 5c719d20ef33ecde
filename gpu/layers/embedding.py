"""Token and position embeddings."""

from collections.abc import Sequence

import numpy as np

from ...core.tensor.spec import Shape
from ...cpu.layers.embedding import Embed, RotaryEmbed
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.packing import pad_to
from ..plan.program import View
from ..plan.values import Kernel, Operand, Value

SINE_SIGNS = np.array([-1, 1], np.float32)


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
    """x * cos + partner * (-sin or sin), on views that give the two features of a pair an axis of their own."""
    heads, positions, features = (1, 1, *shapes[0][1:])[-3:]
    half = features // 2
    pair_axis, pairs = (4, (half, 2)) if layer.interleaved else (3, (2, half))

    def angles(value: Value) -> View:
        table = builder.view(value)
        *_, row, column = table.strides
        within_pair = layer.second_column(features, table.shape[-1]) * column
        strides = (column, 0) if layer.interleaved else (within_pair, column)
        shape = (table.shape[0], 1, positions, *pairs)
        return View(table.storage, shape, (table.strides[0], 0, row, *strides), table.offset)

    x = builder.view(builder.reshape(builder.view(inputs[0]), (inputs[0].shape[0], heads, positions, *pairs)))
    x = views.broadcast(x, (shapes[0][0], *x.shape[1:]))
    partner = views.sliced(x, pair_axis, 1, 2, step=-1)
    signs = builder.known("signs", SINE_SIGNS.reshape(views.replaced((1,) * 5, pair_axis, 2)))
    y = builder.apply("{0} * {1}", x, angles(inputs[1]))
    y = builder.apply("{0} + {1} * {2} * {3}", y, partner, angles(inputs[2]), signs)
    return builder.reshape(y, shapes[0])
