"""A picture as a model's input: its bytes, and how they become numbers."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import limits
from ..arguments import checked_methods
from ..errors import UsageError
from ..stored import State, Stored
from .conversion import WHITE, Conversion, as_rgba, has_alpha, normalized, white_of
from .interchange import as_pixels
from .pixels import RESIZE_ONE, blend, resize_taps
from .spec import Array, Spec


@checked_methods
class Picture(Stored):
    """Pixels that a Net resizes, reorders and normalizes where it runs, so that only bytes go to a GPU.

    `pixels` is a PIL image, or (height, width) or (height, width, channels) in uint8 or uint16: grey, grey and alpha,
    RGB or RGBA. They are shared, not copied. `size` is (width, height), and `channels` the model's order: "rgb", "bgr",
    "grey", "rgba" or "bgra". Both default to what the model states. A level from 0 to 255 becomes
    `(level - mean) * norm`, where `norm` defaults to 1/255, or to 1 if there is a `mean`.
    """

    def __init__(
        self,
        pixels: Any,
        size: Sequence[int] | int | None = None,
        channels: str | None = None,
        mean: Sequence[float] | float | None = None,
        norm: Sequence[float] | float | None = None,
    ) -> None:
        self.pixels = as_pixels(pixels)
        self.size = None if size is None else _width_and_height(size)
        self.conversion = Conversion.of(channels, mean, norm)

    @property
    def channels(self) -> str | None:
        return self.conversion.channels

    @property
    def spec(self) -> Spec:
        width, height = self.size or self.pixels.shape[1::-1]
        return Spec((self.conversion.channel_count, height, width))

    def operands(self) -> tuple[Array, Array, Array, Array]:
        """Return the arguments of `convert_pixels`."""
        pixels, (count, height, width) = self.pixels, self.spec.shape
        rows, columns = _tap_table(pixels.shape[0], height), _tap_table(pixels.shape[1], width)
        if len(pixels) > 2 * height:  # rows that no tap reads need not travel
            pixels = pixels[rows[:, :2].astype(np.intp).ravel()]
            rows[:, :2] = np.arange(2 * height).reshape(height, 2)
        return pixels, rows, columns, self.conversion.for_channels(count).table()

    def download(self) -> Array:
        """Return the numbers as the host computes them, with the batch as the first axis."""
        return convert_pixels(*self.operands())[np.newaxis]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.ascontiguousarray(self.download()[0], dtype)

    def __repr__(self) -> str:
        height, width, count = self.pixels.shape
        settings = " ".join(f"{name}={value!r}" for name, value in self._store().items() if name != "pixels")
        return f"<vkncnn.Picture of {width}x{height}x{count} {self.pixels.dtype} {settings}>"

    def _store(self) -> State:
        return {"pixels": self.pixels, "size": self.size, **self.conversion._asdict()}

    def _restore(self, state: State) -> None:
        Picture.__init__(self, **state)


def convert_pixels(pixels: Array, rows: Array, columns: Array, conversion: Array) -> Array:
    """Return a model's (channels, height, width) input. Bytes are resized and mixed with ncnn's roundings.

    `rows` and `columns` hold two source positions and their two weights for each position of the result.
    `conversion` is a `Conversion.table`. Unless the model takes alpha, the picture is laid over white.
    """
    white = white_of(pixels.dtype)
    if has_alpha(pixels.shape[2]) and conversion.shape[1] < 4:
        alpha = pixels[:, :, -1:].astype(np.uint32)
        pixels = (white - ((white - pixels[:, :, :-1]) * alpha + white // 2) // white).astype(pixels.dtype)
    row_taps, column_taps = ([(table[:, i], table[:, i + 2]) for i in (0, 1)] for table in map(_ints, (rows, columns)))
    if white == WHITE:
        return normalized(np.floor(as_rgba(blend(pixels, row_taps, column_taps)) @ conversion[:4]), conversion)
    rgba = sum(
        as_rgba(pixels[ys[:, np.newaxis], xs]) * np.outer(down, across).astype(np.float32)[:, :, np.newaxis]
        for ys, down in row_taps
        for xs, across in column_taps
    )
    return normalized((rgba @ conversion[:4]) * np.float32(WHITE / white / RESIZE_ONE**2), conversion)


def _ints(table: Array) -> Array:
    return table.astype(np.int32)


def _tap_table(size: int, resized: int) -> Array:
    (first, first_weight), (second, second_weight) = resize_taps(size, resized)
    return np.stack([first, second, first_weight, second_weight], axis=1).astype(np.float32)


def _width_and_height(size: Any) -> tuple[int, int]:
    try:
        width, height = map(operator.index, (size, size) if np.ndim(size) == 0 else size)
    except (TypeError, ValueError):
        width = height = 0
    if min(width, height) < 1:
        raise UsageError(f"size is (width, height) in whole pixels, not {size!r}")
    limits.require_within(4 * width * height, limits.BLOB_ELEMENTS, "values in a picture")
    return width, height
