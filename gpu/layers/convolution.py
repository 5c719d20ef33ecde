"""Convolutions of every rank, as an implicit GEMM, by Winograd's method or depthwise."""

from collections.abc import Sequence
from math import prod
from typing import TypeVar

import numpy as np

from ...core.tensor.spec import Shape
from ...cpu.kernels.windows import image_shape
from ...cpu.layers import convolution as cpu
from ...cpu.layers.filter import Filter
from ..kernels.depthwise import depthwise
from ..kernels.gemm import bias_rows, left_operand, multiply
from ..kernels.gemm_operands import Product, RightOperand, blob_as_weights, packed_weights
from ..kernels.int8 import dequantized, quantized_input
from ..kernels.window import Window
from ..kernels.winograd import winograd, winograd_tile
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import Storage
from ..plan.values import Pending, Rows, Unsupported, Value
from .activations import activate

AnyFilter = TypeVar("AnyFilter", bound=Filter)


@lowers(
    cpu.Convolution,
    cpu.ConvolutionDepthWise,
    cpu.Convolution1D,
    cpu.ConvolutionDepthWise1D,
    cpu.Convolution3D,
    cpu.ConvolutionDepthWise3D,
)
def convolution(builder: Builder, layer: cpu.ConvolutionND, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, *dynamic = inputs
    layer = with_shapes_of(layer, inputs)
    x, window = _windowed(layer, x, shapes[0])
    if layer.input_scale is not None:
        x = quantized_input(builder, x, layer.input_scale)
    x = builder.reshape(x, (x.shape[0], layer.num_input, *window.size))

    y: Value = (
        _with_dynamic_weights(builder, layer, x, window, *dynamic) if dynamic else _sums(builder, layer, x, window)
    )
    if layer.weight_scales is not None and layer.input_scale is not None:
        y = dequantized(builder, "weight", y, 1, layer.weight_scales * layer.input_scale, layer.bias)
    y = activate(builder, layer.activation, y)
    if layer.output_scale is not None:
        y = builder.apply("quantize({0} * {1})", y, layer.output_scale)
    return builder.reshape(y, shapes[0])


def with_shapes_of(layer: AnyFilter, inputs: Sequence[Value]) -> AnyFilter:
    """Return the layer with the kernel and the channels of its dynamic weights, if it has any."""
    if any(value.shape[0] > 1 for value in inputs[1:]):
        raise Unsupported("its dynamic weights differ from sample to sample")
    return layer.bound_to_shapes([value.shape[1:] for value in inputs])


def _windowed(layer: cpu.ConvolutionND, x: Value, shape: Shape) -> tuple[Value, Window]:
    """Return the layer's window, and its input without a border of zeros that the window can supply."""
    if len(shape) == 2:  # a vector of channels
        return x, Window.of(layer, (), (), ())._replace(stride=(1, 1, 1))
    size = image_shape(x.shape[1:], layer.rank)[1:]
    pads = layer.padding(size)
    pad_value = layer.pad_value if any(map(any, pads)) else 0.0
    before = [first for first, _ in pads]
    if isinstance(x, Pending) and x.zero_padding and not pad_value and len(x.shape) == layer.rank + 2:
        inner, border = x.zero_padding
        if not any(map(any, border[:2])):
            x, size = inner, inner.shape[2:]
            before = [first + more for first, (more, _) in zip(before, border[2:], strict=True)]
    if layer.input_scale is not None:
        pad_value = float(int(pad_value))  # ncnn pads after it has quantized
    return x, Window.of(layer, size, shape[2:], before, pad_value)


def _sums(builder: Builder, layer: cpu.ConvolutionND, x: Value, window: Window) -> Value:
    """Return the convolution with the layer's own weights. The bias is added unless they are int8."""
    weight, groups = layer.weight, layer.groups
    outputs, depth = layer.num_output // groups, weight.shape[1]
    is_float = layer.weight_scales is None
    if outputs == depth == 1:
        return depthwise(builder, x, weight, layer.bias if is_float else None, window)
    if groups > 1 and not is_float:
        builder.wide_layers.add(builder.layer)  # the groups' raw sums are stored before they are scaled
    bias = bias_rows(builder, "rows", layer.bias, groups, outputs) if is_float else None
    if bias and groups == 1 and (tile := winograd_tile(builder, x.shape, weight, window)):
        return winograd(builder, x, weight, bias, window, tile)
    shape = (groups, window.taps, depth, outputs)
    b = packed_weights(
        builder, "taps", weight, shape, lambda: np.transpose(weight.reshape(groups, outputs, depth, -1), (0, 3, 2, 1))
    )
    return implicit_gemm(builder, x, b, bias, window, groups)


def _with_dynamic_weights(
    builder: Builder, layer: cpu.ConvolutionND, x: Value, window: Window, weight: Value, bias: Value | None = None
) -> Value:
    groups = layer.groups
    outputs, depth = layer.num_output // groups, layer.num_input // groups
    by_tap = builder.permute(builder.reshape(weight, (groups, outputs, depth, window.taps)), (0, 3, 2, 1))
    by_tap = builder.store(builder.copy(builder.view(by_tap), 3))
    matrices = builder.reshape(by_tap, (groups, window.taps * depth, outputs))
    b = blob_as_weights(builder, matrices, (groups,), window.taps)
    return implicit_gemm(builder, x, b, bias_rows(builder, "rows", bias, groups, outputs), window, groups)


def implicit_gemm(
    builder: Builder,
    x: Value,
    b: RightOperand,
    bias: Storage | None,
    window: Window,
    groups: int,
    phases: dict[str, Shape] | None = None,
) -> Value:
    """Multiply the windows of x (n, c, d, h, w) by B. A deconvolution describes its `phases` as sizes."""
    batch = x.shape[0]
    image = left_operand(builder, builder.reshape(x, (batch, groups, b.depth, *window.size)), 2, b)
    grid, phase_count = (phases["grid"], prod(phases["spread"])) if phases else (window.out, 1)
    shape = (batch, *window.out, groups, b.columns)
    product = Product(image, b, shape, 5, batch * prod(grid), groups * phase_count, groups, bias=bias)
    product.tiled = builder.option.use_sgemm_convolution
    if window.taps == 1 == groups and not phases and window.size == window.out and max(window.stride) == 1:
        product.a = Rows(image, 2)
    else:
        product.sizes = {**window.sizes(image), "grid": grid, "phases": phase_count, **(phases or {})}
        is_flat = window.size[0] == grid[0] == window.kernel[0] == 1 and window.pad[0] == 0
        product.defines = {"WINDOW": 2 if is_flat else 3, **({"PHASED": 1} if phases else {})}
    pixels = builder.reshape(multiply(builder, product), (batch, *window.out, groups * b.columns))
    return builder.permute(pixels, (0, 4, 1, 2, 3))
