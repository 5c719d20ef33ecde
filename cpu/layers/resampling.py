"""Layers that read an image between its pixels."""

import itertools
import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.expression import Expression
from ...core.formats.params import param
from ...core.operator import Operator, common_batch
from ...core.option import Option
from ...core.registry import register, register_as
from ...core.tensor.sizes import derived
from ...core.tensor.spec import Array, Shape, Spec

CUBIC_SLOPE = -0.75


class Tap(NamedTuple):
    """One term of an interpolation along an axis: for each output, where it reads and with what weight."""

    indexes: Array
    weights: Array


def linear_taps(positions: Array) -> list[Tap]:
    left = np.floor(positions)
    fraction = positions - left
    return [Tap(left, 1 - fraction), Tap(left + 1, fraction)]


def cubic_taps(positions: Array) -> list[Tap]:
    left = np.floor(positions)
    t, a = positions - left, CUBIC_SLOPE
    near = [((a + 2) * d - (a + 3)) * d * d + 1 for d in (t, 1 - t)]
    far = [a * d * (d - 1) * (d - 1) for d in (t, 1 - t)]
    return [Tap(left + step, weights) for step, weights in enumerate((far[0], *near, far[1]), start=-1)]


def clamped(indexes: Array, size: int) -> Array:
    """fmax also turns a NaN into 0."""
    return np.minimum(np.fmax(indexes, 0), size - 1).astype(np.intp)


def take(x: Array, indexes: Array, axis: int) -> Array:
    """`np.take` that keeps the order of the axes in memory, so that channels-last data moves in whole pixels."""
    order = sorted(range(x.ndim), key=lambda each: -abs(x.strides[each]))
    back = [order.index(each) for each in range(x.ndim)]
    return x.transpose(order).take(indexes, back[axis], mode="clip").transpose(back)


def _scaled(size: int, scale: float) -> int:
    """Multiply in float32, as ncnn does."""
    product = float(np.float32(size)) * float(np.float32(scale))  # exact in float64
    return int(np.float32(min(max(product, 0), 2**31)))


class Resize(IntEnum):
    NONE = 0
    NEAREST = 1
    BILINEAR = 2
    BICUBIC = 3


@register
class Interp(Operator):
    """Resizes an image, or each row of a matrix. A vector becomes an image with one flat channel for each value."""

    resize_type = param(0, 0, low=0, high=max(Resize))
    height_scale = param(1, 1.0)
    width_scale = param(2, 1.0)
    output_height = param(3, 0, low=0)
    output_width = param(4, 0, low=0)
    dynamic_target_size = param(5, 0)
    align_corner = param(6, 0)
    size_expr = param(9, "")
    arity = (1, None)
    expression: Expression | None = None

    def check(self) -> None:
        self.expression = Expression(self.size_expr) if self.size_expr else None
        self.one_blob_only = not self.dynamic_target_size and (not self.expression or self.expression.blob_count <= 1)
        if self.expression and len(self.expression) > 2:
            raise ParamError(f"size_expr gives {len(self.expression)} sizes, but takes a width and perhaps a height")
        if not (math.isfinite(self.height_scale) and math.isfinite(self.width_scale)):
            raise ParamError("the scales must be finite")

    def target_size(self, specs: Sequence[Spec]) -> tuple[int, int]:
        """Return the height and width that the parameters ask for."""
        height, width = (1, *specs[0].shape)[-2:] if len(specs[0].shape) > 1 else (1, 1)
        if self.expression:
            width, height = (*self.expression.evaluate(specs), height)[:2]
        elif self.dynamic_target_size:
            if len(specs) < 2:
                raise ShapeError("dynamic_target_size needs a second input, whose size it takes")
            height, width = (1, *specs[1].shape)[-2:]
        elif self.output_height and self.output_width:
            height, width = self.output_height, self.output_width
        else:
            height, width = derived(_scaled, height, self.height_scale), derived(_scaled, width, self.width_scale)
        return height, width

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        source = specs[0].shape
        if len(source) > 3:
            raise ShapeError("expected a blob of rank 3 or less")
        height, width = self.target_size(specs)
        shape = (source[0], width) if len(source) == 2 else (source[0], height, width)
        if any(size < 1 for size in shape):
            raise ShapeError(f"the output would have shape {shape}")
        if self.resize_type == Resize.NONE and len(source) > 1 and shape != source:
            raise ShapeError("resize_type (id 0) is missing, so the size cannot change")
        return [Spec(shape, common_batch([spec.batch for spec in specs]))]

    def step(self, size: int, resized: int, is_width: bool) -> float:
        """Return how far the source moves for one output. A scale counts as given, not as the sizes round it."""
        if self.align_corner and self.resize_type != Resize.NEAREST:
            return (size - 1) / max(resized - 1, 1)
        fixed, scale = (self.output_width, self.width_scale) if is_width else (self.output_height, self.height_scale)
        untouched = size == resized and self.resize_type == Resize.BILINEAR  # as in PyTorch
        return size / resized if fixed or self.dynamic_target_size or self.expression or untouched else 1 / scale

    def taps(self, size: int, resized: int, is_width: bool) -> list[Tap]:
        outputs, step = np.arange(resized), self.step(size, resized, is_width)
        if self.resize_type == Resize.NEAREST:
            return [Tap(clamped(outputs.astype(np.float32) * np.float32(step), size), np.ones(resized, np.float32))]
        positions = outputs * step if self.align_corner else (outputs + 0.5) * step - 0.5
        taps = (linear_taps if self.resize_type == Resize.BILINEAR else cubic_taps)(positions.astype(np.float32))
        return [Tap(clamped(indexes, size), weights) for indexes, weights in taps]

    def resize_axis(self, x: Array, axis: int, resized: int) -> Array:
        taps = self.taps(x.shape[axis], resized, is_width=axis == x.ndim - 1)
        if len(taps) == 1:
            return take(x, taps[0].indexes, axis)
        y = None
        for indexes, weights in taps:
            term = take(x, indexes, axis)
            term *= weights.reshape(-1, *(1,) * (x.ndim - 1 - axis))
            y = term if y is None else np.add(y, term, out=y)
        return np.asarray(y)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        x = values[0]
        (output,) = self.infer([Spec.of(value) for value in values])
        if x.ndim == 2:
            x = x[:, :, np.newaxis, np.newaxis]
        elif x.shape[1:] != output.shape:
            # Whole rows move faster than pixels, so the width changes while the image is at its lowest.
            axes = range(2, x.ndim)
            for axis in axes if output.batched[2] < x.shape[2] else reversed(axes):
                x = self.resize_axis(x, axis, output.batched[axis])
        return [x if x.shape == output.batched else np.broadcast_to(x, output.batched).copy()]


def sample(x: Array, taps: Sequence[Sequence[Tap]]) -> Array:
    """Interpolate every channel of `x` with the given taps for each spatial axis. Outside the image lies zero."""
    channels, *sizes = x.shape
    pixels = np.ascontiguousarray(np.moveaxis(x, 0, -1)).reshape(-1, channels)
    y = np.zeros((*taps[0][0].indexes.shape, channels), np.float32)
    for corner in itertools.product(*taps):
        pixel, weight, inside = np.array(0), np.array(1, np.float32), np.array(True)
        for (indexes, weights), size in zip(corner, sizes, strict=True):
            pixel = pixel * size + clamped(indexes, size)
            weight = weight * weights
            inside = inside & (indexes >= 0) & (indexes < size)
        term = pixels.take(pixel, axis=0) * np.expand_dims(weight, -1)
        np.add(y, term, out=y, where=np.expand_dims(inside, -1))
    return np.moveaxis(y, -1, 0)


class Sampling(IntEnum):
    BILINEAR = 1
    NEAREST = 2
    BICUBIC = 3


class Outside(IntEnum):
    ZEROS = 1
    BORDER = 2
    REFLECTION = 3


@register
class GridSample(Operator):
    """Reads an image or a volume at the points (x, y) or (x, y, z) of a grid, which span it from -1 to 1."""

    sample_type = param(0, 1, low=1, high=max(Sampling))
    padding_mode = param(1, 1, low=1, high=max(Outside))
    align_corner = param(2, 0)
    permute_fusion = param(3, 0)  # the grid has its coordinates on the first axis, not on the last
    arity = (2, 2)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        image, grid = shapes
        if len(image) not in (3, 4) or len(grid) != len(image):
            raise ShapeError("expected an input and a grid that both have rank 3, or both rank 4")
        coordinates, points = (grid[0], grid[1:]) if self.permute_fusion else (grid[-1], grid[:-1])
        if coordinates != len(points):
            raise ShapeError(f"the grid must have {len(points)} coordinates for each point, not {coordinates}")
        if len(image) == 4 and self.sample_type == Sampling.BICUBIC:
            raise ShapeError("bicubic sampling takes only images, not volumes")
        return [(image[0], *points)]

    def fold_inside(self, positions: Array, size: int) -> Array:
        """Apply the padding mode. As in ncnn, a reflection happens once at each border."""
        if self.padding_mode == Outside.ZEROS:
            return positions
        if self.padding_mode == Outside.REFLECTION:
            if self.align_corner:
                return size - 1 - np.abs(np.abs(positions) - (size - 1))
            positions = size - np.abs(np.abs(positions + 0.5) - size) - 0.5
        return np.clip(positions, 0, size - 1)

    def taps(self, coordinates: Array, size: int) -> list[Tap]:
        positions = (coordinates + 1) / 2 * (size - 1) if self.align_corner else ((coordinates + 1) * size - 1) / 2
        if self.sample_type == Sampling.BICUBIC:
            return [Tap(self.fold_inside(indexes, size), weights) for indexes, weights in cubic_taps(positions)]
        positions = self.fold_inside(positions, size)
        if self.sample_type == Sampling.NEAREST:
            return [Tap(np.floor(positions + 0.5), np.ones_like(positions))]
        return linear_taps(positions)

    def compute(self, x: Array, grid: Array) -> Array:
        coordinates = (grid if self.permute_fusion else np.moveaxis(grid, -1, 0))[::-1]
        return sample(x, [self.taps(along, size) for along, size in zip(coordinates, x.shape[1:], strict=True)])


@register_as("rife.Warp")
class Warp(Operator):
    """Reads each pixel from where a flow (dx, dy), in pixels, points. The image's border extends outwards."""

    arity = (2, 2)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        image, flow = shapes
        if len(image) != 3 or flow != (2, *image[1:]):
            raise ShapeError("expected an image (c, h, w) and a flow (2, h, w)")
        return [image]

    def compute(self, x: Array, flow: Array) -> Array:
        positions = np.indices(x.shape[1:], np.float32) + flow[::-1]
        inside = (np.clip(along, 0, size - 1) for along, size in zip(positions, x.shape[1:], strict=True))
        return sample(x, [linear_taps(along) for along in inside])
