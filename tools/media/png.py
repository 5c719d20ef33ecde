"""What Pillow lacks of PNG: it writes no 16-bit colour, and drops some of the chunks that state colour."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from ...core.tensor.spec import Array
from .pixels import channel_count

SIGNATURE = b"\x89PNG\r\n\x1a\n"
COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the count of channels
UP_FILTER = 2
ROWS_A_CHUNK = 256


def header_chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the content of each chunk before the pixels."""
    file.seek(len(SIGNATURE))
    while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
        yield head[4:], file.read(int.from_bytes(head[:4], "big"))
        file.seek(4, io.SEEK_CUR)


def write_deep_png(file: BinaryIO, pixels: Array, settings: dict[str, Any]) -> None:
    """Write 16 bits a value. The chunks of metadata are those that Pillow makes of `settings` for one pixel."""
    height, width = pixels.shape[:2]
    Image.new("L", (1, 1)).save(sample := io.BytesIO(), "PNG", **settings)
    chunks = [chunk for chunk in header_chunks(sample) if chunk[0] != b"IHDR"]
    header = struct.pack(">IIBBxxx", width, height, 16, COLOUR_TYPES[channel_count(pixels)])
    file.write(SIGNATURE)
    for name, content in [(b"IHDR", header), *chunks]:
        PngImagePlugin.putchunk(file, name, content)
    rows = pixels.astype(">u2", order="C").reshape(height, -1).view(np.uint8)
    deflate, above = zlib.compressobj(), np.zeros_like(rows[:1])
    for top in range(0, height, ROWS_A_CHUNK):
        band = rows[top : top + ROWS_A_CHUNK]
        filtered = np.insert(np.diff(band, axis=0, prepend=above), 0, UP_FILTER, axis=1)
        PngImagePlugin.putchunk(file, b"IDAT", deflate.compress(filtered.tobytes()))
        above = band[-1:]
    PngImagePlugin.putchunk(file, b"IDAT", deflate.flush())
    PngImagePlugin.putchunk(file, b"IEND")
