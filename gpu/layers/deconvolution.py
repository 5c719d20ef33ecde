"""Transposed convolutions. The outputs at one position within the stride, a phase, are a plain convolution."""

from collections.abc import Sequence
from math import prod
from operator import mul

import numpy as np

from ...core.tensor.spec import Array, Shape
from ...cpu.layers import deconvolution as cpu
from ..kernels.depthwise import depthwise
from ..kernels.gemm import bias_rows
from ..kernels.gemm_operands import blob_as_weights, packed_weights
from ..kernels.window import Window, three_axes
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.packing import pad_to
from ..plan.values import Kernel, Value
from ..plan.views import ceil_div
from .activations import activate
from .convolution import implicit_gemm, with_shapes_of


@lowers(
    cpu.Deconvolution,
    cpu.DeconvolutionDepthWise,
    cpu.Deconvolution1D,
    cpu.DeconvolutionDepthWise1D,
    cpu.Deconvolution3D,
    cpu.DeconvolutionDepthWise3D,
)
def deconvolution(
    builder: Builder, layer: cpu.DeconvolutionND, inputs: Sequence[Value], shapes: Sequence[Shape]
) -> Value:
    x, *dynamic = inputs
    layer = with_shapes_of(layer, inputs)
    size = layer.input_size(x.shape[1:])
    window = Window.of(layer, size, shapes[0][2:], [cut for cut, _ in layer.padding(size)])
    x = builder.reshape(x, (x.shape[0], layer.num_input, *window.size))
    if layer.num_output == layer.num_input == layer.groups and not dynamic:
        y: Value = depthwise(builder, x, layer.weight, layer.bias, window, transposed=True)
    else:
        y = _by_phases(builder, layer, x, window, dynamic)
    return builder.reshape(activate(builder, layer.activation, y), shapes[0])


def _by_phases(builder: Builder, layer: cpu.DeconvolutionND, x: Value, window: Window, dynamic: list[Value]) -> Value:
    groups, outputs = layer.groups, layer.num_output // layer.groups
    kernel = tuple(map(ceil_div, three_axes(layer.extent), window.stride))
    shape = (groups * prod(window.stride), prod(kernel), layer.weight.shape[1], outputs)
    if dynamic:
        matrices = _dynamic_phase_kernels(builder, layer, window, kernel, dynamic[0])
        b = blob_as_weights(
            builder, builder.reshape(matrices, (shape[0], prod(shape[1:3]), outputs)), shape[:1], shape[1]
        )
    else:
        b = packed_weights(builder, "phases", layer.weight, shape, lambda: _phase_kernels(layer, window).reshape(shape))
    # Full output `q * stride + phase` reads the inputs up to q. Only the q that survive the cut are computed.
    skipped, cut = zip(*map(divmod, window.pad, window.stride), strict=True)
    grid = tuple(ceil_div(first + n, step) for first, n, step in zip(cut, window.out, window.stride, strict=True))
    pad = tuple(taps - 1 - first for taps, first in zip(kernel, skipped, strict=True))
    plain = Window(window.size, window.out, kernel, (1, 1, 1), (1, 1, 1), pad)
    bias = bias_rows(builder, "rows", dynamic[1] if len(dynamic) > 1 else layer.bias, groups, outputs)
    return implicit_gemm(builder, x, b, bias, plain, groups, {"grid": grid, "spread": window.stride, "cut": cut})


def _phase_kernels(layer: cpu.DeconvolutionND, window: Window) -> Array:
    """Return the weights as (group, *phase, *tap, input, output), with the taps reversed."""
    outputs, inputs = layer.num_output // layer.groups, layer.weight.shape[1]
    spread = np.zeros((layer.groups, outputs, inputs, *three_axes(layer.extent)), np.float32)
    depth, height, width = window.dilation
    taps = spread[..., ::depth, ::height, ::width]
    taps[...] = layer.weight.reshape(taps.shape)
    for axis, step in enumerate(window.stride, 3):
        spread = pad_to(spread, axis, step)
    split = [part for n, step in zip(spread.shape[3:], window.stride, strict=True) for part in (n // step, step)]
    return np.flip(spread.reshape(*spread.shape[:3], *split), (3, 5, 7)).transpose(0, 4, 6, 8, 3, 5, 7, 2, 1)


def _dynamic_phase_kernels(
    builder: Builder, layer: cpu.DeconvolutionND, window: Window, kernel: Shape, weight: Value
) -> Value:
    """Do on the device what `_phase_kernels` does, for a blob of (input, output in its group, *kernel)."""
    groups, inputs, outputs = layer.groups, layer.num_input // layer.groups, layer.num_output // layer.groups
    split = [part for pair in zip(kernel, window.stride, strict=True) for part in pair]
    zeros = builder.pending(Kernel("elementwise"), (groups, *map(mul, kernel, window.stride), inputs, outputs), 5)
    taps = spread = builder.store(zeros)
    for axis, (count, gap) in enumerate(zip(window.kernel, window.dilation, strict=True), 1):
        taps = views.sliced(taps, axis, 0, count, gap)
    given = builder.view(builder.reshape(weight, (groups, inputs, outputs, *window.kernel)))
    builder.write(taps, 5, views.permuted(given, (0, 3, 4, 5, 1, 2)), keep_tail=False)
    by_phase = builder.view(builder.reshape(spread, (groups, *split, inputs, outputs)))
    for axis, count in zip((1, 3, 5), kernel, strict=True):
        by_phase = views.sliced(by_phase, axis, count - 1, count, -1)
    return builder.store(builder.copy(views.permuted(by_phase, (0, 2, 4, 6, 1, 3, 5, 7, 8)), 8))
