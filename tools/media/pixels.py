"""Operations on pixels: (h, w) grey, or (h, w, 2, 3 or 4) for grey with alpha, RGB and RGBA, in uint8 or uint16."""

import numpy as np
from PIL import Image

from ...core.tensor.spec import Array

WHITE = 255
DEEP_WHITE = 65535
# For each EXIF orientation: whether rows and columns swap, and then the direction of each.
ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def channel_count(pixels: Array) -> int:
    return 1 if pixels.ndim == 2 else pixels.shape[2]


def is_grey(pixels: Array) -> bool:
    return channel_count(pixels) <= 2


def is_deep(pixels: Array) -> bool:
    return pixels.dtype == np.uint16


def white_of(pixels: Array) -> int:
    return DEEP_WHITE if is_deep(pixels) else WHITE


def split_alpha(pixels: Array) -> tuple[Array, Array | None]:
    if channel_count(pixels) == 2:
        return pixels[..., 0], pixels[..., 1]
    return (pixels[..., :3], pixels[..., 3]) if channel_count(pixels) == 4 else (pixels, None)


def with_alpha(colour: Array, alpha: Array | None) -> Array:
    return colour if alpha is None else np.dstack([colour, alpha])


def is_transparent(pixels: Array) -> bool:
    alpha = split_alpha(pixels)[1]
    return alpha is not None and bool(alpha.min() < white_of(pixels))


def as_colour(pixels: Array) -> Array:
    colour, alpha = split_alpha(pixels)
    return with_alpha(np.dstack([colour] * 3), alpha) if is_grey(pixels) else pixels


def as_bytes(pixels: Array) -> Array:
    return ((pixels.astype(np.uint32) + 128) // 257).astype(np.uint8) if is_deep(pixels) else pixels


def as_image(pixels: Array) -> Image.Image:
    return Image.fromarray(np.ascontiguousarray(as_bytes(pixels)))


def without_hidden_colour(pixels: Array) -> Array:
    """Return the pixels with black wherever they are wholly transparent."""
    alpha = split_alpha(pixels)[1]
    return pixels if alpha is None else pixels * (alpha > 0)[..., np.newaxis]


def upright(pixels: Array, orientation: int) -> Array:
    if orientation not in ORIENTATIONS:
        return pixels
    swaps, down, across = ORIENTATIONS[orientation]
    return np.ascontiguousarray((pixels.swapaxes(0, 1) if swaps else pixels)[::down, ::across])


def is_sideways(orientation: int) -> bool:
    return orientation in ORIENTATIONS and ORIENTATIONS[orientation][0]


def resized(pixels: Array, height: int, width: int) -> Array:
    """Resample, smoothing where the picture shrinks. Each colour counts as much as it is visible."""
    if pixels.shape[:2] == (height, width):
        return pixels
    if not is_deep(pixels):
        return np.asarray(as_image(pixels).resize((width, height), Image.Resampling.BICUBIC))
    colour, alpha = split_alpha(pixels)
    weight = np.ones(pixels.shape[:2], np.float32) if alpha is None else alpha / np.float32(DEEP_WHITE)
    cover = resized_plane(weight, height, width)
    planes = [resized_plane(plane * weight, height, width) for plane in np.moveaxis(np.atleast_3d(colour), 2, 0)]
    planes = [plane / np.maximum(cover, 1 / DEEP_WHITE) for plane in planes]
    values = with_alpha(
        np.dstack(planes) if colour.ndim == 3 else planes[0], None if alpha is None else cover * DEEP_WHITE
    )
    return np.rint(values.clip(0, DEEP_WHITE)).astype(np.uint16)


def resized_plane(values: Array, height: int, width: int) -> Array:
    """Resample (h, w) in float32. The result stays within the range of the values."""
    image = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.asarray(image.resize((width, height), Image.Resampling.BICUBIC)).clip(values.min(), values.max())
