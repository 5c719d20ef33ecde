"""Softmax, sums and rankings."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.spec import Shape
from ...cpu.layers.reduction import ArgMax, CumulativeSum, Reduce, Reduction, Softmax, StatisticsPooling, spatial_axes
from ..kernels.reduce import (
    SQUARED,
    Fold,
    aligned,
    exact,
    mean,
    mean_and_variance,
    moments,
    reduced,
    running_sum,
    whole_lines,
)
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Kernel, Unsupported, Value

TOP_K_BLOCK = 256
MOST_RANKS = TOP_K_BLOCK // 2  # so that each round at least halves the entries

# How values are folded, what is folded of each, and what is made of the total.
FORMULAS = {
    Reduce.SUM: (Fold.SUM, "v", "{0}"),
    Reduce.ABS_SUM: (Fold.SUM, "abs(v)", "{0}"),
    Reduce.SQUARE_SUM: (Fold.SUM, SQUARED, "{0}"),
    Reduce.MEAN: (Fold.SUM, "v", "{0}"),
    Reduce.MAX: (Fold.MAX, "v", "{0}"),
    Reduce.MIN: (Fold.MIN, "v", "{0}"),
    Reduce.PRODUCT: (Fold.PRODUCT, "v", "{0}"),
    Reduce.L1: (Fold.SUM, "abs(v)", "{0}"),
    Reduce.L2: (Fold.SUM, SQUARED, "sqrt({0})"),
    Reduce.LOG_SUM: (Fold.SUM, "v", "log({0})"),
}


def batched(axes: Shape) -> Shape:
    """Turn the axes of a sample into those of a batch."""
    return tuple(axis + 1 for axis in axes)


def exponentials(builder: Builder, x: View, axes: Shape) -> tuple[View, Value]:
    """Return the maximum over `axes`, and the sum of exp(x - that maximum)."""
    peak = exact(builder, reduced(builder, x, axes, Fold.MAX))
    return peak, reduced(builder, x, axes, Fold.SUM, "exp(v - centre)", peak)


def softmax(builder: Builder, x: Value, axis: int) -> Value:
    if lines := whole_lines(builder, x, (axis,)):
        return lines.mapped("softmax")
    view, _ = aligned(builder, x)
    peak, total = exponentials(builder, view, (axis,))
    return builder.apply("exp({0} - {1}) / {2}", view, peak, exact(builder, total))


@lowers(Softmax)
def softmax_layer(builder: Builder, layer: Softmax, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return softmax(builder, inputs[0], layer.axis_in(shapes[0][1:]) + 1)


@lowers(CumulativeSum)
def cumulative_sum(builder: Builder, layer: CumulativeSum, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return running_sum(builder, inputs[0], layer.axis_in(shapes[0][1:]) + 1)


@lowers(Reduction)
def reduction(builder: Builder, layer: Reduction, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, _ = aligned(builder, inputs[0])
    axes, factor = batched(layer.axes_in(x.shape[1:])), layer.coeff
    if layer.operation == Reduce.LOG_SUM_EXP:
        peak, total = exponentials(builder, x, axes)
        return builder.reshape(builder.apply("(log({0}) + {1}) * {2}", total, peak, factor), shapes[0])
    if layer.operation == Reduce.MEAN:
        factor /= prod(x.shape[axis] for axis in axes)
    fold, term, finish = FORMULAS[Reduce(layer.operation)]
    return builder.reshape(builder.apply(finish + " * {1}", reduced(builder, x, axes, fold, term), factor), shapes[0])


@lowers(StatisticsPooling)
def statistics(builder: Builder, layer: StatisticsPooling, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, _ = aligned(builder, inputs[0])
    axes = batched(spatial_axes(x.shape[1:]))
    if not layer.include_stddev:
        return builder.reshape(mean(builder, x, axes), shapes[0])
    means, variances = mean_and_variance(moments(builder, x, axes))
    deviations = builder.apply("sqrt({0})", variances)
    result, channels = builder.allocate(shapes[0], 1), shapes[0][1] // 2
    for start, values in ((0, means), (channels, deviations)):
        half = views.sliced(result, 1, start, channels)
        builder.write(half, 1, builder.reshape(values, half.shape), keep_tail=False)
    return result


@lowers(ArgMax)
def arg_max(builder: Builder, layer: ArgMax, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    """A tournament: each round keeps the best of every block, until one block is left."""
    if layer.topk > MOST_RANKS:
        raise Unsupported(f"its topk is above {MOST_RANKS}")
    builder.wide_layers.add(builder.layer)  # fp16 cannot hold an index above 2048
    batch, k, ranked = shapes[0][0], layer.topk, False
    entries = builder.view(builder.reshape(inputs[0], (batch, prod(inputs[0].shape[1:]))))
    while not ranked or entries.shape[1] > k:
        count = entries.shape[1]
        blocks = views.ceil_div(count, TOP_K_BLOCK)
        sizes, constants = {"k": k, "count": count, "blocks": blocks}, {"BLOCK": TOP_K_BLOCK, "RANKED": int(ranked)}
        kernel = Kernel("top_k", {"x": entries}, sizes, constants, threads=batch * blocks, flops=4 * batch * count * k)
        entries, ranked = exact(builder, builder.pending(kernel, (batch, blocks * k, 2), 2)), True
    values_and_indexes = views.permuted(entries, (0, 2, 1))
    return values_and_indexes if layer.out_max_val else views.sliced(values_and_indexes, 1, 1, 1)
