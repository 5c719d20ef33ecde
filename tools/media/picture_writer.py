"""Write frames as a picture file, and say what its format cannot hold."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image, PngImagePlugin

from ...core.errors import UsageError
from ...core.tensor.spec import Array
from .metadata import EXIF_PREFIX, IPTC_RESOURCE, XMP_KEY, Frame, Metadata, Note, exif_for
from .picture_reader import formats_by_suffix
from .pixels import WHITE, as_bytes, as_colour, as_image, is_deep, is_grey, is_transparent, split_alpha, with_alpha
from .png import write_deep_png
from .tiff import write_tiff

LOSSY_QUALITY = 95
FULL_CHROMA_FROM = 90
JPEG_SEGMENT_BYTES = 65500
GIF_COLOURS = 256
METADATA_NAMES = {
    "exif": "EXIF metadata",
    "xmp": "XMP metadata",
    "iptc": "IPTC metadata",
    "icc_profile": "ICC profile",
    "dpi": "resolution (dpi)",
    "comment": "comment",
    "text": "PNG text",
    "colour_chunks": "PNG gamma and colour space",
}


class Format(NamedTuple):
    """What a format holds, as far as it is written here."""

    metadata: str = ""  # fields of Metadata
    alpha: bool = False
    grey: bool = True
    deep: bool = False
    animation: bool = False
    pages: bool = False
    largest_side: int = (1 << 31) - 1


FORMATS = {
    "PNG": Format("exif xmp icc_profile dpi comment text colour_chunks", alpha=True, deep=True, animation=True),
    "TIFF": Format("exif xmp iptc icc_profile dpi", alpha=True, deep=True, pages=True),
    "JPEG": Format("exif xmp iptc icc_profile dpi comment", largest_side=65500),
    "WEBP": Format("exif xmp icc_profile", alpha=True, grey=False, animation=True, largest_side=16383),
    "AVIF": Format("exif xmp icc_profile", alpha=True, animation=True, largest_side=32768),
    "HEIF": Format("exif xmp icc_profile", alpha=True),
    "GIF": Format("comment", alpha=True, animation=True, largest_side=65535),
    "PDF": Format("dpi", pages=True, largest_side=65500),
    "BMP": Format("dpi"),
    "TGA": Format(alpha=True, largest_side=65535),
    "ICO": Format(alpha=True, grey=False, largest_side=256),
    "QOI": Format(alpha=True, grey=False),
    "DDS": Format(alpha=True),
    "JPEG2000": Format(alpha=True),
}
# Pillow lists these as writable, but resizes the picture or needs a plug-in.
UNWRITABLE_FORMATS = ("ICNS", "BUFR", "GRIB", "HDF5", "WMF")


def picture_format(suffix: str) -> str | None:
    """Return Pillow's name of the format that a suffix asks for, if it can be written."""
    name = formats_by_suffix().get(suffix.lower())
    return name if name in Image.SAVE and name not in UNWRITABLE_FORMATS else None


class PictureWriter:
    """Writes `count` frames: pages, or an animation that plays `loops` times."""

    def __init__(self, name: str, note: Note, quality: int | None = None, count: int = 1, loops: int | None = None):
        self._name, self._note, self._quality, self._loops = name, note, quality, loops
        self._format = FORMATS.get(name, Format())
        self.count = count if self._format.pages or (self._format.animation and loops is not None) else 1
        if self.count < count:
            what, better = ("pages", ".tif") if loops is None else ("frames", ".webp, .png or .gif")
            note(f"only the first of its {count} {what} was written as {name}; {better} keeps them all")
        elif count > 1 and loops is not None and not self._format.animation:
            note(f"the animation's frames became pages, since {name} cannot hold their timing")

    def check_size(self, height: int, width: int) -> None:
        if max(height, width) > self._format.largest_side:
            raise UsageError(
                f"{width}x{height} is too large for {self._name}, whose size ends at {self._format.largest_side} "
                "pixels a side; use .png or .tif"
            )

    def write(self, file: BinaryIO, frames: Iterable[Frame]) -> None:
        fitted = map(self._fitted, islice(frames, self.count))
        if self._name == "TIFF":
            return write_tiff(file, fitted, self._note)
        first, *others = all_frames = list(fitted)
        settings = self._settings(first)
        if is_deep(first.pixels):
            return write_deep_png(file, first.pixels, settings)
        images = list(_alike([frame.pixels for frame in all_frames]))
        if others:
            settings |= {"save_all": True, "append_images": images[1:]}
        if others and self._format.animation:
            settings |= {"duration": [round(frame.milliseconds) for frame in all_frames], "loop": self._loops}
            if self._name == "GIF":
                # A GIF without a count plays once. Each frame is whole, so the one before must not show through.
                settings |= {"loop": None if self._loops == 1 else self._loops}
                settings |= {"disposal": 2 if images[0].has_transparency_data else 1}
        try:
            images[0].save(file, self._name, **settings)
        except (ValueError, OSError, RuntimeError, struct.error) as error:
            if getattr(error, "errno", None):
                raise
            raise UsageError(f"the result cannot be written as {self._name}: {error}") from error

    def _fitted(self, frame: Frame) -> Frame:
        """Return the frame without what the format cannot hold."""
        pixels = frame.pixels
        self.check_size(*pixels.shape[:2])
        if not self._format.alpha and is_transparent(pixels):
            raise UsageError(f"{self._name} cannot keep the picture's transparency; use .png")
        if not self._format.alpha:
            pixels = split_alpha(pixels)[0]
        if is_deep(pixels) and not (self._format.deep and (self.count == 1 or self._format.pages)):
            self._note(f"its depth of 16 bits became 8 bits in {self._name}; .png and .tif keep it")
            pixels = as_bytes(pixels)
        if not self._format.grey:
            pixels = as_colour(pixels)
        if self._name == "GIF":
            pixels = self._for_gif(pixels)
        return Frame(pixels, self._fitted_metadata(frame.metadata, pixels), frame.milliseconds)

    def _for_gif(self, pixels: Array) -> Array:
        if as_image(pixels).getcolors(GIF_COLOURS) is None:
            self._note(f"GIF has {GIF_COLOURS} colours a frame, so some were lost; .webp keeps them all")
        colour, alpha = split_alpha(pixels)
        if alpha is None:
            return pixels
        if ((alpha > 0) & (alpha < WHITE)).any():
            self._note("GIF has no partial transparency, so the edges are hard; .webp keeps it")
        visible = alpha > WHITE // 2
        return with_alpha(as_colour(colour), visible * np.uint8(WHITE)) * visible[..., np.newaxis]

    def _fitted_metadata(self, metadata: Metadata, pixels: Array) -> Metadata:
        if metadata.icc_profile and (metadata.icc_profile[16:20] == b"GRAY") != is_grey(pixels):
            self._note(f"its ICC profile does not describe a {'grey' if is_grey(pixels) else 'colour'} result")
            metadata = replace(metadata, icc_profile=None)
        if metadata.exif:
            try:
                metadata = replace(metadata, exif=exif_for(metadata.exif, pixels.shape[1], pixels.shape[0]))
            except ValueError:
                self._note("its EXIF metadata is damaged, and was left out")
                metadata = replace(metadata, exif=None)
        lost = [name for name in METADATA_NAMES if getattr(metadata, name) and not self._holds(name, metadata)]
        if lost:
            self._note(f"{self._name} cannot hold its {', '.join(METADATA_NAMES[name] for name in lost)}")
        return replace(metadata, **{name: getattr(Metadata(), name) for name in lost})

    def _holds(self, name: str, metadata: Metadata) -> bool:
        too_long = self._name == "JPEG" and name != "icc_profile" and len(getattr(metadata, name)) > JPEG_SEGMENT_BYTES
        return name in self._format.metadata.split() and not too_long

    def _settings(self, frame: Frame) -> dict[str, Any]:
        metadata, quality = frame.metadata, self._quality or LOSSY_QUALITY
        settings: dict[str, Any] = {name: getattr(metadata, name) for name in ("xmp", "icc_profile", "dpi", "comment")}
        settings["exif"] = metadata.exif and EXIF_PREFIX + metadata.exif
        if self._name == "PNG":
            settings["pnginfo"] = _png_chunks(metadata)
        elif self._name == "WEBP" and self._quality is None:
            settings |= {"lossless": True, "exact": True}
        elif self._name in ("JPEG", "AVIF", "WEBP", "HEIF", "PDF"):
            settings["quality"] = quality
        elif self._name == "ICO":
            settings["sizes"] = [frame.pixels.shape[1::-1]]
        if self._name in ("JPEG", "AVIF") and quality >= FULL_CHROMA_FROM and not is_grey(frame.pixels):
            settings["subsampling"] = "4:4:4"
        if self._name == "JPEG" and metadata.iptc:
            settings["extra"] = _photoshop_segment(metadata.iptc)
        return {name: value for name, value in settings.items() if value is not None}


def _alike(frames: list[Array]) -> Iterator[Image.Image]:
    """Yield images of one mode. A GIF's frames may differ in theirs."""
    colour = not all(map(is_grey, frames))
    alpha = any(split_alpha(pixels)[1] is not None for pixels in frames)
    mode = ("RGB" if colour else "L") + ("A" if alpha else "")
    for image in map(as_image, frames):
        yield image if image.mode == mode else image.convert(mode)


def _png_chunks(metadata: Metadata) -> PngImagePlugin.PngInfo:
    chunks = PngImagePlugin.PngInfo()
    for name, content in metadata.colour_chunks.items():
        chunks.add(name, content)
    for key, text in metadata.text.items():
        chunks.add_text(key, text)
    if metadata.comment:
        chunks.add_text("Comment", _decoded(metadata.comment.rstrip(b"\0")))
    if metadata.xmp:
        chunks.add_itxt(XMP_KEY, _decoded(metadata.xmp))
    return chunks


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _photoshop_segment(iptc: bytes) -> bytes:
    resource = struct.pack(">4sHHI", b"8BIM", IPTC_RESOURCE, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
    content = b"Photoshop 3.0\0" + resource
    return b"\xff\xed" + struct.pack(">H", 2 + len(content)) + content
