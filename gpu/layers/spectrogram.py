"""The short-time Fourier transform and its inverse, as products of the frames with a matrix."""

from collections.abc import Sequence

import numpy as np

from ...core.tensor.spec import Shape
from ...cpu.layers.spectrogram import InverseSpectrogram, Part, Power, ShortTimeTransform, Spectrogram
from ..kernels.gemm import linear
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Unsupported, Value
from .padding import pad
from .patches import overlap_add

# The matrix grows with the square of this.
LONGEST_FRAME = 4096


def begin(builder: Builder, layer: ShortTimeTransform) -> None:
    if layer.n_fft > LONGEST_FRAME:
        raise Unsupported(f"its n_fft is above {LONGEST_FRAME}")
    builder.wide_layers.add(builder.layer)  # a window's tails, and quiet frequencies, are too small for fp16


@lowers(Spectrogram)
def spectrogram(builder: Builder, layer: Spectrogram, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    begin(builder, layer)
    batch, bins, count = shapes[0][:3]
    signal = builder.reshape(inputs[0], (batch, inputs[0].shape[-1]))
    padded = builder.view(pad(builder, signal, [(0, 0), (layer.margin, layer.margin)], layer.pad_type))
    sample, step = padded.strides
    frames = View(padded.storage, (batch, count, layer.n_fft), (sample, layer.hoplen * step, step), padded.offset)
    spectrum = builder.view(linear(builder, frames, "transform", layer.matrix))
    spectrum = builder.view(builder.reshape(spectrum, (batch, count, 2, bins)))
    if layer.power == Power.COMPLEX:
        return views.permuted(spectrum, (0, 3, 1, 2))
    real, imaginary = (views.sliced(spectrum, 2, part, 1) for part in (0, 1))
    squared = "({0} * {0} + {1} * {1})"
    power = builder.apply(squared if layer.power == Power.SQUARED else f"sqrt{squared}", real, imaginary)
    return builder.permute(builder.reshape(power, (batch, count, bins)), (0, 2, 1))


@lowers(InverseSpectrogram)
def inverse(builder: Builder, layer: InverseSpectrogram, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    begin(builder, layer)
    batch, bins, count, _ = inputs[0].shape
    length, parts = shapes[0][1], 2 if layer.returns == Part.COMPLEX else 1
    spectrum = builder.reshape(builder.permute(inputs[0], (0, 2, 3, 1)), (batch, count, 2 * bins))
    frames = builder.view(linear(builder, spectrum, ("transform", bins), layer.matrix(bins)))
    patches = builder.permute(builder.reshape(frames, (batch, count, parts, layer.n_fft)), (0, 2, 3, 1))
    margins = ((0, 0), (layer.margin, layer.margin))

    def added(windows: Value) -> Value:
        return overlap_add(builder, windows, (1, length), (1, layer.n_fft), (1, layer.hoplen), (1, 1), margins)

    squares = builder.known("squares", np.square(layer.window).astype(np.float32).reshape(1, 1, -1, 1))
    envelope = builder.view(added(builder.rows(squares, 1, (1, 1, layer.n_fft, count)).view))
    signal = builder.apply("{0} / mix({1}, vec4(1), equal({1}, vec4(0)))", added(patches), envelope)
    return builder.reshape(builder.permute(signal, (0, 2, 3, 1)), shapes[0])
