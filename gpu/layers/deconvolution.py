"""Transposed convolutions. The outputs at one position within the stride, a phase, are a plain convolution."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...core.spec import Array, Shape
from ...cpu import deconvolution as cpu
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.packing import pad_to
from ..plan.values import Unsupported, Value
from ..plan.views import ceil_div
from .activations import activate
from .convolution import implicit_gemm
from .depthwise import depthwise
from .gemm import bias_rows, packed_weights
from .window import Window, three_axes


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
    if layer.dynamic_weight:
        raise Unsupported("its weights are an input")
    (x,) = inputs
    size = layer.input_size(x.shape[1:])
    axes = map(three_axes, (size, shapes[0][2:], layer.kernel, layer.stride, layer.dilation))
    window = Window(*axes, three_axes([cut for cut, _ in layer.padding(size)], 0))  # type: ignore[call-arg]
    x = builder.reshape(x, (x.shape[0], layer.num_input, *window.size))
    if layer.num_output == layer.num_input == layer.groups:
        y: Value = depthwise(builder, x, layer.weight, layer.bias, window, transposed=True)
    else:
        y = _by_phases(builder, layer, x, window)
    return builder.reshape(activate(builder, layer.activation, y), shapes[0])


def _by_phases(builder: Builder, layer: cpu.DeconvolutionND, x: Value, window: Window) -> Value:
    groups, outputs = layer.groups, layer.num_output // layer.groups
    kernel = tuple(map(ceil_div, three_axes(layer.extent), window.stride))
    shape = (groups * prod(window.stride), prod(kernel), layer.weight.shape[1], outputs)
    b = packed_weights(builder, "phases", layer.weight, shape, lambda: _phase_kernels(layer, window).reshape(shape))
    # Full output `q * stride + phase` reads the inputs up to q. Only the q that survive the cut are computed.
    skipped, cut = zip(*map(divmod, window.pad, window.stride), strict=True)
    grid = tuple(ceil_div(first + n, step) for first, n, step in zip(cut, window.out, window.stride, strict=True))
    pad = tuple(taps - 1 - first for taps, first in zip(kernel, skipped, strict=True))
    plain = Window(window.size, window.out, kernel, (1, 1, 1), (1, 1, 1), pad)
    bias = bias_rows(builder, "rows", layer.bias, groups, outputs)
    return implicit_gemm(builder, x, b, bias, plain, groups, {"grid": grid, "spread": window.stride, "cut": cut})


def _phase_kernels(layer: cpu.DeconvolutionND, window: Window) -> Array:
    """Return the weights as (group, *phase, *tap, input, output), with the taps reversed."""
    outputs, inputs = layer.num_output // layer.groups, layer.weight.shape[1]
    spread = np.zeros((layer.groups, outputs, inputs, *three_axes(layer.extent)), np.float32)
    taps = spread[..., *(slice(None, None, gap) for gap in window.dilation)]
    taps[...] = layer.weight.reshape(taps.shape)
    for axis, step in enumerate(window.stride, 3):
        spread = pad_to(spread, axis, step)
    split = [part for n, step in zip(spread.shape[3:], window.stride, strict=True) for part in (n // step, step)]
    return np.flip(spread.reshape(*spread.shape[:3], *split), (3, 5, 7)).transpose(0, 4, 6, 8, 3, 5, 7, 2, 1)
