"""New shapes and orders: strides where they can do it, and else one gathering pass."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from math import prod
from operator import mul
from typing import Any

from ...core.tensor.spec import Shape, Spec
from ...cpu.layers.movement import Rearrangement, like_first
from ...cpu.layers.rearranging import Diag, Flip, Permute, PixelShuffle, Reorg, ShuffleChannel, Tile, YoloV5Focus
from ...cpu.layers.reshaping import ExpandDims, Flatten, Reshape, Reshaping, Squeeze
from ..kernels.channels import CHANNELS, JOIN, halves, interleaved, joined
from ..kernels.repeated_heads import merged_repeats
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.strided import Strided
from ..plan.values import Kernel, Rows, Value

GATHERED_AXES = 3


def rearranged(view: View, function: Callable[[Any], Any]) -> View:
    """Do to a View what a function of numpy views does to an array."""
    return function(Strided(view)).view


def merged(builder: Builder, view: View, shape: Shape, axis: int) -> Value:
    """Merge neighbouring axes of a view into `shape`. If that takes a copy, its quads run along `axis`."""
    if same := views.reshaped(view, shape):
        return same
    products = [1, *accumulate(view.shape, mul)]
    first, end = products.index(prod(shape[:axis])), products.index(prod(shape[: axis + 1]))
    lanes = views.collapsed(view.shape[first:end], view.strides[first:end])
    sizes, strides = zip(*[(1, 0)] * (GATHERED_AXES - len(lanes)), *lanes, strict=True)
    rows = view._replace(
        shape=(*view.shape[:first], sizes[-1], *view.shape[end:]),
        strides=(*view.strides[:first], strides[-1], *view.strides[end:]),
    )
    if len(lanes) == 1:
        return builder.reshape(builder.copy(rows, first), shape)
    kernel = Kernel("gather", {"x": Rows(rows, first)}, {"size": sizes, "stride": strides}, {"AXES": len(lanes)})
    return builder.pending(kernel, shape, axis)


def reshaped_like_first(builder: Builder, inputs: Sequence[Value]) -> list[Value]:
    shapes = like_first([x.shape[1:] for x in inputs])
    return [builder.reshape(x, (x.shape[0], *shape)) for x, shape in zip(inputs, shapes, strict=True)]


@lowers(PixelShuffle, Reorg, YoloV5Focus)
def image_blocks(builder: Builder, layer: Rearrangement, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return merged(builder, rearranged(builder.view(inputs[0]), layer.view), shapes[0], CHANNELS)


@lowers(Flip, Tile)
def repeated(builder: Builder, layer: Rearrangement, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, rank = builder.view(inputs[0]), len(shapes[0])
    axis = views.inner_axis(x) if len(x.shape) == rank else rank - 1
    return merged(builder, rearranged(x, layer.view), shapes[0], axis)


@lowers(ShuffleChannel)
def shuffle(builder: Builder, layer: ShuffleChannel, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x,), channels = inputs, shapes[0][CHANNELS]
    groups, half = layer.groups(channels), channels // 2
    if groups == 2:
        a, b = halves(x, JOIN) or (views.sliced(builder.view(x), CHANNELS, start, half) for start in (0, half))
        return interleaved(builder, a, b, channels)
    if channels == 2 * groups:  # the even channels, then the odd ones
        return joined(builder, *(views.sliced(builder.view(x), CHANNELS, start, half, 2) for start in (0, 1)))
    return image_blocks(builder, layer, inputs, shapes)


@lowers(Permute)
def permute(builder: Builder, layer: Permute, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return builder.permute(inputs[0], (0, *(axis + 1 for axis in layer.order(len(shapes[0]) - 1))))


@lowers(ExpandDims, Flatten, Reshape, Squeeze)
def reshape(builder: Builder, layer: Reshaping, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, (batch, *sample) = inputs[0], shapes[0]
    if isinstance(layer, Reshape) and layer.moves_batch:
        before, after = layer.batch_positions([Spec(value.shape[1:], value.shape[0]) for value in inputs])
        x = builder.reshape(_moved(builder, x, 0, before), (*sample[:after], batch, *sample[after:]))
        return _moved(builder, x, after, 0)
    x = merged_repeats(builder, x, (x.shape[0], *sample)) or builder.reshape(x, (x.shape[0], *sample))
    return x if x.shape[0] == batch else views.broadcast(builder.view(x), shapes[0])


def _moved(builder: Builder, x: Value, source: int, destination: int) -> Value:
    order = [axis for axis in range(len(x.shape)) if axis != source]
    order.insert(destination, source)
    return builder.permute(x, order)


@lowers(Diag)
def diag(builder: Builder, layer: Diag, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x = builder.view(inputs[0])
    top, left = layer.corner
    if len(x.shape) == 3:
        sample, down, across = x.strides
        return View(x.storage, shapes[0], (sample, down + across), x.offset + top * down + left * across)
    return builder.pending(Kernel("diagonal", {"x": x}, {"top": top, "left": left, "count": x.shape[1]}), shapes[0], 2)
