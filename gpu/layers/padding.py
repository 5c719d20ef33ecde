"""Borders."""

from collections.abc import Sequence

import numpy as np

from ...core.tensor.sizes import always_equal
from ...core.tensor.spec import Shape
from ...cpu.layers.padding import Border, Padding
from ..kernels.channels import CHANNELS
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Kernel, Operand, Value
from .affine import per_channel

AXES = 5


def pad(
    builder: Builder,
    x: Value,
    margins: Sequence[tuple[int, int]],
    mode: int = Border.CONSTANT,
    fill: Value | float = 0.0,
) -> Value:
    """Add (before, after) along each axis, the batch included. A `fill` that is a Value is broadcast to the result."""
    shape = tuple(size + sum(margin) for size, margin in zip(x.shape, margins, strict=True))
    if always_equal(shape, x.shape):
        return x
    view = builder.view(x)
    axis = views.inner_axis(view)
    if not _is_bare(margins[axis]) and len(shape) > 3 and _is_bare(margins[CHANNELS]):
        axis = CHANNELS  # what a convolution after it wants
    order = [*views.without(tuple(range(len(shape))), axis), axis]
    missing = AXES - len(order)

    def arranged(values: Sequence[int], default: int) -> Shape:
        return (default,) * missing + tuple(values[index] for index in order)

    reads: dict[str, Operand] = {"x": view._replace(shape=arranged(view.shape, 1), strides=arranged(view.strides, 0))}
    sizes: dict[str, int | float | Shape] = {
        "size": arranged(view.shape, 1),
        "padded": arranged(shape, 1),
        "before": arranged([before for before, _ in margins], 0),
        "mode": int(mode),
    }
    if isinstance(fill, int | float):
        sizes["fill"], fill_glsl = float(fill), "vec4(p.fill)"
    else:
        reads["fill"], fill_glsl = builder.rows(fill, axis, shape), "fill_at(row, quad)"
    whole_quads = _is_bare(margins[axis]) and views.is_packed(view, axis)
    kernel = Kernel("pad", reads, sizes, {"WHOLE_QUADS": int(whole_quads)}, {"FILL": fill_glsl})
    padded = builder.pending(kernel, shape, axis)
    if mode == Border.CONSTANT and sizes.get("fill") == 0:
        padded.zero_padding = (view, tuple(margins))
    return padded


def _is_bare(margin: tuple[int, int]) -> bool:
    return always_equal(margin, (0, 0))


@lowers(Padding)
def padding(builder: Builder, layer: Padding, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x,), rank = inputs, len(shapes[0]) - 1
    value = layer.value if builder.input_types[0].kind == "f" else float(np.trunc(layer.value))
    fill = per_channel(builder, "fill", layer.channel_values, x) if layer.fills_per_channel(rank) else value
    return pad(builder, x, [(0, 0), *layer.margins(rank)], layer.mode, fill)
