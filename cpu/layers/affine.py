"""A scale and a bias for each channel."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from .elementwise import Elementwise, per_channel, require_channels
from .movement import UNSET

# What ncnn divides by when a channel's variance and eps are both 0.
ZERO_DEVIATION = 1e-4


class ChannelAffine(Elementwise):
    """x * scale + bias, along the outermost axis. Either vector may be absent."""

    scale: Array | None = None
    bias: Array | None = None

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        x = inputs[0]
        if self.scale is not None:
            x = out = np.multiply(x, per_channel(self.scale, x), out=out)
        if self.bias is not None:
            x = np.add(x, per_channel(self.bias, x), out=out)
        return x


@register
class BatchNorm(ChannelAffine):
    channels = param(0, 0, low=1)
    eps = param(1, 0.0)

    def load_weights(self, mb: ModelBin) -> None:
        slope, mean, variance, bias = (mb.floats(self.channels) for _ in range(4))
        with np.errstate(all="ignore"):
            deviation = np.sqrt(variance + np.float32(self.eps))
            deviation[deviation == 0] = ZERO_DEVIATION
            self.scale = slope / deviation
            self.bias = bias - slope * mean / deviation

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        require_channels(self.channels, shapes[0], "means")
        return [shapes[0]]


@register
class Scale(ChannelAffine):
    """With `scale_data_size` -233, the scales are a second input."""

    scale_data_size = param(0, 0)
    bias_term = param(1, 0)
    arity = (1, 2)

    @property
    def dynamic(self) -> bool:
        return self.scale_data_size == UNSET

    def check(self) -> None:
        if self.scale_data_size < 1 and not self.dynamic:
            raise ParamError(f"scale_data_size (id 0) is {self.scale_data_size}, but must be positive or {UNSET}")
        if self.dynamic and self.bias_term:
            raise ParamError("bias_term (id 1) needs stored scales, but these come from a second input")
        self.one_blob_only = not self.dynamic

    def load_weights(self, mb: ModelBin) -> None:
        if not self.dynamic:
            self.scale = mb.floats(self.scale_data_size)
            self.bias = mb.floats(self.scale_data_size) if self.bias_term else None

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if self.dynamic and len(shapes) != 2:
            raise ShapeError("it needs the scales as a second input")
        require_channels(prod(shapes[1]) if self.dynamic else self.scale_data_size, shapes[0], "scales")
        return [shapes[0]]

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        if not self.dynamic:
            return super().apply(*inputs, out=out)
        x, scales = inputs
        return np.multiply(x, scales.reshape(len(scales), -1, *[1] * (x.ndim - 2)), out=out)


@register
class Bias(ChannelAffine):
    bias_data_size = param(0, 0, low=1)

    def load_weights(self, mb: ModelBin) -> None:
        self.bias = mb.floats(self.bias_data_size)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        # To this layer, a vector or a matrix is one channel.
        require_channels(self.bias_data_size, shapes[0] if len(shapes[0]) > 2 else (1,), "biases")
        return [shapes[0]]
