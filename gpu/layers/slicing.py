"""Cutting is a view. Joining has each part computed into its place."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.sizes import always_equal, typical
from ...core.tensor.spec import Shape
from ...cpu.layers.movement import resolve_axis
from ...cpu.layers.rearranging import ShuffleChannel
from ...cpu.layers.slicing import Concat, CopyTo, Crop, Region, Slice, extent
from ..kernels.channels import CHANNELS, channel_range, joined, readers
from ..plan import views
from ..plan.builder import Builder
from ..plan.homes import fill, slot_view
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Known, Value
from .rearranging import reshaped_like_first


def _within(view: View, region: Region) -> View:
    for axis, part in enumerate(region, 1):
        view = views.sliced(view, axis, part.start, part.stop - part.start)
    return view


def _cut(builder: Builder, x: Value, region: Region, batch: int) -> Value:
    shape = (batch, *extent(region))
    if always_equal(shape, x.shape):
        return x
    if always_equal(views.without(shape, CHANNELS), views.without(x.shape, CHANNELS)):
        channels = channel_range(builder, x, region[0].start, shape[CHANNELS])
        if channels is not None:
            return channels
    return views.broadcast(_within(builder.view(x), region), shape)


@lowers(Slice)
def slice_(builder: Builder, layer: Slice, inputs: Sequence[Value], shapes: Sequence[Shape]) -> list[Value]:
    (x,) = inputs
    return [_cut(builder, x, region, x.shape[0]) for region in layer.regions([x.shape[1:]])]


@lowers(Crop)
def crop(builder: Builder, layer: Crop, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return _cut(builder, inputs[0], layer.region([x.shape[1:] for x in inputs]), shapes[0][0])


def _quad_axis(builder: Builder, parts: Sequence[Value]) -> int:
    """The largest part that already has a layout decides the whole's."""
    axis = builder.inner_axis(max(parts, key=lambda part: (not isinstance(part, Known), typical(prod(part.shape)))))
    return axis or len(parts[0].shape) - 1


@lowers(Concat)
def concat(builder: Builder, layer: Concat, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (shape,), inputs = shapes, reshaped_like_first(builder, inputs)
    axis = 1 + resolve_axis(layer.axis, len(shape) - 1)
    if len(inputs) == 1:
        return inputs[0]
    if axis == CHANNELS and len(inputs) == 2 and always_equal(inputs[0].shape, inputs[1].shape):
        shuffles = (reader for reader in readers(builder) if isinstance(reader, ShuffleChannel))
        if any(shuffle.groups(shape[CHANNELS]) == 2 for shuffle in shuffles):
            return joined(builder, *(builder.rows(x, CHANNELS).view for x in inputs))
    quad_axis = _quad_axis(builder, inputs)
    slot, start = builder.slots.get(layer.tops[0]), 0
    if slot and quad_axis == CHANNELS and (place := slot_view(builder, slot, shape, builder.blob_format())):
        for x in inputs:
            fill(builder, slot, place, start, x)
            start += x.shape[CHANNELS]
        return place
    out = builder.allocate(shape, quad_axis, spaced=True)
    for x in inputs:
        builder.write(
            views.sliced(out, axis, start, x.shape[axis]), quad_axis, _in_batch(builder, x, shape), keep_tail=False
        )
        start += x.shape[axis]
    return out


@lowers(CopyTo)
def copy_to(builder: Builder, layer: CopyTo, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, patch), (shape,) = reshaped_like_first(builder, inputs), shapes
    region = layer.region([x.shape[1:], patch.shape[1:]])
    quad_axis = _quad_axis(builder, [x, patch])
    out = builder.allocate(shape, quad_axis)
    builder.write(out, quad_axis, _in_batch(builder, x, shape), keep_tail=False)
    builder.write(_within(out, region), quad_axis, _in_batch(builder, patch, shape))
    return out


def _in_batch(builder: Builder, x: Value, shape: Shape) -> Value:
    """A kernel of one sample cannot fill a batch's place, so it is stored and read for each sample."""
    return x if x.shape[0] == shape[0] or isinstance(x, Known) else builder.view(x)
