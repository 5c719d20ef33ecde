"""Write TIFF a page at a time. Pillow's own writer has no 16-bit colour, and no EXIF in a compressed file."""

import struct
import zlib
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, TiffTags
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from ...core.errors import LimitError
from ...core.tensor.spec import Array
from .metadata import Frame, Metadata, Note, descriptive_tags
from .pixels import as_colour, channel_count, is_deep, is_grey, split_alpha

Tag = ExifTags.Base
DEFLATE, GREY, RGB, HORIZONTAL_DIFFERENCES, STRAIGHT_ALPHA, INCH = 8, 1, 2, 2, 2, 2
LARGEST_FILE = 1 << 32


def write_tiff(file: BinaryIO, pages: Iterable[Frame], note: Note) -> None:
    file.write(b"II*\0" + bytes(4))
    link = 4  # where the offset of the next page belongs
    for page in pages:
        # Few readers, and not Pillow, take 16-bit grey with alpha.
        pixels = as_colour(page.pixels) if is_deep(page.pixels) and channel_count(page.pixels) == 2 else page.pixels
        strip = zlib.compress(np.diff(pixels, axis=1, prepend=np.zeros_like(pixels[:, :1])).tobytes())
        tags = _layout(pixels, len(strip))
        _add_metadata(tags, page.metadata, note)
        start = file.tell()
        if start + len(tags.tobytes()) + len(strip) >= LARGEST_FILE:
            raise LimitError("a TIFF file holds 4 GiB at most")
        file.seek(link)
        file.write(struct.pack("<I", start))
        file.seek(start)
        file.writelines([tags.tobytes(start), strip, bytes(len(strip) % 2)])
        link = start + 2 + 12 * len(tags)


def _layout(pixels: Array, strip_bytes: int) -> ImageFileDirectory_v2:
    tags = ImageFileDirectory_v2()
    tags[Tag.ImageLength], tags[Tag.ImageWidth] = pixels.shape[:2]
    tags[Tag.SamplesPerPixel] = channel_count(pixels)
    tags[Tag.BitsPerSample] = (8 * pixels.itemsize,) * channel_count(pixels)
    tags[Tag.PhotometricInterpretation] = GREY if is_grey(pixels) else RGB
    if split_alpha(pixels)[1] is not None:
        tags[Tag.ExtraSamples] = STRAIGHT_ALPHA
    tags[Tag.Compression], tags[Tag.Predictor] = DEFLATE, HORIZONTAL_DIFFERENCES
    # Pillow counts a strip's offset from the end of the directory.
    tags[Tag.RowsPerStrip], tags[Tag.StripOffsets], tags[Tag.StripByteCounts] = len(pixels), 0, strip_bytes
    return tags


def _add_metadata(tags: ImageFileDirectory_v2, metadata: Metadata, note: Note) -> None:
    if metadata.dpi:
        tags[Tag.XResolution], tags[Tag.YResolution], tags[Tag.ResolutionUnit] = *metadata.dpi, INCH
    blocks = {Tag.InterColorProfile: metadata.icc_profile, Tag.XMLPacket: metadata.xmp, Tag.IPTCNAA: metadata.iptc}
    for tag, block in blocks.items():
        if block:
            tags.tagtype[tag] = TiffTags.BYTE if tag == Tag.XMLPacket else TiffTags.UNDEFINED
            tags[tag] = block
    if not metadata.exif:
        return
    try:
        exif, trial = Image.Exif(), ImageFileDirectory_v2()
        exif.load(metadata.exif)
        trial.update(described := descriptive_tags(exif))
        trial.tobytes()
    except Exception:  # Pillow raises anything for a tag of an odd type.
        note("its EXIF metadata has a tag that TIFF cannot hold, and was left out")
    else:
        tags.update(described)
