"""Bytes to and from the device: straight where the host can reach them, or else through a bounded staging buffer."""

import numpy as np

from ...core.tensor.spec import Array
from .allocator import VkAllocator
from .commands import run_once
from .context import Context, Scope
from .memory import Image, Span

STAGING_BYTES = 8 << 20


def as_bytes(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _store(span: Span, data: Array) -> None:
    host = span.host
    host[: data.size] = data
    host[data.size :] = 0
    span.flush()


def write(target: Span, data: Array, staging: VkAllocator) -> None:
    """Fill a span with these bytes, and then with zeros."""
    if target.mapped:
        _store(target, data)
        return
    context = target.block.context
    with Scope(context) as scope:
        buffer = staging.buffer(scope, min(target.size, STAGING_BYTES))
        for start in range(0, target.size, STAGING_BYTES):
            piece = buffer.part(0, min(STAGING_BYTES, target.size - start))
            _store(piece, data[start : start + piece.size])
            with run_once(context) as commands:
                commands.copy(piece, target.part(start, piece.size))


def write_image(context: Context, image: Image, data: Array, staging: VkAllocator) -> None:
    """Fill a new image row by row with these bytes, and then with zeros."""
    row_bytes = image.width * image.format.quad_bytes
    band = min(image.height, max(1, STAGING_BYTES // row_bytes))
    with Scope(context) as scope:
        buffer = staging.buffer(scope, band * row_bytes)
        for row in range(0, image.height, band):
            piece = buffer.part(0, min(band, image.height - row) * row_bytes)
            _store(piece, data[row * row_bytes :][: piece.size])
            with run_once(context) as commands:
                if row == 0:
                    commands.prepare(image)
                commands.copy_to_image(piece, image, row)


def read(source: Span, staging: VkAllocator) -> Array:
    """Return a copy of a span's bytes."""
    if source.mapped:
        source.invalidate()
        return source.host.copy()
    context = source.block.context
    data = np.empty(source.size, np.uint8)
    with Scope(context) as scope:
        buffer = staging.buffer(scope, min(source.size, STAGING_BYTES))
        for start in range(0, source.size, STAGING_BYTES):
            piece = buffer.part(0, min(STAGING_BYTES, source.size - start))
            with run_once(context) as commands:
                commands.copy(source.part(start, piece.size), piece)
            piece.invalidate()
            data[start : start + piece.size] = piece.host
    return data


def read_image(context: Context, image: Image, staging: VkAllocator) -> Array:
    """Return a copy of an image's bytes, row by row."""
    with Scope(context) as scope:
        buffer = staging.buffer(scope, image.width * image.height * image.format.quad_bytes)
        with run_once(context) as commands:
            commands.copy_from_image(image, buffer)
        return read(buffer, staging)
