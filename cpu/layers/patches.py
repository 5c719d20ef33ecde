"""Layers between an image and the matrix whose columns are its sliding windows."""

import math
from collections.abc import Sequence

import numpy as np

from ...core import limits
from ...core.errors import ParamError, ShapeError
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.windows import (
    Pads,
    channels_last,
    extent_of,
    image_shape,
    output_size,
    padded,
    padded_size,
    same_padding,
    windows,
)
from .filter import SAME_LOWER, SAME_UPPER


class Patches(Operator):
    kernel_w = param(1, 0, low=1)
    dilation_w = param(2, 1, low=1)
    stride_w = param(3, 1, low=1)
    pad_left = param(4, 0)
    kernel_h = param(11, 0, like="kernel_w", low=1)
    dilation_h = param(12, 1, like="dilation_w", low=1)
    stride_h = param(13, 1, like="stride_w", low=1)
    pad_top = param(14, 0, like="pad_left")
    pad_right = param(15, 0, like="pad_left")
    pad_bottom = param(16, 0, like="pad_top")
    pad_modes: tuple[int, ...] = ()

    def check(self) -> None:
        self.kernel = (self.kernel_h, self.kernel_w)
        self.dilation = (self.dilation_h, self.dilation_w)
        self.stride = (self.stride_h, self.stride_w)
        self.extent = extent_of(self.kernel, self.dilation)
        pads = {self.pad_top, self.pad_bottom, self.pad_left, self.pad_right}
        if min(pads) < 0 and (len(pads) > 1 or self.pad_left not in self.pad_modes):
            raise ParamError(f"a pad of {min(pads)} has no meaning here")

    def padding(self, size: Shape) -> Pads:
        if self.pad_left < 0:
            return same_padding(size, self.extent, self.stride, odd_one_first=self.pad_left == SAME_LOWER)
        return (self.pad_top, self.pad_bottom), (self.pad_left, self.pad_right)

    def positions(self, size: Shape) -> Shape:
        """Return how many windows an image of this size has, down and across."""
        return output_size(size, self.padding(size), self.extent, self.stride)

    def check_padded(self, channels: int, size: Shape) -> None:
        values = channels * math.prod(padded_size(size, self.padding(size)))
        limits.require_within(values, limits.BLOB_ELEMENTS, "values in the padded image")


@register
class Unfold(Patches):
    """Turns (c, h, w) into (c * kernel_h * kernel_w, windows)."""

    pad_value = param(18, 0.0)
    pad_modes = (SAME_UPPER, SAME_LOWER)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shape = image_shape(shapes[0], 2)
        self.check_padded(shape[0], shape[1:])
        return [(shape[0] * math.prod(self.kernel), math.prod(self.positions(shape[1:])))]

    def compute(self, x: Array) -> Array:
        image = channels_last(x[np.newaxis], 2)
        image = padded(image, self.padding(image.shape[1:3]), self.pad_value)
        patches = windows(image, self.kernel, self.stride, self.dilation)[0]
        return patches.transpose(4, 2, 3, 0, 1).reshape(self.output_shapes([x.shape])[0])


@register
class Fold(Patches):
    """Puts each window back in its place, and adds where they overlap."""

    output_w = param(20, 0, low=1)
    output_h = param(21, 0, like="output_w", low=1)

    @property
    def size(self) -> Shape:
        return self.output_h, self.output_w

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        rows, columns = (1, *shapes[0])[-2:]
        taps, count = math.prod(self.kernel), math.prod(self.positions(self.size))
        if math.prod(shapes[0]) != rows * columns or rows % taps or columns != count:
            raise ShapeError(f"expected (channels * {taps}, {count})")
        self.check_padded(rows // taps, self.size)
        return [(rows // taps, *self.size)]

    def compute(self, x: Array) -> Array:
        down, across = self.positions(self.size)
        patches = x.reshape(-1, *self.kernel, down, across)
        image = np.zeros((len(patches), *padded_size(self.size, self.padding(self.size))), np.float32)
        for row, column in np.ndindex(self.kernel):
            reached = image[:, row * self.dilation_h :: self.stride_h, column * self.dilation_w :: self.stride_w]
            reached[:, :down, :across] += patches[:, row, column]
        return image[:, self.pad_top : self.pad_top + self.output_h, self.pad_left : self.pad_left + self.output_w]
