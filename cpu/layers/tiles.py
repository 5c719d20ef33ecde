"""The layers that an Upscaler puts around a model. No param file can name them.

What differs from tile to tile is an input, so that one plan serves every tile:

- `pixels` is (height, width, channels) in uint8 or uint16.
- A table of *places* has (y, x, weight, 0) for each row or column of a result. A pixel comes from the sum of its row's
  and its column's (y, x), so two tables crop, repeat an edge, flip and transpose.
- A table of *taps* has, for each position of a result, the first source position and then a weight for each tap.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.operator import Operator
from ...core.tensor.conversion import LUMA, WHITE, as_rgba, levels_of, normalized, white_of
from ...core.tensor.spec import Array, Shape, Spec

LARGEST = float(np.finfo(np.float32).max)
FAR_FROM_VISIBLE = 0.5  # the grey of transparent pixels that no colour reaches


def _at_places(x: Array, rows: Array, columns: Array) -> Array:
    """Index the first two axes."""
    down, across = rows.astype(np.intp)[:, np.newaxis], columns.astype(np.intp)
    return x[down[..., 0] + across[:, 0], down[..., 1] + across[:, 1]]


def _planes_at_places(x: Array, rows: Array, columns: Array) -> Array:
    return _at_places(x.transpose(1, 2, 0), rows, columns).transpose(2, 0, 1)


class Premultiply(Operator):
    """Pixels to RGBA planes from 0 to 1, with the colours multiplied by alpha."""

    takes_any_type = True

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(4, *shapes[0][:2])]

    def compute(self, pixels: Array) -> Array:
        rgba = as_rgba(pixels) / np.float32(white_of(pixels.dtype))
        rgba[..., :3] *= rgba[..., 3:]
        return rgba.transpose(2, 0, 1)


class CutTile(Operator):
    """(pixels, surroundings, row places, column places) to a model's input.

    A transparent pixel takes its colour from `surroundings`, which are the premultiplied pixels, blurred.
    """

    arity = (4, 4)
    takes_any_type = True

    def __init__(self, conversion: Array) -> None:
        super().__init__()
        self.conversion = conversion

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(self.conversion.shape[1], shapes[2][0], shapes[3][0])]

    def compute(self, pixels: Array, surroundings: Array, rows: Array, columns: Array) -> Array:
        rgba = as_rgba(_at_places(pixels, rows, columns)) * np.float32(WHITE / white_of(pixels.dtype))
        if (hidden := rgba[..., 3] == 0).any():
            near = _at_places(surroundings.transpose(1, 2, 0), rows, columns)[hidden]
            colour = np.full((len(near), 3), FAR_FROM_VISIBLE, np.float32)
            rgba[hidden, :3] = WHITE * np.divide(near[:, :3], near[:, 3:], out=colour, where=near[:, 3:] > 0)
        return normalized(rgba @ self.conversion[:4], self.conversion)


class GatherPlaces(Operator):
    """(x, row places, column places) to the values at those places, times their weights."""

    arity = (3, 3)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(shapes[0][0], shapes[1][0], shapes[2][0])]

    def compute(self, x: Array, rows: Array, columns: Array) -> Array:
        return _planes_at_places(x, rows, columns) * np.outer(rows[:, 2], columns[:, 2])


class FilterAxis(Operator):
    """(x, taps) to weighted sums along the height (axis 0) or the width (axis 1) of at most four planes.

    `bounds` is the least and the greatest value of each plane, to which x is clipped first.
    """

    arity = (2, 2)

    def __init__(self, axis: int, bounds: Array | None = None) -> None:
        super().__init__()
        self.axis = axis
        self.bounds = np.array([[-LARGEST], [LARGEST]], np.float32) if bounds is None else bounds

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        (channels, height, width), (count, _) = shapes
        return [(channels, height, count) if self.axis else (channels, count, width)]

    def compute(self, x: Array, taps: Array) -> Array:
        lines = np.ascontiguousarray(np.moveaxis(x.clip(*self.bounds.reshape(2, -1, 1, 1)), self.axis + 1, 0))
        total = np.zeros((len(taps), *lines.shape[1:]), np.float32)
        for tap, weights in enumerate(taps.T[1:]):
            total += lines.take(taps[:, 0].astype(np.intp) + tap, 0, mode="clip") * weights.reshape(-1, 1, 1)
        return np.moveaxis(total, 0, self.axis + 1)


class PackPixels(Operator):
    """(a model's output, row places, column places) to rounded pixels: grey, grey and alpha, RGB or RGBA.

    A fourth input has the result's size, and its last plane, from 0 to 1, is multiplied into alpha.
    """

    arity = (3, 4)

    def __init__(self, inverse_conversion: Array, channels: int, dtype: np.dtype[Any]) -> None:
        super().__init__()
        self.inverse_conversion = inverse_conversion
        self.channels = channels
        self.dtype = dtype

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(shapes[1][0], shapes[2][0], self.channels)]

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        return [Spec(self.output_shapes([spec.shape for spec in specs])[0], 1, self.dtype)]

    def compute(self, x: Array, rows: Array, columns: Array, opacity: Array | None = None) -> Array:
        levels = levels_of(_planes_at_places(x, rows, columns), self.inverse_conversion).clip(0, WHITE)
        if opacity is not None:
            levels[3] *= opacity[3].clip(0, 1)
        planes = levels if self.channels > 2 else np.stack([np.tensordot(LUMA, levels, 1), levels[3]])
        scaled = planes[: self.channels] * np.float32(white_of(self.dtype) / WHITE) + np.float32(0.5)
        return scaled.transpose(1, 2, 0).astype(self.dtype, order="C")
