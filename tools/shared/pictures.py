"""Picture files to arrays and back."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from ...core.errors import FormatError, UsageError
from ...core.tensor.spec import Array
from .files import whole_file

WHITE = 255
DEEP_WHITE = 65535
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
FORMATS_WITH_ALPHA = ("PNG", "TIFF", "WEBP", "AVIF", "TGA")
FORMATS_WITH_16_BITS = ("PNG", "TIFF")
LOSSY_QUALITY = 95


@dataclass
class Picture:
    """Upright pixels from 0 to 255, of any number type."""

    colour: Array  # (1 or 3, height, width)
    alpha: Array | None = None  # (height, width)
    deep: bool = False  # had 16 bits a value
    icc_profile: bytes | None = None

    def planes(self, count: int) -> Array:
        """Return grey, RGB or RGBA."""
        if count == 1:
            return self.colour if len(self.colour) == 1 else np.tensordot(LUMA, self.colour, 1)[np.newaxis]
        rgb = np.broadcast_to(self.colour, (3, *self.colour.shape[1:]))
        if count == 3:
            return rgb
        return np.stack([*rgb, np.full_like(rgb[0], WHITE) if self.alpha is None else self.alpha])


def is_picture_name(path: Path) -> bool:
    return Image.registered_extensions().get(path.suffix.lower()) in Image.OPEN


def read_picture(path: Path) -> Picture:
    with path.open("rb") as file:
        try:
            with Image.open(file) as opened:
                return _decode(ImageOps.exif_transpose(opened))
        except Image.UnidentifiedImageError:
            raise FormatError(f"{path} is not a picture in a known format") from None
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            raise FormatError(f"{path} cannot be decoded: {error}") from error


def _decode(image: Image.Image) -> Picture:
    profile = None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")
    if image.mode == "F":
        return Picture(np.asarray(image)[np.newaxis] * WHITE, deep=True)
    if image.mode.startswith("I"):
        # Pillow's own conversion would clip these at 255.
        values = np.asarray(image)
        clear = image.info.get("transparency")
        alpha = None if clear is None else (values != clear).astype(np.uint8) * WHITE
        return Picture(values[np.newaxis] * np.float32(WHITE / DEEP_WHITE), alpha, True, profile)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    if not image.has_transparency_data:
        return Picture(_planar(image.convert(mode)), icc_profile=profile)
    planes = _planar(image.convert(mode + "A"))
    return Picture(planes[:-1], planes[-1], icc_profile=profile)


def _planar(image: Image.Image) -> Array:
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def resized(plane: Array, height: int, width: int) -> Array:
    """Resample one plane, smoothing it where it shrinks. The result stays within the range of the plane."""
    if plane.shape == (height, width):
        return plane
    values = np.ascontiguousarray(plane, np.uint8 if plane.dtype == np.uint8 else np.float32)
    image = Image.fromarray(values).resize((width, height), Image.Resampling.BICUBIC)
    return np.asarray(image).clip(values.min(), values.max())


def picture_format(path: Path) -> str:
    name = Image.registered_extensions().get(path.suffix.lower())
    if name is None or name not in Image.SAVE:
        raise UsageError(f"{path}: name a picture format such as .png or .jpg, or .npy or .npz")
    return name


def write_picture(path: Path, picture: Picture) -> None:
    name = picture_format(path)
    if picture.deep and len(picture.colour) == 1 and picture.alpha is None and name in FORMATS_WITH_16_BITS:
        image = Image.fromarray(np.rint(picture.colour[0].clip(0, WHITE) * (DEEP_WHITE / WHITE)).astype(np.uint16))
    else:
        planes = [*picture.colour] if picture.alpha is None else [*picture.colour, picture.alpha]
        if picture.alpha is not None and name not in FORMATS_WITH_ALPHA:
            if picture.alpha.min() < WHITE:
                raise UsageError(f"{path}: {name} cannot keep the picture's transparency; use .png")
            planes.pop()
        image = Image.merge(("L", "LA", "RGB", "RGBA")[len(planes) - 1], [Image.fromarray(to_bytes(p)) for p in planes])
    settings: dict[str, Any] = {"quality": LOSSY_QUALITY} if name in ("JPEG", "WEBP", "AVIF") else {}
    if picture.icc_profile:
        settings["icc_profile"] = picture.icc_profile
    with whole_file(path) as file:
        try:
            image.save(file, name, **settings)
        except ValueError as error:
            raise UsageError(f"{path} cannot be written as {name}: {error}") from error


def to_bytes(values: Array) -> Array:
    return values if values.dtype == np.uint8 else np.rint(values.clip(0, WHITE)).astype(np.uint8)
