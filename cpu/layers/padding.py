"""Borders."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...core.errors import ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.registry import register
from ...core.tensor.spec import Array, Shape, Spec
from ..kernels.windows import AXIS_NAMES, in_each_sample
from .elementwise import per_channel
from .movement import Movement, allocate


class Border(IntEnum):
    CONSTANT = 0
    REPLICATE = 1
    REFLECT = 2


@register
class Padding(Movement):
    """`front` and `behind` pad the channels of a 3-D blob and the depth of a 4-D one."""

    top = param(0, 0, low=0)
    bottom = param(1, 0, low=0)
    left = param(2, 0, low=0)
    right = param(3, 0, low=0)
    mode = param(4, 0, low=0, high=max(Border).value)
    value = param(5, 0.0)
    per_channel_pad_data_size = param(6, 0, low=0)
    front = param(7, 0, low=0)
    behind = param(8, 0, low=0)

    def load_weights(self, mb: ModelBin) -> None:
        if self.per_channel_pad_data_size:
            self.channel_values = mb.floats(self.per_channel_pad_data_size)

    def margins(self, rank: int) -> list[tuple[int, int]]:
        """Return what is added before and after each axis."""
        return [(0, 0), (self.front, self.behind), (self.top, self.bottom), (self.left, self.right)][-rank:]

    def fills_per_channel(self, rank: int) -> bool:
        return self.mode == Border.CONSTANT and self.per_channel_pad_data_size > 0 and rank >= 3

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shape, margins = shapes[0], self.margins(len(shapes[0]))
        for name, size, margin in zip(AXIS_NAMES[len(shape)], shape, margins, strict=True):
            if self.mode == Border.REFLECT and max(margin) >= size:
                raise ShapeError(f"{name} is {size}, too small to reflect {max(margin)} values")
        padded = tuple(size + sum(margin) for size, margin in zip(shape, margins, strict=True))
        if self.fills_per_channel(len(shape)) and self.per_channel_pad_data_size != padded[0]:
            raise ShapeError(f"it has {self.per_channel_pad_data_size} pad values for {padded[0]} output channels")
        return [padded]

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        if specs[0].dtype.kind != "f" and self.mode == Border.CONSTANT:
            limits = np.iinfo(specs[0].dtype)
            if self.fills_per_channel(len(specs[0].shape)) or not limits.min <= self.value <= limits.max:
                raise ShapeError(f"a blob of {specs[0].dtype} needs one pad value, within the range of that type")
        return super().infer(specs)

    def move(self, *inputs: Array) -> Array:
        (x,) = inputs
        shape = self.moved_shape(inputs)
        if shape == x.shape[1:]:
            return x
        margins = self.margins(len(shape))
        inside = [slice(before, size - after) for size, (before, after) in zip(shape, margins, strict=True)]
        out = allocate((len(x), *shape), like=x)
        out[in_each_sample(inside)] = x
        # Each pass widens the filled box along one axis, so the corners come from the passes before.
        for axis, margin in enumerate(margins):
            inside[axis] = slice(None)
            if any(margin):
                self._fill_ends(out, (slice(None), *inside), axis + 1, *margin)
        return out

    def _fill_ends(self, out: Array, box: tuple[slice, ...], axis: int, before: int, after: int) -> None:
        lines = np.moveaxis(out[box], axis, 0)
        end = len(lines) - after
        if self.mode == Border.CONSTANT:
            values = per_channel(self.channel_values, out) if self.fills_per_channel(out.ndim - 1) else self.value
            fill = np.moveaxis(np.broadcast_to(values, out.shape)[box], axis, 0)
            with np.errstate(all="ignore"):
                lines[:before], lines[end:] = fill[:before], fill[end:]
        elif self.mode == Border.REPLICATE:
            lines[:before], lines[end:] = lines[before], lines[end - 1]
        else:
            lines[:before] = lines[before + 1 : 2 * before + 1][::-1]
            lines[end:] = lines[end - 1 - after : end - 1][::-1]
