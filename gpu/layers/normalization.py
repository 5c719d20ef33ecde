"""The norms."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.sizes import largest, smallest
from ...core.tensor.spec import Shape
from ...cpu.kernels.windows import image_shape
from ...cpu.layers.normalization import (
    LRN,
    MVN,
    AffineNorm,
    EpsMode,
    GroupNorm,
    InstanceNorm,
    LayerNorm,
    Normalize,
    Region,
    RMSNorm,
)
from ...cpu.layers.reduction import spatial_axes
from ..kernels.reduce import SQUARED, Fold, aligned, exact, mean, mean_and_variance, moments, reduced, whole_lines
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Kernel, Rows, Unsupported, Value
from .reduction import batched

INVERSE_DEVIATION = "inversesqrt({0} + {1})"
INVERSE_NORMS = {
    EpsMode.CAFFE: INVERSE_DEVIATION,
    EpsMode.PYTORCH: "1.0 / max(sqrt({0}), {1})",
    EpsMode.TENSORFLOW: "inversesqrt(max({0}, {1}))",
}
STANDARDIZED = "({0} - {1}) * inversesqrt({2} + {3})"


def standardized(builder: Builder, x: Value, axes: Shape, eps: float, centred: bool = True) -> Value:
    if lines := whole_lines(builder, x, axes):
        return lines.mapped("standardize", {"CENTRED": int(centred)}, share=1 / lines.values, eps=eps)
    view, _ = aligned(builder, x)
    if centred:
        return builder.apply(STANDARDIZED, view, *mean_and_variance(moments(builder, view, axes)), eps)
    return builder.apply(STANDARDIZED, view, 0.0, exact(builder, mean(builder, view, axes, SQUARED)), eps)


def affine(builder: Builder, layer: AffineNorm, y: Value) -> Value:
    shape = layer.affine_shape(y.shape[1:])
    shape = (1,) * (len(y.shape) - len(shape)) + shape
    for name, array, expression in (("gamma", layer.gamma, "{0} * {1}"), ("beta", layer.beta, "{0} + {1}")):
        if array is not None:
            y = builder.apply(expression, y, builder.known(name, array.reshape(shape)))
    return y


@lowers(LayerNorm, RMSNorm)
def layer_norm(builder: Builder, layer: LayerNorm, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    axes = batched(layer.axes_in(shapes[0][1:]))
    return affine(builder, layer, standardized(builder, inputs[0], axes, layer.eps, layer.centred))


@lowers(InstanceNorm)
def instance_norm(builder: Builder, layer: InstanceNorm, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return affine(builder, layer, standardized(builder, inputs[0], batched(spatial_axes(shapes[0][1:])), layer.eps))


@lowers(GroupNorm)
def group_norm(builder: Builder, layer: GroupNorm, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    """Takes each channel's statistics first, so that the blob keeps its layout however the groups cut its quads."""
    x, _ = aligned(builder, inputs[0])
    pixels = range(2, len(x.shape))
    of_channels = moments(builder, x, pixels)
    grouped = (*of_channels.shape[:2], layer.group, layer.channels // layer.group)
    of_groups = moments(builder, builder.reshape(of_channels, grouped), (2,), merges=True)
    spread = exact(builder, builder.flattened(views.broadcast(of_groups, grouped)))
    statistics = mean_and_variance(views.dense(spread.storage, of_channels.shape))
    return affine(builder, layer, builder.apply(STANDARDIZED, x, *statistics, layer.eps))


@lowers(MVN)
def mean_variance_norm(builder: Builder, layer: MVN, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, _ = aligned(builder, builder.reshape(inputs[0], shapes[0]))
    axes = batched(layer.axes_in(x.shape[1:]))
    if not layer.normalize_variance:
        return builder.apply("{0} - {1}", x, exact(builder, mean(builder, x, axes)))
    return builder.apply("({0} - {1}) / (sqrt({2}) + {3})", x, *mean_and_variance(moments(builder, x, axes)), layer.eps)


@lowers(Normalize)
def normalize(builder: Builder, layer: Normalize, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    if layer.is_identity:
        return inputs[0]
    x, _ = aligned(builder, inputs[0])
    squares = reduced(builder, x, batched(layer.axes_in(x.shape[1:])), Fold.SUM, SQUARED)
    inverse_norm = exact(builder, builder.apply(INVERSE_NORMS[EpsMode(layer.eps_mode)], squares, layer.eps))
    scales = builder.known("scales", layer.scales.reshape(1, -1, *(1,) * (len(x.shape) - 2)))
    return builder.apply("{0} * {1} * {2}", x, inverse_norm, scales)


@lowers(LRN)
def local_response_norm(builder: Builder, layer: LRN, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    shape = (shapes[0][0], *image_shape(shapes[0][1:], 2))
    across = layer.region_type == Region.ACROSS_CHANNELS
    back, forward = (smallest(steps, largest(*shape)) for steps in max(layer.reach))
    loops = (back + forward + 2) ** (1 if across else 2)
    if loops > builder.traits.max_loops:
        raise Unsupported("its window is too large")
    x = builder.packed(builder.reshape(inputs[0], shape), 1)
    sizes = {"back": back, "forward": forward, "height": shape[2], "width": shape[3]}
    kernel = Kernel(
        "local_response",
        {"x": Rows(x, 1)},
        {**sizes, "weight": layer.square_weight, "bias": layer.bias, "beta": layer.beta},
        {"ACROSS": int(across)},
        loops=loops,
        flops=2 * loops * prod(shape),
    )
    return builder.reshape(builder.pending(kernel, shape, 1), shapes[0])
