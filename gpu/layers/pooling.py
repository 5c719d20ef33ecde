"""Pooling of every rank. Small windows take one kernel; large ones go axis by axis; global ones are reductions."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ...core.tensor.sizes import always, always_equal, smallest, typical
from ...core.tensor.spec import Shape
from ...cpu.kernels.windows import image_shape
from ...cpu.layers.pooling import Pooling, Pooling1D, Pooling3D, PoolingND
from ..kernels.reduce import Fold, mean, reduced
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import Format, View
from ..plan.values import Kernel, Pending, Unsupported, Value
from ..plan.views import ceil_div

CHANNELS = 1
AXES = 3
# A larger window is not unrolled. If it overlaps its neighbours, it is also cheaper one axis at a time.
SMALL_WINDOW = 16
# A still larger one goes axis by axis in any case, to keep the loops short.
LARGE_WINDOW = 256
MAX_COORDINATE = 1 << 31


class Axis(NamedTuple):
    """The windows along one axis, in the terms of pooling.comp."""

    size: int
    out: int
    step: int
    span: int
    low: int
    high: int
    pad: int = 0
    parts: int = 1

    @classmethod
    def untouched(cls, size: int) -> "Axis":
        return cls(size, size, 1, 1, 0, size)

    @property
    def is_one_window(self) -> bool:
        """Whether the only window is the whole axis, with no padding."""
        return always_equal((self.out, self.pad, self.low, self.span), (1, 0, 0, self.size))

    @property
    def taps(self) -> int:
        """The most input pixels in a window."""
        return smallest(ceil_div(self.span, self.parts) + (self.span % self.parts > 0), self.size)


def pooled(builder: Builder, image: Value, axes: Sequence[Axis], averages: bool, *, unroll: bool = False) -> Pending:
    """Pool a (batch, channels, *size) value with one kernel."""
    taps = prod(axis.taps for axis in axes)
    loops = taps * len(axes) + AXES
    reaches_far = any(axis.out * axis.step + axis.span + axis.parts >= MAX_COORDINATE for axis in axes)
    if loops > builder.traits.max_loops or reaches_far:
        raise Unsupported("its window is too long for one thread")
    x = builder.packed(image, CHANNELS)
    missing = AXES - len(axes)
    x = View(
        x.storage,
        (*x.shape[:2], *(1,) * missing, *x.shape[2:]),
        (*x.strides[:2], *(0,) * missing, *x.strides[2:]),
        x.offset,
    )
    all_axes = [Axis.untouched(1)] * missing + list(axes)
    sizes = dict(zip(Axis._fields, zip(*all_axes, strict=True), strict=True))
    unroll = unroll and prod(sizes["span"]) <= SMALL_WINDOW
    adaptive = not all(always(axis.parts == 1) for axis in axes)
    constants = {"AVERAGES": int(averages), "RANK": len(axes), "ADAPTIVE": int(adaptive)}
    constants |= {f"TAPS{index}": axis.span if unroll else 0 for index, axis in enumerate(all_axes)}
    shape = (*x.shape[:2], *(axis.out for axis in axes))
    kernel = Kernel("pooling", {"x": x}, sizes, constants, loops=loops, flops=taps * prod(shape))
    return builder.pending(kernel, shape, CHANNELS)


def pooled_globally(builder: Builder, image: Value, averages: bool) -> Value:
    axes = range(CHANNELS + 1, len(image.shape))
    return mean(builder, image, axes) if averages else reduced(builder, image, axes, Fold.MAX)


def axes_of(layer: PoolingND, size: Shape) -> list[Axis]:
    counts = layer.pooled_size(size)
    if layer.adaptive_pooling:
        return [Axis(n, count, n, n, 0, n, parts=count) for n, count in zip(size, counts, strict=True)]
    geometry = zip(size, counts, layer.stride, layer.kernel, layer.counted(size), layer.padding(size), strict=True)
    return [Axis(n, count, step, span, low, high, pad) for n, count, step, span, (low, high), (pad, _) in geometry]


@lowers(Pooling1D, Pooling, Pooling3D)
def pooling(builder: Builder, layer: PoolingND, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x,), (shape,) = inputs, shapes
    image = builder.reshape(x, (x.shape[0], *image_shape(x.shape[1:], layer.rank)))
    size = image.shape[2:]
    axes = [] if layer.global_pooling else axes_of(layer, size)
    if all(axis.is_one_window for axis in axes):
        return builder.reshape(pooled_globally(builder, image, layer.averages), shape)
    taps = typical(prod(axis.taps for axis in axes))
    overlaps = any(typical(axis.span) > typical(axis.step) for axis in axes)
    if taps > (SMALL_WINDOW if overlaps else LARGE_WINDOW):
        for index in reversed(range(1, layer.rank)):
            alone = [axis if other == index else Axis.untouched(axis.size) for other, axis in enumerate(axes)]
            image = builder.view(pooled(builder, image, alone, layer.averages), Format.FP32)
            axes[index] = Axis.untouched(axes[index].out)
    unroll = not layer.adaptive_pooling and taps <= SMALL_WINDOW
    return builder.reshape(pooled(builder, image, axes, layer.averages, unroll=unroll), shape)
