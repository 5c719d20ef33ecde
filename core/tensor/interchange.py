"""Arrays of other libraries: DLPack tensors and Pillow's images."""

import io
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..errors import UsageError
from .spec import Array

DLPACK_CPU = 1  # DLDeviceType's kDLCPU
DEEP_WHITE = 65535
GREY_MODES = ("1", "L", "LA", "La")


def as_array(source: Any) -> Array:
    """Return an array over the source's memory. A tensor on another device is copied, if its library offers that."""
    offers_dlpack = hasattr(source, "__dlpack__")
    if not offers_dlpack or hasattr(source, "__array__"):
        try:
            return np.asarray(memoryview(source) if isinstance(source, bytes) else source)
        except (RuntimeError, TypeError):  # which is what a tensor on a GPU raises
            if not offers_dlpack:
                raise
    try:
        return np.from_dlpack(source) if _is_on_host(source) else np.from_dlpack(source, device="cpu")
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"DLPack does not give it to numpy; copy it to the host as float32 ({error})") from None


def _is_on_host(tensor: Any) -> bool:
    return not hasattr(tensor, "__dlpack_device__") or tensor.__dlpack_device__()[0] == DLPACK_CPU


def to_dlpack(array: Array, **request: Any) -> Any:
    """Answer `__dlpack__`. The memory is shared, but for what consumers cannot take: read-only, or reversed."""
    says_read_only = (request.get("max_version") or (0, 0))[0] >= 1
    if min(array.strides, default=0) < 0 or not (array.flags.writeable or says_read_only):
        if request.get("copy") is False:
            raise BufferError("this memory is read-only or reversed, so it cannot be shared")
        array = array.copy()
    return array.__dlpack__(**request)


def is_pil_image(value: Any) -> bool:
    """Tell without importing Pillow, which whoever made an image has done."""
    module = sys.modules.get("PIL.Image")
    return module is not None and isinstance(value, module.Image)


def as_pixels(picture: Any) -> Array:
    """Return (height, width, channels) in uint8 or uint16: grey, grey and alpha, RGB or RGBA."""
    try:
        pixels = _pixels_of_image(picture) if is_pil_image(picture) else as_array(picture)
    except (OSError, RuntimeError, SyntaxError, TypeError, ValueError) as error:
        raise UsageError(f"cannot read a {type(picture).__name__} as a picture: {error}") from None
    if pixels.dtype.kind in "OSU":
        raise UsageError(f"a picture is an array or a PIL image, not a {type(picture).__name__}; see PIL.Image.open")
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        raise UsageError(f"a picture's pixels are uint8 or uint16, not {pixels.dtype}; a Net or a Tiler takes floats")
    shape = pixels.shape
    if pixels.ndim == 2:
        pixels = pixels[:, :, np.newaxis]
    if pixels.ndim != 3 or pixels.shape[2] > 4 or not pixels.size:
        hint = (
            "; if the channels come first, pass array.transpose(1, 2, 0)" if len(shape) == 3 and shape[0] <= 4 else ""
        )
        raise UsageError(f"a picture is (height, width) or (height, width, 1 to 4 channels), not {shape}{hint}")
    return _interleaved(pixels)


def _interleaved(pixels: Array) -> Array:
    """Make each row contiguous. numpy copies a view such as `frame[:, :, ::-1]` much faster by planes than whole."""
    if pixels[0].flags.c_contiguous and pixels.dtype.isnative:
        return pixels
    copy = np.empty(pixels.shape, pixels.dtype.newbyteorder("="))
    for channel in range(pixels.shape[2]):
        copy[:, :, channel] = pixels[:, :, channel]
    return copy


def _pixels_of_image(image: Any) -> Array:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):  # Pillow's own conversions would clip these at 255
        grey = np.asarray(image)
        if grey.size and not 0 <= grey.min() <= grey.max() <= DEEP_WHITE:
            raise ValueError(f"its values reach from {grey.min()} to {grey.max()}, which is more than 16 bits")
        clear = image.info.get("transparency")
        return (grey if clear is None else np.dstack([grey, (grey != clear) * DEEP_WHITE])).astype(np.uint16)
    if image.mode == "CMYK" and image.info.get("icc_profile"):
        from PIL import ImageCms

        try:
            inks, screen = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
            return np.asarray(ImageCms.profileToProfile(image, inks, screen, outputMode="RGB"))
        except ImageCms.PyCMSError as error:
            raise ValueError(f"its CMYK profile is unusable ({error}); convert it to RGB first") from None
    mode = ("L" if image.mode in GREY_MODES else "RGB") + "A" * image.has_transparency_data
    return np.asarray(image if image.mode == mode else image.convert(mode))


def restorer_of(picture: Any) -> Callable[[Array], Any]:
    """Return the function that makes this kind of picture of (height, width, channels) pixels."""
    if is_pil_image(picture):
        return partial(_as_image, picture.mode, dict(picture.info))
    keeps_axis = as_array(picture).shape[2:] == (1,)
    return lambda pixels: pixels if keeps_axis or pixels.shape[2] > 1 else pixels[:, :, 0]


def _as_image(original_mode: str, info: dict[str, Any], pixels: Array) -> Any:
    from PIL import Image

    channels = pixels.shape[2]
    if pixels.dtype == np.uint16 and channels > 1:
        raise UsageError("Pillow has no 16-bit mode with colour or alpha for the result; pass an array instead")
    image = Image.fromarray(pixels if channels > 1 else pixels[:, :, 0])
    outdated = {"transparency", "background"}  # they name entries of a palette, or exact colours
    was_grey = original_mode in GREY_MODES or original_mode.startswith("I")
    if original_mode in ("CMYK", "LAB") or was_grey != (channels < 3):
        outdated.add("icc_profile")
    image.info = {key: value for key, value in info.items() if key not in outdated}
    return image.convert("I") if original_mode == "I" else image
