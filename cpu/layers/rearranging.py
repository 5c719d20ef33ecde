"""The layers that put a blob's values in another order."""

import math
from collections.abc import Sequence
from enum import IntEnum
from itertools import permutations

import numpy as np

from ...core.errors import ShapeError
from ...core.formats.params import ints, param
from ...core.registry import register
from ...core.tensor.sizes import smallest
from ...core.tensor.spec import Array, Shape
from .movement import Movement, Rearrangement, require_rank, resolve_axis

# By rank, the axis orders in the sequence that `order_type` counts them.
AXIS_ORDERS = {rank: list(permutations(range(rank))) for rank in range(1, 5)}


@register
class Permute(Rearrangement):
    order_type = param(0, 0, low=0, high=len(AXIS_ORDERS[4]) - 1)

    def order(self, rank: int) -> tuple[int, ...]:
        """Return the input axis that each output axis comes from."""
        if rank > 1 and self.order_type >= len(AXIS_ORDERS[rank]):
            raise ShapeError(f"order_type {self.order_type} needs more than {rank} dimensions")
        return AXIS_ORDERS[rank][self.order_type if rank > 1 else 0]

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [tuple(shapes[0][axis] for axis in self.order(len(shapes[0])))]

    def view(self, x: Array) -> Array:
        return x.transpose(0, *(axis + 1 for axis in self.order(x.ndim - 1)))


@register
class Flip(Rearrangement):
    axes = ints(0)

    def _flipped(self, rank: int) -> tuple[int, ...]:
        return tuple({1 + resolve_axis(axis, rank) for axis in self.axes})

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        self._flipped(len(shapes[0]))
        return [shapes[0]]

    def view(self, x: Array) -> Array:
        return np.flip(x, self._flipped(x.ndim - 1))


@register
class ShuffleChannel(Rearrangement):
    """Deals the channels of `group` groups out in turn; `reverse` undoes that."""

    group = param(0, 1, low=1)
    reverse = param(1, 0)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        require_rank(shapes[0], 3, 4)
        if shapes[0][0] % self.group:
            raise ShapeError(f"{shapes[0][0]} channels do not divide into {self.group} groups")
        return [shapes[0]]

    def groups(self, channels: int) -> int:
        return channels // self.group if self.reverse else self.group

    def view(self, x: Array) -> Array:
        batch, channels, *rest = x.shape
        groups = self.groups(channels)
        return x.reshape(batch, groups, channels // groups, *rest).swapaxes(1, 2)


class BlockOrder(IntEnum):
    """How a channel index is made of a channel and a place within a block of pixels."""

    CHANNEL_FIRST = 0
    BLOCK_FIRST = 1


@register
class PixelShuffle(Rearrangement):
    upscale_factor = param(0, 1, low=1)
    mode = param(1, 0, low=0, high=1)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        require_rank(shapes[0], 3)
        (c, h, w), factor = shapes[0], self.upscale_factor
        if c % factor**2:
            raise ShapeError(f"{c} channels do not divide into blocks of {factor}x{factor}")
        return [(c // factor**2, h * factor, w * factor)]

    def view(self, x: Array) -> Array:
        (batch, _, h, w), factor = x.shape, self.upscale_factor
        if self.mode == BlockOrder.CHANNEL_FIRST:
            return x.reshape(batch, -1, factor, factor, h, w).transpose(0, 1, 4, 2, 5, 3)
        return x.reshape(batch, factor, factor, -1, h, w).transpose(0, 3, 4, 1, 5, 2)


def _pixel_blocks(x: Array, side: int) -> Array:
    """View an image as (batch, channel, row in block, column in block, y, x), dropping incomplete blocks."""
    batch, c, h, w = x.shape
    whole = x[:, :, : h - h % side, : w - w % side]
    return whole.reshape(batch, c, h // side, side, w // side, side).transpose(0, 1, 3, 5, 2, 4)


@register
class Reorg(Rearrangement):
    """The inverse of PixelShuffle."""

    stride = param(0, 1, low=1)
    mode = param(1, 0, low=0, high=1)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        require_rank(shapes[0], 3)
        c, h, w = shapes[0]
        if min(h, w) < self.stride:
            raise ShapeError(f"the image is smaller than the stride, {self.stride}")
        return [(c * self.stride**2, h // self.stride, w // self.stride)]

    def view(self, x: Array) -> Array:
        blocks = _pixel_blocks(x, self.stride)
        return blocks if self.mode == BlockOrder.CHANNEL_FIRST else np.moveaxis(blocks, 1, 3)


@register
class YoloV5Focus(Rearrangement):
    """Stacks the four pixels of each 2x2 block as channels, column by column."""

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        require_rank(shapes[0], 3)
        c, h, w = shapes[0]
        if h < 2 or w < 2:
            raise ShapeError("the image is smaller than 2x2")
        return [(c * 4, h // 2, w // 2)]

    def view(self, x: Array) -> Array:
        return _pixel_blocks(x, 2).swapaxes(1, 3)


@register
class Tile(Rearrangement):
    """Repeats along each of the innermost axes by `repeats`, or else along `axis` by `tiles`."""

    axis = param(0, 0, low=0)
    tiles = param(1, 1, low=1)
    repeats = ints(2)

    def _factors(self, shape: Shape) -> list[tuple[int, int]]:
        """Return the number of copies and the length of one, for each axis of the output."""
        if not self.repeats:
            axis = resolve_axis(self.axis, len(shape))
            return [(self.tiles if index == axis else 1, size) for index, size in enumerate(shape)]
        if len(self.repeats) > 4 or min(self.repeats) < 1:
            raise ShapeError(f"repeats is {self.repeats}, but must be up to four positive numbers")
        rank = max(len(shape), len(self.repeats))
        # The axis that a 3-D blob gains is d, which comes after c.
        sizes = (shape[0], 1, *shape[1:]) if (len(shape), rank) == (3, 4) else (1,) * (rank - len(shape)) + shape
        return list(zip((1,) * (rank - len(self.repeats)) + self.repeats, sizes, strict=True))

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [tuple(math.prod(pair) for pair in self._factors(shapes[0]))]

    def view(self, x: Array) -> Array:
        factors = self._factors(x.shape[1:])
        single = x.reshape(x.shape[0], *(n for _, size in factors for n in (1, size)))
        return np.broadcast_to(single, (x.shape[0], *(n for pair in factors for n in pair)))

    def move(self, *inputs: Array) -> Array:
        (x,) = inputs
        factors = self._factors(x.shape[1:])
        if any(copies > 1 and size > 1 for copies, size in factors):
            return super().move(x)
        # Only axes of size 1 repeat, which strides can do.
        single = x.reshape(len(x), *(size for _, size in factors))
        return np.broadcast_to(single, (len(x), *(copies * size for copies, size in factors)))


@register
class Diag(Movement):
    """A matrix's diagonal as a vector, or a vector as the diagonal of a matrix."""

    diagonal = param(0, 0)

    @property
    def corner(self) -> tuple[int, int]:
        """The row and the column where the diagonal begins."""
        return max(-self.diagonal, 0), max(self.diagonal, 0)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        require_rank(shapes[0], 1, 2)
        if len(shapes[0]) == 1:
            return [(shapes[0][0] + abs(self.diagonal),) * 2]
        length = smallest(*(size - start for size, start in zip(shapes[0], self.corner, strict=True)))
        if length < 1:
            raise ShapeError(f"the matrix has no diagonal {self.diagonal}")
        return [(length,)]

    def move(self, *inputs: Array) -> Array:
        (x,) = inputs
        if x.ndim == 3:
            return x.diagonal(self.diagonal, 1, 2)
        out = np.zeros((len(x), *self.moved_shape(inputs)), x.dtype)
        steps, (row, column) = np.arange(x.shape[1]), self.corner
        out[:, row + steps, column + steps] = x
        return out
