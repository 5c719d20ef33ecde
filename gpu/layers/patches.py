"""Fold and Unfold."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.sizes import smallest
from ...core.tensor.spec import Shape
from ...cpu.kernels.windows import Pads, extent_of, image_shape, output_size
from ...cpu.layers.patches import Fold, Unfold
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Kernel, Pending, Unsupported, Value
from .padding import pad


@lowers(Unfold)
def unfold(builder: Builder, layer: Unfold, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    batch, channels, *size = shape = (shapes[0][0], *image_shape(inputs[0].shape[1:], 2))
    margins = [(0, 0), (0, 0), *layer.padding(tuple(size))]
    image = builder.view(pad(builder, builder.reshape(inputs[0], shape), margins, fill=layer.pad_value))
    sample, channel, down, across = image.strides
    windows = View(
        image.storage,
        (batch, channels, *layer.kernel, *layer.positions(tuple(size))),
        (
            sample,
            channel,
            down * layer.dilation_h,
            across * layer.dilation_w,
            down * layer.stride_h,
            across * layer.stride_w,
        ),
        image.offset,
    )
    return builder.reshape(builder.copy(windows, 5), shapes[0])


def overlap_add(
    builder: Builder, patches: Value, size: Shape, kernel: Shape, stride: Shape, dilation: Shape, pads: Pads
) -> Pending:
    """Add up (n, c, taps, windows) into (n, c, *size)."""
    extent = extent_of(kernel, dilation)
    windows = output_size(size, pads, extent, stride)
    down, across = (
        smallest(views.ceil_div(span, step), most) for span, step, most in zip(extent, stride, windows, strict=True)
    )
    loops = down * (across + 2)
    if loops > builder.traits.max_loops:
        raise Unsupported("too many of its windows overlap")
    shape = (*patches.shape[:2], *size)
    before = tuple(first for first, _ in pads)
    sizes = {
        "size": size,
        "kernel": kernel,
        "stride": stride,
        "dilation": dilation,
        "windows": windows,
        "before": before,
    }
    fold = Kernel("fold", {"patches": builder.rows(patches, 1)}, sizes, loops=loops, flops=prod(shape) * down * across)
    return builder.pending(fold, shape, 1)


@lowers(Fold)
def fold(builder: Builder, layer: Fold, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    patches = builder.reshape(inputs[0], (*shapes[0][:2], prod(layer.kernel), inputs[0].shape[-1]))
    return overlap_add(
        builder, patches, layer.size, layer.kernel, layer.stride, layer.dilation, layer.padding(layer.size)
    )
