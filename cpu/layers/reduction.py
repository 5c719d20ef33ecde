"""Layers that sum, compare or rank values along axes."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.params import ints, param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape

Axes = tuple[int, ...]
# numpy adds pairwise only along the contiguous axis. Elsewhere a float32 sum of more terms than this drifts.
LONG_SUM = 4096
TOO_OLD = "this form of {} is too old, and ncnn refuses it too: convert the model again"


def positive_axis(axis: int, shape: Shape) -> int:
    if not -len(shape) <= axis < len(shape):
        raise ShapeError(f"there is no axis {axis} in a blob of rank {len(shape)}")
    return axis % len(shape)


def channel_count(shape: Shape) -> int:
    """Return ncnn's `c`: a vector or a matrix is one channel."""
    return shape[0] if len(shape) >= 3 else 1


def spatial_axes(shape: Shape) -> Axes:
    return tuple(range(1 if len(shape) >= 3 else 0, len(shape)))


def count(shape: Shape, axes: Axes) -> int:
    return math.prod(shape[axis] for axis in axes)


def total(x: Array, axes: Axes) -> Array:
    """Sum over `axes`, which stay with size 1."""
    wide = np.float64 if count(x.shape, axes) > LONG_SUM else np.float32
    return np.asarray(x.sum(axes, dtype=wide, keepdims=True), np.float32)


def mean(x: Array, axes: Axes) -> Array:
    return total(x, axes) / np.float32(count(x.shape, axes))


def softmax(x: Array, axis: int) -> Array:
    y = x - x.max(axis, keepdims=True)
    np.exp(y, out=y)
    y /= total(y, (axis,))
    return y


def log_sum_exp(x: Array, axes: Axes) -> Array:
    peak = np.nan_to_num(x.max(axes, keepdims=True))
    return np.log(total(np.exp(x - peak), axes)) + peak


class AlongAxis(Operator):
    """A layer that keeps the shape and works on each line of values along one axis."""

    axis = param(0, 0)

    def axis_in(self, shape: Shape) -> int:
        # A vector has only one axis, whatever the parameter says.
        return 0 if len(shape) == 1 else positive_axis(self.axis, shape)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        self.axis_in(shapes[0])
        return [shapes[0]]


@register
class Softmax(AlongAxis):
    fixbug0 = param(1, 0)

    def check(self) -> None:
        if self.axis != 0 and not self.fixbug0:
            raise ParamError(TOO_OLD.format("Softmax, with an axis but without 1=1,"))

    def compute(self, x: Array) -> Array:
        return softmax(x, self.axis_in(x.shape))


@register
class CumulativeSum(AlongAxis):
    def compute(self, x: Array) -> Array:
        axis = self.axis_in(x.shape)
        return np.cumsum(x, axis, np.float64 if x.shape[axis] > LONG_SUM else None).astype(np.float32, copy=False)


class Reduce(IntEnum):
    SUM = 0
    ABS_SUM = 1
    SQUARE_SUM = 2
    MEAN = 3
    MAX = 4
    MIN = 5
    PRODUCT = 6
    L1 = 7
    L2 = 8
    LOG_SUM = 9
    LOG_SUM_EXP = 10


REDUCERS = {
    Reduce.SUM: total,
    Reduce.ABS_SUM: lambda x, axes: total(np.abs(x), axes),
    Reduce.SQUARE_SUM: lambda x, axes: total(np.square(x), axes),
    Reduce.MEAN: mean,
    Reduce.MAX: lambda x, axes: x.max(axes, keepdims=True),
    Reduce.MIN: lambda x, axes: x.min(axes, keepdims=True),
    Reduce.PRODUCT: lambda x, axes: x.prod(axes, keepdims=True),
    Reduce.L1: lambda x, axes: total(np.abs(x), axes),
    Reduce.L2: lambda x, axes: np.sqrt(total(np.square(x), axes)),
    Reduce.LOG_SUM: lambda x, axes: np.log(total(x, axes)),
    Reduce.LOG_SUM_EXP: log_sum_exp,
}


@register
class Reduction(Operator):
    operation = param(0, 0, low=0, high=max(Reduce))
    reduce_all = param(1, 1)
    coeff = param(2, 1.0)
    axes = ints(3)
    keepdims = param(4, 0)
    fixbug0 = param(5, 0)

    def check(self) -> None:
        if self.axes and not self.fixbug0:
            raise ParamError(TOO_OLD.format("Reduction, with axes but without 5=1,"))

    def axes_in(self, shape: Shape) -> Axes:
        if self.reduce_all or len(shape) == 1:
            return tuple(range(len(shape)))
        return tuple(sorted({positive_axis(axis, shape) for axis in self.axes}))

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        axes = self.axes_in(shapes[0])
        if self.keepdims:
            return [tuple(1 if axis in axes else size for axis, size in enumerate(shapes[0]))]
        return [tuple(size for axis, size in enumerate(shapes[0]) if axis not in axes) or (1,)]

    def compute(self, x: Array) -> Array:
        y = REDUCERS[Reduce(self.operation)](x, self.axes_in(x.shape))
        return (y * np.float32(self.coeff)).reshape(self.output_shapes([x.shape])[0])

    def flops(self, shapes: Sequence[Shape]) -> int:
        return math.prod(shapes[0])


@register
class StatisticsPooling(Operator):
    """Each channel's mean, and then each channel's standard deviation."""

    include_stddev = param(0, 0)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(channel_count(shapes[0]) * (2 if self.include_stddev else 1),)]

    def compute(self, x: Array) -> Array:
        axes = spatial_axes(x.shape)
        means = mean(x, axes)
        if not self.include_stddev:
            return means.ravel()
        return np.concatenate([means, np.sqrt(mean(np.square(x - means), axes))], axis=None)


@register
class ArgMax(Operator):
    """A row with the flat indexes of the largest values, below a row with those values if `out_max_val` is set."""

    out_max_val = param(0, 0)
    topk = param(1, 1, low=1)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if self.topk > math.prod(shapes[0]):
            raise ShapeError(f"topk is {self.topk}, but the input has only {math.prod(shapes[0])} values")
        return [(2 if self.out_max_val else 1, self.topk)]

    def compute(self, x: Array) -> Array:
        values = x.ravel()
        # Of equal values, ncnn puts the later one first.
        best = np.argsort(values, kind="stable")[::-1][: self.topk]
        return np.array([values[best], best] if self.out_max_val else [best], np.float32)
