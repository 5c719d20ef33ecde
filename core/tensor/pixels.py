"""Interleaved 8-bit pictures: reading, converting and resizing them as ncnn does."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from .. import limits
from ..arguments import as_integer, require
from ..errors import UsageError, misuse
from ..stored import as_call
from .allocator import Allocator
from .interchange import as_array
from .spec import Array

SHIFT = 16
RGB, BGR, GRAY, RGBA, BGRA = 1, 2, 3, 4, 5
CHANNELS = {RGB: "RGB", BGR: "BGR", GRAY: "Y", RGBA: "RGBA", BGRA: "BGRA"}
GRAY_WEIGHTS = {"R": 77, "G": 150, "B": 29}  # of 256
RESIZE_ONE = 2048  # the fixed-point 1.0 of the resize weights
ROI = ("roix", "roiy", "roiw", "roih")
TARGET = ("target_width", "target_height")


class PixelType(IntEnum):
    """A channel order, or a conversion from one to another."""

    PIXEL_CONVERT_SHIFT = SHIFT
    PIXEL_FORMAT_MASK = 0x0000FFFF
    PIXEL_CONVERT_MASK = 0xFFFF0000
    PIXEL_RGB = RGB
    PIXEL_BGR = BGR
    PIXEL_GRAY = GRAY
    PIXEL_RGBA = RGBA
    PIXEL_BGRA = BGRA
    PIXEL_RGB2BGR = RGB | BGR << SHIFT
    PIXEL_RGB2GRAY = RGB | GRAY << SHIFT
    PIXEL_RGB2RGBA = RGB | RGBA << SHIFT
    PIXEL_RGB2BGRA = RGB | BGRA << SHIFT
    PIXEL_BGR2RGB = BGR | RGB << SHIFT
    PIXEL_BGR2GRAY = BGR | GRAY << SHIFT
    PIXEL_BGR2RGBA = BGR | RGBA << SHIFT
    PIXEL_BGR2BGRA = BGR | BGRA << SHIFT
    PIXEL_GRAY2RGB = GRAY | RGB << SHIFT
    PIXEL_GRAY2BGR = GRAY | BGR << SHIFT
    PIXEL_GRAY2RGBA = GRAY | RGBA << SHIFT
    PIXEL_GRAY2BGRA = GRAY | BGRA << SHIFT
    PIXEL_RGBA2RGB = RGBA | RGB << SHIFT
    PIXEL_RGBA2BGR = RGBA | BGR << SHIFT
    PIXEL_RGBA2GRAY = RGBA | GRAY << SHIFT
    PIXEL_RGBA2BGRA = RGBA | BGRA << SHIFT
    PIXEL_BGRA2RGB = BGRA | RGB << SHIFT
    PIXEL_BGRA2BGR = BGRA | BGR << SHIFT
    PIXEL_BGRA2GRAY = BGRA | GRAY << SHIFT
    PIXEL_BGRA2RGBA = BGRA | RGBA << SHIFT

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return as_call("Mat.PixelType", self.value)


def read_planes(
    array: Any, type: int, w: int, h: int, names: tuple[str, ...], args: tuple[Any, ...], named: dict[str, Any]
) -> tuple[list[Array], Allocator | None]:
    """Do the work of a `from_pixels` form, whose further arguments are [stride], `names`, [allocator]."""
    if args and (args[-1] is None or isinstance(args[-1], Allocator)):
        args, named = args[:-1], named | {"allocator": args[-1]}
    order = [name for name in names if name not in named]
    given = _bind(["stride", *order] if len(args) > len(order) else order, args, named, names, ("stride", "allocator"))
    source, target = channel_orders(type)
    picture = view_picture(array, as_integer("w", w), as_integer("h", h), len(source), given.get("stride"))
    if ROI[0] in given:
        picture = crop(picture, *(given[name] for name in ROI))
    if TARGET[0] in given:
        picture = resize(picture, *(given[name] for name in TARGET))
    return convert(picture, source, target), given.get("allocator")


def write_picture(planes: Array, names: tuple[str, ...], args: tuple[Any, ...], named: dict[str, Any]) -> Array:
    """Do the work of a `to_pixels` form, whose arguments are [pixels], `names`, [stride]."""
    into_buffer = bool(args) and not isinstance(args[0], int | np.integer)
    given = _bind(["pixels", *names, "stride"] if into_buffer else names, args, named, names, ("pixels", "stride"))
    source, target = channel_orders(given["type"])
    planes = planes[np.newaxis] if planes.ndim == 2 else planes
    if planes.ndim != 3 or len(planes) != len(source):
        raise UsageError(f"this pixel type needs {len(source)} channels, but the Mat has the shape {planes.shape}")
    picture = np.moveaxis(np.clip(np.nan_to_num(planes), 0, 255).astype(np.uint8), 0, -1)
    picture = np.stack(convert(picture, source, target), axis=-1)
    if TARGET[0] in given:
        picture = resize(picture, *(given[name] for name in TARGET))
    if "pixels" in given:
        h, w, channels = picture.shape
        destination = view_picture(given["pixels"], w, h, channels, given.get("stride"))
        if not destination.flags.writeable or not np.may_share_memory(destination, np.asarray(given["pixels"])):
            raise UsageError("the buffer for the pixels must be writable and contiguous")
        destination[...] = picture
    return picture


def _bind(
    order: Sequence[str], args: tuple[Any, ...], named: dict[str, Any], required: Sequence[str], optional: Sequence[str]
) -> dict[str, Any]:
    given = dict(zip(order, args, strict=False)) | named
    if len(given) != len(args) + len(named) or not set(required) <= given.keys() <= {*required, *optional}:
        names = ", ".join([*required, *(f"[{name}]" for name in optional)])
        raise misuse(f"the further arguments must be {names}, not {len(args)} and {list(named)}", TypeError)
    require("allocator", given.get("allocator"), Allocator | None, AttributeError)
    return given | {name: _as_size(name, value) for name, value in given.items() if name not in ("pixels", "allocator")}


def _as_size(name: str, value: Any) -> Any:
    is_open = (name == "stride" and value is None) or (
        name in TARGET and isinstance(value, float) and np.isfinite(value)
    )
    return value if is_open else as_integer(name, value)


def channel_orders(type: int) -> tuple[str, str]:
    """Return the channels before and after a conversion, one letter each."""
    source, target = int(type) & PixelType.PIXEL_FORMAT_MASK, int(type) >> SHIFT
    if source not in CHANNELS or (target and target not in CHANNELS):
        raise UsageError(f"type is {type!r}, which is no pixel type; use one of Mat.PixelType, such as PIXEL_BGR2RGB")
    return CHANNELS[source], CHANNELS[target or source]


def view_picture(pixels: Any, w: int, h: int, channels: int, stride: int | None) -> Array:
    """Return the (h, w, channels) picture in a buffer whose rows are `stride` bytes apart."""
    array, row = _as_array(pixels, w * h * channels), w * channels
    if min(w, h) < 1 or (stride is not None and stride < row):
        raise UsageError(f"a picture cannot have w={w} and h={h}, with {channels} channels and a stride of {stride}")
    fits = array.shape == (h, w, channels) or (channels == 1 and array.shape == (h, w))
    if fits and stride in (None, row, array.strides[0]):
        return array.reshape(h, w, channels)
    if stride is None and array.ndim == 3 and array.shape[1:] != (w, channels):
        raise UsageError(f"the pixels have the shape {array.shape}, but w, h and type say {(h, w, channels)}")
    if stride is not None and (stride > row or stride == array.strides[0]) and not array.flags.c_contiguous:
        return _view_of_frame(array, w, h, channels, stride)
    stride = stride or row
    if array.size < (h - 1) * stride + row:
        raise UsageError(f"{w}x{h} pixels need {(h - 1) * stride + row:,} bytes, but there are {array.size:,}")
    return np.lib.stride_tricks.as_strided(array.ravel(), (h, w, channels), (stride, channels, 1))


def _as_array(pixels: Any, byte_count: int) -> Array:
    """Return the bytes of any buffer. An item of several bytes, such as a word for each pixel, adds an axis."""
    try:
        array = as_array(pixels)
    except (TypeError, ValueError) as error:
        raise UsageError(f"the pixels must be an array or bytes: {error}") from None
    # An item for each channel means numbers, whose bytes would be a wrong picture.
    holds_numbers = array.itemsize > 1 and array.dtype.kind in "iu" and (array.size == byte_count or array.ndim > 2)
    if array.dtype.kind not in "biuSV" or holds_numbers:
        raise UsageError(f"the pixels must be uint8, not {array.dtype}; for other arrays use Mat(array)")
    return array.view(np.uint8) if array.itemsize == 1 else array[..., np.newaxis].view(np.uint8)


def _view_of_frame(array: Array, w: int, h: int, channels: int, stride: int) -> Array:
    """Return the picture at the corner of a view, whose rows are those of a larger frame."""
    if array.ndim < 2 or not array.strides[0] or stride % array.strides[0]:
        raise UsageError(f"stride is {stride}, but the rows of the pixels are {array.strides[0]} bytes apart")
    rows = array[:: stride // abs(array.strides[0])][:h]
    rows = rows.reshape(len(rows), -1)[:, : w * channels]
    if rows.shape != (h, w * channels):
        raise UsageError(f"the pixels are a view of the shape {array.shape}, too small for w={w} and h={h}")
    return rows.reshape(h, w, channels)


def crop(picture: Array, x: int, y: int, w: int, h: int) -> Array:
    height, width = picture.shape[:2]
    if min(x, y) < 0 or min(w, h) < 1 or x + w > width or y + h > height:
        raise UsageError(f"the region of {w}x{h} at ({x}, {y}) is not inside the picture of {width}x{height}")
    return picture[y : y + h, x : x + w]


def convert(picture: Array, source: str, target: str) -> list[Array]:
    """Return the planes of a picture in the target's channel order."""
    planes = {name: picture[..., index] for index, name in enumerate(source)}
    if source == "Y":
        planes |= dict.fromkeys("RGB", planes["Y"])
    elif target == "Y":
        weighted = [planes[name].astype(np.uint16) * weight for name, weight in GRAY_WEIGHTS.items()]
        planes["Y"] = np.asarray(sum(weighted) >> 8, np.uint8)
    planes.setdefault("A", np.broadcast_to(np.uint8(255), picture.shape[:2]))
    return [planes[name] for name in target]


def resize(picture: Array, w: int, h: int) -> Array:
    """Resize bilinearly in fixed point, with the roundings of ncnn and OpenCV."""
    if min(w, h) < 1:
        raise UsageError(f"cannot resize a picture to {w}x{h}")
    limits.require_within(w * h * picture.shape[2], limits.BLOB_ELEMENTS, "values in a picture")
    if picture.shape[:2] == (h, w):
        return picture
    return blend(picture, resize_taps(picture.shape[0], h), resize_taps(picture.shape[1], w))


def blend(picture: Array, row_taps: list[tuple[Array, Array]], column_taps: list[tuple[Array, Array]]) -> Array:
    """Sum the taps of `resize_taps` in fixed point."""
    (left, left_weight), (right, right_weight) = column_taps
    total = np.int32(2)
    for rows, weight in row_taps:
        band = picture[rows]
        blended = band.take(left, axis=1) * left_weight[:, None] + band.take(right, axis=1) * right_weight[:, None]
        total = total + ((blended >> 4) * weight[:, None, None] >> 16)
    return np.asarray(total >> 2, np.uint8)


def resize_taps(size: int, target: int) -> list[tuple[Array, Array]]:
    """Return the two source positions of each target position, each with its weight."""
    position = np.clip(((np.arange(target) + 0.5) * (size / target) - 0.5).astype(np.float32), 0, size - 1)
    before = position.astype(np.intp)
    share = position - before.astype(np.float32)
    return [
        (before, ((1 - share) * RESIZE_ONE + 0.5).astype(np.int32)),
        (np.minimum(before + 1, size - 1), (share * RESIZE_ONE + 0.5).astype(np.int32)),
    ]
