"""Deformable convolution."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.operator import Operator
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.windows import channels_last, image_shape, output_size, padded
from .filter import Filter2D


def sample_bilinearly(bordered: Array, rows: Array, columns: Array) -> Array:
    """Sample an (h, w, channels) image that has a border of one zero pixel. Coordinates leave the border out."""

    def neighbours(position: Array, size: int) -> list[tuple[Array, Array]]:
        position = np.nan_to_num(position + 1).clip(0, size - 1)
        low = np.minimum(np.floor(position), size - 2)
        return [(low.astype(np.intp), 1 - (position - low)), (low.astype(np.intp) + 1, position - low)]

    result = np.zeros((*rows.shape, bordered.shape[-1]), np.float32)
    for row, row_share in neighbours(rows, bordered.shape[0]):
        for column, column_share in neighbours(columns, bordered.shape[1]):
            result += bordered[row, column] * (row_share * column_share)[..., np.newaxis]
    return result


@register
class DeformableConv2D(Filter2D):
    """The second input moves each tap of each output by (dy, dx). A third one, if given, weighs each tap."""

    arity = (2, 3)

    def check(self) -> None:
        super().check()
        self.one_blob_only = False
        if min(map(min, self.declared_pads)) < 0:
            raise ParamError(f"the pads {self.declared_pads} are negative")

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        size = output_size(self.input_size(shapes[0]), self.declared_pads, self.extent, self.stride)
        taps = prod(self.kernel)
        for shape, name, channels in zip(shapes[1:], ("offset", "mask"), (2 * taps, taps), strict=False):
            if image_shape(shape, self.rank) != (channels, *size):
                raise ShapeError(f"the {name} is {shape}, but must be {(channels, *size)}")
        return [(self.num_output, *size)]

    def flops(self, shapes: Sequence[Shape]) -> int:
        return 2 * self.weight_data_size * prod(self.output_shapes(shapes)[0][1:])

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return Operator.run(self, values, opt)

    def compute(self, x: Array, *fields: Array) -> Array:
        bordered = padded(channels_last(x[np.newaxis], self.rank), ((1, 1), (1, 1)))[0]
        size = fields[0].shape[-2:]
        offsets = fields[0].reshape(*self.kernel, 2, *size)
        axes = zip(np.indices(size, np.float32), self.stride, self.declared_pads, strict=True)
        top, left = (index * step - before for index, step, (before, _) in axes)
        y = np.zeros((prod(size), self.num_output), np.float32)
        for i, j in np.ndindex(self.kernel):
            rows, columns = top + i * self.dilation[0], left + j * self.dilation[1]
            samples = sample_bilinearly(bordered, rows + offsets[i, j, 0], columns + offsets[i, j, 1])
            if len(fields) > 1:
                samples *= fields[1].reshape(*self.kernel, *size, 1)[i, j]
            y += samples.reshape(len(y), -1) @ np.ascontiguousarray(self.weight[:, :, i, j]).T
        self.activate(y)
        return y.T.reshape(-1, *size)
