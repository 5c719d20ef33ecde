"""Between a picture's levels, from 0 to 255, and the numbers that a model takes and gives."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import UsageError
from .pixels import GRAY_WEIGHTS
from .spec import Array

WHITE = 255
# For each channel order, where its channels lie in grey, RGB or RGBA. Each is its own inverse.
CHANNEL_ORDERS = {"rgb": [0, 1, 2], "bgr": [2, 1, 0], "grey": [0], "rgba": [0, 1, 2, 3], "bgra": [2, 1, 0, 3]}
USUAL_ORDERS = {3: "rgb", 1: "grey", 4: "rgba"}
LUMA = np.array([*GRAY_WEIGHTS.values(), 0], np.float32) / 256


class Conversion(NamedTuple):
    """(level - mean) * norm, in the model's channel order. `mean` and `norm` hold one value, or one a channel."""

    channels: str | None  # None: whichever the model takes
    mean: tuple[float, ...]
    norm: tuple[float, ...]

    @classmethod
    def of(cls, channels: Any = None, mean: Any = None, norm: Any = None) -> "Conversion":
        """Check a user's settings. Without a `norm`, levels are divided by 255 unless there is a `mean`."""
        order = channels.lower().replace("gray", "grey") if isinstance(channels, str) else channels
        if order not in (None, *CHANNEL_ORDERS):
            raise UsageError(f"channels is one of {', '.join(CHANNEL_ORDERS)}, not {channels!r}")
        means, norms = _numbers("mean", mean), _numbers("norm", norm)
        conversion = cls(order, means or (0.0,), norms or (1.0 if means else 1 / WHITE,))
        for name, values in (("mean", means), ("norm", norms)):
            if order and len(values) not in (0, 1, conversion.channel_count):
                raise UsageError(f"{name} has {len(values)} values, which does not suit {order} channels")
        return conversion

    def for_channels(self, count: int) -> "Conversion":
        """Settle an open channel order for a model that takes this many."""
        return self if self.channels else Conversion.of(USUAL_ORDERS[count], self.mean, self.norm)

    @property
    def channel_count(self) -> int:
        return len(CHANNEL_ORDERS[self.channels or "rgb"])

    def table(self) -> Array:
        """Return six rows of a value a channel: the shares of red, green, blue and alpha, the mean and the norm."""
        order = CHANNEL_ORDERS[self.channels or "rgb"]
        shares = LUMA[:, np.newaxis] if self.channel_count == 1 else np.eye(4)[:, order]
        return np.vstack(
            [shares, np.resize(self.mean, self.channel_count), np.resize(self.norm, self.channel_count)]
        ).astype("f")

    def inverse_table(self, count: int, output_range: tuple[float, float] | None = None) -> Array:
        """Return the RGBA levels that each of an output's channels adds for a value of 1, and then those for all 0.

        Without the values of black and white, an output is scaled as the input was, or from 0 to 1 if it has other
        channels than that.
        """
        like_input = count == self.channel_count
        if like_input and output_range is None:
            if not all(self.norm):
                raise UsageError("a norm of 0 cannot be undone for the output; give its range")
            gain, offset = 1 / np.resize(self.norm, count), np.resize(self.mean, count)
        else:
            black, white = output_range or (0, 1)
            gain = np.full(count, WHITE / (white - black))
            offset = -black * gain
        order = CHANNEL_ORDERS[self.channels or "rgb"] if like_input else list(range(count))
        shares = np.array([[1, 1, 1, 0]]) if count == 1 else np.eye(4)[order]
        opaque = [0, 0, 0, WHITE * (count < 4)]
        return np.vstack([shares * gain[:, np.newaxis], offset @ shares + opaque]).astype(np.float32)

    def restored(self, values: Array, output_range: tuple[float, float] | None = None) -> Array:
        """Return the levels of a (channels, height, width) output as grey, RGB or RGBA planes, not yet clipped."""
        return levels_of(values, self.inverse_table(len(values), output_range))[: len(values)]


def white_of(dtype: np.dtype[Any]) -> int:
    return int(np.iinfo(dtype).max)


def has_alpha(channels: int) -> bool:
    return channels % 2 == 0


def as_rgba(pixels: Array) -> Array:
    """Return grey or RGB pixels, with or without alpha, as float RGBA on their own scale."""
    channels = pixels.shape[-1]
    rgba = np.empty((*pixels.shape[:-1], 4), np.float32)
    rgba[..., :3] = pixels[..., : 3 if channels > 2 else 1]
    rgba[..., 3] = pixels[..., -1] if has_alpha(channels) else white_of(pixels.dtype)
    return rgba


def normalized(levels: Array, table: Array) -> Array:
    """Return (height, width, channels) levels in the model's order as its (channels, height, width) input."""
    return ((levels - table[4]) * table[5]).transpose(2, 0, 1)


def levels_of(values: Array, inverse_table: Array) -> Array:
    """Return the RGBA planes of a (channels, height, width) output."""
    return np.tensordot(inverse_table[:-1].T, values, 1) + inverse_table[-1].reshape(4, 1, 1)


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    try:
        values: Array = np.array(() if given is None else given, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if len(values) not in (0, *USUAL_ORDERS) or not (np.abs(values) <= np.finfo(np.float32).max).all():
        raise UsageError(f"{name} is a finite number, or one for each channel, not {given!r}")
    return tuple(values.tolist())
