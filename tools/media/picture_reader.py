"""Read every frame or page of a picture file: upright, and as deep as it is stored."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageCms

from ...core.errors import Error, FormatError
from ...core.tensor.spec import Array
from .metadata import Frame, Note, read_metadata
from .pixels import DEEP_WHITE, is_sideways, upright, with_alpha
from .png import COLOUR_CHUNKS, header_chunks

ANIMATED_FORMATS = ("GIF", "PNG", "WEBP", "AVIF", "FLI")
# Formats whose later frames are no pages, and what those are.
EXTRA_FRAMES = {"MPO": "further views, previews or gain maps", "PSD": "layers"}
# Pillow recognizes these, and needs a program or a plug-in to decode them.
UNDECODED_FORMATS = ("BUFR", "GRIB", "HDF5", "MPEG", "WMF", "EPS")
HEIF_SUFFIXES = (".heic", ".heif", ".hif")
ZERO_IS_WHITE = 0  # a value of PhotometricInterpretation
THUMBNAIL_PAGE = 1  # a bit of NewSubfileType
OTHER_BYTE_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
# For each of Pillow's raw modes of 16-bit colour, the one that gives the low bytes.
# Grey with alpha has none, but its four bytes can be read as four channels.
LOW_BYTE_LAYOUTS = {"LA;16B": "RGBA"} | {
    f"{channels};16{order}": f"{channels};16{other}"
    for channels in ("RGB", "RGBX", "RGBA", "R", "G", "B", "A")
    for order, other in OTHER_BYTE_ORDER.items()
}


@cache
def formats_by_suffix() -> dict[str, str]:
    with suppress(ImportError):
        import_module("pillow_heif").register_heif_opener()
    return Image.registered_extensions()


def is_picture_name(path: Path) -> bool:
    name = formats_by_suffix().get(path.suffix.lower())
    return name in (*Image.OPEN, "MPO") and name not in UNDECODED_FORMATS


class PictureReader:
    """The frames of an open file. `loops` is None unless it is an animation, where 0 means forever."""

    def __init__(self, file: BinaryIO, path: Path, note: Note) -> None:
        self._file, self._path, self._note = file, path, note
        with self._decoding():
            self._head = file.read(4096)
            names = [name for name in dict.fromkeys(formats_by_suffix().values()) if name not in UNDECODED_FORMATS]
            self._image: Any = Image.open(file, formats=[name for name in Image.ID if name in names])
            self.format = str(self._image.format)
            self.width, self.height = self._image.size
            self._indexes = self._frame_indexes()
        self.count = len(self._indexes)
        animated = self.count > 1 and self.format in ANIMATED_FORMATS
        self.loops: int | None = self._image.info.get("loop", int(self.format == "GIF")) if animated else None

    def frames(self) -> Iterator[Frame]:
        for index in self._indexes:
            with self._decoding():
                frame = self._frame(index)
            yield frame

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except Image.UnidentifiedImageError:
            hint = "; `pip install pillow-heif` adds HEIC" if self._path.suffix.lower() in HEIF_SUFFIXES else ""
            raise FormatError(f"{self._path} is not a picture in a known format{hint}") from None
        except (Error, MemoryError):
            raise
        except Exception as error:  # Pillow's decoders raise anything for a damaged file.
            raise FormatError(f"{self._path} cannot be decoded: {error or type(error).__name__}") from error

    def _frame_indexes(self) -> list[int]:
        image = self._image
        indexes = list(range(getattr(image, "n_frames", 1)))
        if self.format in EXTRA_FRAMES:
            if len(indexes) > 1:
                self._note(f"only the main picture is read, and not the frames with its {EXTRA_FRAMES[self.format]}")
            return [image.tell()]
        if len(image.info.get("sizes", ())) > 1:
            self._note("only the largest of the icon's sizes is read")
        if getattr(image, "default_image", False) and len(indexes) > 1:
            self._note("the still frame for viewers without animation was left out")
            return indexes[1:]
        if self.format == "TIFF":
            pages = [index for index in indexes if not self._is_thumbnail(index)] or indexes
            if pages != indexes:
                self._note("the pages that are only smaller copies were left out")
            return pages
        return indexes

    def _is_thumbnail(self, index: int) -> bool:
        self._seek(index)
        return bool(self._image.tag_v2.get(ExifTags.Base.NewSubfileType, 0) & THUMBNAIL_PAGE)

    def _seek(self, index: int) -> None:
        if self.format == "TIFF" and index != self._image.tell():
            self._image.info.clear()  # or a page would inherit the metadata of the one before
        self._image.seek(index)

    def _frame(self, index: int) -> Frame:
        image = self._image
        self._seek(index)
        bits = self._stored_bits(image)
        tiles = self._mended_tiles(image, bits)
        image.tile = list(tiles)
        image.load()
        pixels = self._pixels(image)
        if bits > 8 and pixels.dtype == np.uint8:
            pixels = self._deepened(image, tiles, pixels, bits)
        orientation = _orientation(image)
        metadata = read_metadata(image, is_sideways(orientation), self._note)
        if image.mode in ("CMYK", "LAB"):
            metadata = replace(metadata, icc_profile=None)
        if self.format == "PNG":
            chunks = header_chunks(io.BytesIO(self._head)) if self.count > 1 else header_chunks(self._file)
            metadata = replace(metadata, colour_chunks={name: data for name, data in chunks if name in COLOUR_CHUNKS})
        return Frame(upright(pixels, orientation), metadata, image.info.get("duration") or 0)

    def _pixels(self, image: Image.Image) -> Array:
        if image.mode == "F" or image.mode.startswith("I"):
            return self._deep_grey(image)
        if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
            try:
                screen = ImageCms.createProfile("sRGB")
                return np.asarray(ImageCms.profileToProfile(image, io.BytesIO(profile), screen, outputMode="RGB"))
            except ImageCms.PyCMSError:
                self._note("its CMYK profile cannot be used, so the colours are approximate")
        mode = "L" if image.mode in ("1", "L", "LA", "La") or self._has_grey_palette(image) else "RGB"
        return np.asarray(image.convert(mode + "A" if image.has_transparency_data else mode))

    def _has_grey_palette(self, image: Image.Image) -> bool:
        # The later frames of an animation may bring colours.
        if image.mode != "P" or self.loops is not None or image.info.get("icc_profile"):
            return False
        colours = np.reshape(image.getpalette() or [], (-1, 3))
        return bool((colours == colours[:, :1]).all())

    def _deep_grey(self, image: Image.Image) -> Array:
        stored = np.asarray(image)
        values = np.rint(stored * DEEP_WHITE) if image.mode == "F" else stored
        if self.format == "TIFF" and image.getexif().get(ExifTags.Base.PhotometricInterpretation) == ZERO_IS_WHITE:
            values = DEEP_WHITE - values  # Pillow does this for bytes only
        if not ((values >= 0) & (values <= DEEP_WHITE)).all():
            self._note(f"values beyond 0 to {1 if image.mode == 'F' else DEEP_WHITE} were clipped to fit 16 bits")
        elif image.mode == "F":
            self._note("its floating-point values were rounded to 16 bits; a .npy keeps them")
        return _keyed(np.nan_to_num(values).clip(0, DEEP_WHITE).astype(np.uint16), image)

    def _stored_bits(self, image: Any) -> int:
        """Return the bits a value in the file. Pillow's mode does not tell."""
        if self.format == "TIFF":
            return max(image.tag_v2.get(ExifTags.Base.BitsPerSample, (1,)))
        if self.format in ("PNG", "SGI"):
            return self._head[24] if self.format == "PNG" else 8 * self._head[3]
        if self.format == "PPM" and image.tile[0][0].startswith("ppm") and image.mode == "RGB":
            return int(image.tile[0][3][-1]).bit_length()
        if self.format == "AVIF" and (box := self._head.find(b"av1C")) > 0:
            return {0x40: 10, 0x60: 12}.get(self._head[box + 6] & 0x60, 8)
        if self.format == "JPEG2000" and (marker := self._head.find(b"\xff\x4f\xff\x51")) >= 0:
            return (self._head[marker + 42] & 0x7F) + 1
        return image.info.get("bit_depth", 8)

    def _mended_tiles(self, image: Any, bits: int) -> list[Any]:
        """Pillow would read the uncompressed 16-bit planes of a TIFF as bytes, and give noise."""
        if self.format != "TIFF" or bits != 16 or not all(len(_raw_mode(tile)) == 1 for tile in image.tile):
            return list(image.tile)
        order = "L" if image.tag_v2.prefix == b"II" else "B"
        return [_with_raw_mode(tile, f"{_raw_mode(tile)};16{order}") for tile in image.tile]

    def _deepened(self, image: Image.Image, tiles: list[Any], high: Array, bits: int) -> Array:
        """Pillow keeps the high bytes of 16-bit colour. Told the wrong byte order, it keeps the low ones."""
        layouts = [LOW_BYTE_LAYOUTS.get(_raw_mode(tile), "") for tile in tiles]
        if self.format == "TIFF":  # libtiff reads planes in its own way, whatever it is told
            readable = image.getexif().get(ExifTags.Base.PlanarConfiguration, 1) == 1 or tiles[0].codec_name == "raw"
        else:
            readable = self.format == "PNG" and self.count == 1
        if not readable or not all(layouts):
            self._note(f"its depth of {bits} bits was read as 8 bits")
            return high
        twin: Any = Image.open(self._file, formats=[self.format])
        twin.seek(image.tell())
        twin.tile = list(map(_with_raw_mode, tiles, layouts))
        low = np.asarray(twin)
        if layouts == ["RGBA"]:
            return low.view(">u2").astype(np.uint16)
        return _keyed(high[..., : low.shape[2]].astype(np.uint16) << 8 | low, image)


def _keyed(pixels: Array, image: Image.Image) -> Array:
    """Add alpha to 16-bit pixels, if the file names one colour as transparent."""
    if (clear := image.info.get("transparency")) is None:
        return pixels
    visible = (np.atleast_3d(pixels) != np.array(clear)).any(axis=2)
    return with_alpha(pixels, visible * np.uint16(DEEP_WHITE))


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) else tile.args)


def _with_raw_mode(tile: Any, layout: str) -> Any:
    return tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout)


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers show a picture with damaged EXIF as it is stored.
        return 1
