"""Layers that scale values by statistics of their neighbours."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from .reduction import LONG_SUM, Axes, channel_count, mean, spatial_axes, total


def standardize(x: Array, axes: Axes, eps: float, centred: bool = True) -> Array:
    """Return (x - mean) / sqrt(variance + eps) as a new array. If not `centred`, the mean counts as zero."""
    if centred:
        x = x - mean(x, axes)
    return x * (1 / np.sqrt(mean(np.square(x), axes) + np.float32(eps)))


class AffineNorm(Operator):
    """A norm that ends in `y * gamma + beta`. Either may be absent."""

    gamma: Array | None = None
    beta: Array | None = None

    def affine_shape(self, shape: Shape) -> Shape:
        """Return the shape in which gamma and beta broadcast against the input."""
        return (-1, *(1,) * (len(shape) - 1))

    def apply_affine(self, y: Array) -> Array:
        if self.gamma is not None:
            y *= self.gamma.reshape(self.affine_shape(y.shape))
        if self.beta is not None:
            y += self.beta.reshape(self.affine_shape(y.shape))
        return y


@register
class LayerNorm(AffineNorm):
    """Standardizes over the last axes that together hold `affine_size` values."""

    affine_size = param(0, 0, low=0)
    eps = param(1, 0.001)
    affine = param(2, 1)
    centred = True

    def check(self) -> None:
        if self.affine and not self.affine_size:
            raise ParamError("affine_size (id 0) is missing")

    def load_weights(self, mb: ModelBin) -> None:
        if self.affine:
            self.gamma = mb.floats(self.affine_size)
            self.beta = mb.floats(self.affine_size) if self.centred else None

    def axes_in(self, shape: Shape) -> Axes:
        # pnnx can name the whole sample too. ncnn never reaches across the first axis, and then differs from PyTorch.
        for first in reversed(range(len(shape))):
            if math.prod(shape[first:]) == self.affine_size:
                return tuple(range(first, len(shape)))
        if self.affine:
            raise ShapeError(f"the last axes must hold affine_size = {self.affine_size} values")
        return tuple(range(1, len(shape))) or (0,)

    def affine_shape(self, shape: Shape) -> Shape:
        return shape[self.axes_in(shape)[0] :]

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        self.axes_in(shapes[0])
        return [shapes[0]]

    def compute(self, x: Array) -> Array:
        if self.gamma is not None and x.size == x.shape[-1] == self.affine_size <= LONG_SUM:
            return self._one_row(x, self.gamma)
        return self.apply_affine(standardize(x, self.axes_in(x.shape), self.eps, self.centred))

    def _one_row(self, x: Array, gamma: Array) -> Array:
        """A decoder's token, for which each call to numpy costs more than its arithmetic."""
        if self.centred:
            x = x - np.add.reduce(x, axis=None) / np.float32(x.size)
        y = x * np.float32((np.vdot(x, x) / x.size + self.eps) ** -0.5)
        y *= gamma
        return y if self.beta is None else y + self.beta


@register
class RMSNorm(LayerNorm):
    centred = False


@register
class GroupNorm(AffineNorm):
    """Standardizes each group of channels. The first axis holds the channels, at every rank."""

    group = param(0, 1, low=1)
    channels = param(1, 0, low=1)
    eps = param(2, 0.001)
    affine = param(3, 1)

    def check(self) -> None:
        if self.channels % self.group:
            raise ParamError(f"{self.channels} channels do not divide into {self.group} groups")

    def load_weights(self, mb: ModelBin) -> None:
        if self.affine:
            self.gamma, self.beta = mb.floats(self.channels), mb.floats(self.channels)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if shapes[0][0] != self.channels:
            raise ShapeError(f"expected {self.channels} channels, but got {shapes[0][0]}")
        return [shapes[0]]

    def compute(self, x: Array) -> Array:
        groups = x.reshape(self.group, -1, *x.shape[1:])
        return self.apply_affine(standardize(groups, tuple(range(1, groups.ndim)), self.eps).reshape(x.shape))


@register
class InstanceNorm(AffineNorm):
    channels = param(0, 0, low=0)
    eps = param(1, 0.001)
    affine = param(2, 1)

    def check(self) -> None:
        if self.affine and not self.channels:
            raise ParamError("channels (id 0) is missing")

    def load_weights(self, mb: ModelBin) -> None:
        if self.affine:
            self.gamma, self.beta = mb.floats(self.channels), mb.floats(self.channels)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if self.affine and channel_count(shapes[0]) != self.channels:
            raise ShapeError(f"expected {self.channels} channels, but got {channel_count(shapes[0])}")
        return [shapes[0]]

    def compute(self, x: Array) -> Array:
        return self.apply_affine(standardize(x, spatial_axes(x.shape), self.eps))


@register
class MVN(Operator):
    """Subtracts the mean, and may divide by the standard deviation plus eps."""

    normalize_variance = param(0, 0)
    across_channels = param(1, 0)
    eps = param(2, 0.0001)

    def axes_in(self, shape: Shape) -> Axes:
        return tuple(range(len(shape))) if self.across_channels else spatial_axes(shape)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(1,) * (3 - len(shapes[0])) + shapes[0]]

    def compute(self, x: Array) -> Array:
        axes = self.axes_in(x.shape)
        y = x - mean(x, axes)
        if self.normalize_variance:
            y /= np.sqrt(mean(np.square(y), axes)) + np.float32(self.eps)
        return y.reshape(self.output_shapes([x.shape])[0])


class EpsMode(IntEnum):
    CAFFE = 0  # sqrt(sum + eps)
    PYTORCH = 1  # max(sqrt(sum), eps)
    TENSORFLOW = 2  # sqrt(max(sum, eps))


@register
class Normalize(Operator):
    """Divides by the L2 norm, and multiplies by a scale for each channel."""

    across_spatial = param(0, 0)
    channel_shared = param(1, 0)
    eps = param(2, 0.0001)
    scale_data_size = param(3, 0, low=1)
    across_channel = param(4, 1)
    eps_mode = param(9, 0, low=0, high=max(EpsMode))

    def load_weights(self, mb: ModelBin) -> None:
        scales = mb.floats(self.scale_data_size)
        self.scales = scales[:1] if self.channel_shared else scales

    @property
    def is_identity(self) -> bool:
        return not (self.across_spatial or self.across_channel)

    def axes_in(self, shape: Shape) -> Axes:
        channels = (0,) if self.across_channel and len(shape) >= 3 else ()
        return channels + (spatial_axes(shape) if self.across_spatial else ())

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if not self.channel_shared and channel_count(shapes[0]) != self.scale_data_size:
            raise ShapeError(f"expected {self.scale_data_size} channels, but got {channel_count(shapes[0])}")
        return [shapes[0]]

    def compute(self, x: Array) -> Array:
        if self.is_identity:
            return x
        squares, eps = total(np.square(x), self.axes_in(x.shape)), np.float32(self.eps)
        if self.eps_mode == EpsMode.PYTORCH:
            norm = np.maximum(np.sqrt(squares), eps)
        else:
            norm = np.sqrt(squares + eps if self.eps_mode == EpsMode.CAFFE else np.maximum(squares, eps))
        return x / norm * self.scales.reshape(-1, *(1,) * (x.ndim - 1))


class Region(IntEnum):
    ACROSS_CHANNELS = 0
    WITHIN_CHANNEL = 1


@register
class LRN(Operator):
    """x * (bias + alpha * the mean square of a window around x) ** -beta."""

    region_type = param(0, 0, low=0, high=max(Region))
    local_size = param(1, 5, low=1)
    alpha = param(2, 1.0)
    beta = param(3, 0.75)
    bias = param(4, 1.0)

    @property
    def reach(self) -> list[tuple[int, int]]:
        """How far the window goes back and forward along c, h and w."""
        window, none = (self.local_size // 2, (self.local_size - 1) // 2), (0, 0)
        return [window, none, none] if self.region_type == Region.ACROSS_CHANNELS else [none, window, window]

    @property
    def square_weight(self) -> float:
        return self.alpha / self.local_size ** (1 if self.region_type == Region.ACROSS_CHANNELS else 2)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if len(shapes[0]) > 3:
            raise ShapeError("expected a blob of rank 3 or less")
        return [shapes[0]]

    def compute(self, x: Array) -> Array:
        sums = np.square(x).reshape((1,) * (3 - x.ndim) + x.shape)
        for axis, reach in enumerate(self.reach):
            back, forward = (min(steps, sums.shape[axis] - 1) for steps in reach)
            padded = np.pad(sums, [(back, forward) if other == axis else (0, 0) for other in range(3)])
            sums = sliding_window_view(padded, back + 1 + forward, axis).sum(-1)
        return x * (self.bias + self.square_weight * sums.reshape(x.shape)) ** -self.beta
