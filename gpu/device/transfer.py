"""Bytes to and from the device: straight where the host can reach them, or else through a bounded staging buffer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ...core.tensor.spec import Array
from ..plan.memory_plan import aligned
from .allocator import VkAllocator
from .commands import Commands, run_once
from .context import Context, Scope
from .memory import ALIGNMENT, Image, Span

STAGING_BYTES = 32 << 20


def as_bytes(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _store(span: Span, data: Array) -> None:
    host = span.host
    host[: data.size] = data
    host[data.size :] = 0
    span.flush()


class Uploads:
    """Writes that share a staging buffer, and take one submission each time that it is full."""

    def __init__(self, scope: Scope, staging: VkAllocator, expected_bytes: int) -> None:
        self._scope = scope
        self._staging = staging
        self._capacity = min(STAGING_BYTES, aligned(max(1, expected_bytes), ALIGNMENT))
        self._buffer: Span | None = None
        self._filled = 0
        self._copies: list[Callable[[Commands], None]] = []

    def write(self, target: Span, data: Array) -> None:
        """Fill a span with these bytes, and then with zeros."""
        if target.mapped:
            _store(target, data)
            return
        done = 0
        while done < target.size:
            piece = self._stage(data[done:], target.size - done, unit=1)
            self._copies.append(partial(Commands.copy, source=piece, target=target.part(done, piece.size)))
            done += piece.size

    def write_image(self, image: Image, data: Array) -> None:
        """Fill a new image row by row with these bytes, and then with zeros."""
        row_bytes = image.width * image.format.quad_bytes
        self._copies.append(partial(Commands.prepare, image=image))
        row = 0
        while row < image.height:
            piece = self._stage(data[row * row_bytes :], (image.height - row) * row_bytes, unit=row_bytes)
            self._copies.append(partial(Commands.copy_to_image, source=piece, image=image, first_row=row))
            row += piece.size // row_bytes

    def _stage(self, data: Array, size: int, unit: int) -> Span:
        """Put as many whole units of `size` bytes into the staging buffer as fit, and return where they are."""
        if self._buffer is not None and self._buffer.size - self._filled < unit:
            self.submit()
        if self._buffer is None or self._buffer.size < unit:
            self._buffer = self._staging.buffer(self._scope, max(unit, self._capacity))
        room = self._buffer.size - self._filled
        piece = self._buffer.part(self._filled, min(size, room - room % unit))
        _store(piece, data[: piece.size])
        self._filled += aligned(piece.size, ALIGNMENT)
        return piece

    def submit(self) -> None:
        if self._copies:
            with run_once(self._scope.context) as commands:
                for copy in self._copies:
                    copy(commands)
        self._copies, self._filled = [], 0


@contextmanager
def uploading(context: Context, staging: VkAllocator, expected_bytes: int) -> Iterator[Uploads]:
    """All that the block writes is on the device when it ends. `expected_bytes` sizes the staging buffer."""
    with Scope(context) as scope:
        uploads = Uploads(scope, staging, expected_bytes)
        yield uploads
        uploads.submit()


def write(target: Span, data: Array, staging: VkAllocator) -> None:
    """Fill a span with these bytes, and then with zeros."""
    with uploading(target.block.context, staging, target.size) as uploads:
        uploads.write(target, data)


def write_image(context: Context, image: Image, data: Array, staging: VkAllocator) -> None:
    """Fill a new image row by row with these bytes, and then with zeros."""
    with uploading(context, staging, image.nbytes) as uploads:
        uploads.write_image(image, data)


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
        buffer = staging.buffer(scope, image.nbytes)
        with run_once(context) as commands:
            commands.copy_from_image(image, buffer)
        return read(buffer, staging)
