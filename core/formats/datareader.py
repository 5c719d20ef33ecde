"""Sources of bytes: memory, files, zeros and the user's own."""

import mmap
import os
import sys
from typing import Annotated, Any

import numpy as np

from ..arguments import checked_methods, require
from ..errors import UsageError
from ..stored import Stored
from ..tensor.spec import Array

FIRST_READ_BYTES = 32 << 20


def is_buffer(thing: Any, writable: bool = False) -> bool:
    try:
        return not (memoryview(thing).readonly and writable)
    except (TypeError, ValueError):
        return False


Buffer = Annotated[Any, lambda thing: is_buffer(thing) and memoryview(thing).contiguous, "bytes"]
WritableBuffer = Annotated[Any, lambda thing: is_buffer(thing, writable=True), "a writable buffer"]
_OpenFile = Annotated[Any, lambda thing: hasattr(thing, "read") or hasattr(thing, "readinto"), "an open file"]


@checked_methods
class DataReader(Stored):
    """A source of model bytes. A subclass implements `read`."""

    def scan(self, format: str, p: Any) -> int:
        """Exists for ncnn's sake. Text is taken through `read` and parsed as a whole."""
        return 0

    def read(self, buf: WritableBuffer, size: int) -> int:
        """Write up to `size` bytes into the writable buffer `buf`, and return how many."""
        return 0

    def _take(self, size: int) -> Array:
        """Return the next `size` bytes, or fewer at the end."""
        data: Array = np.empty(min(size, FIRST_READ_BYTES), np.uint8)
        filled = 0
        while filled < size:
            if filled == len(data):  # grown as it fills, so that a wild size costs no more memory than there is data
                data = np.concatenate([data, np.empty(min(filled, size - filled), np.uint8)])
            count = self.read(data[filled:].data, len(data) - filled)
            if not isinstance(count, int) or not 0 <= count <= len(data) - filled:
                raise UsageError(f"DataReader.read must return how many bytes it wrote, not {count!r}")
            if not count:
                break
            filled += count
        return data[:filled]

    def _remaining(self) -> int | None:
        """Return how many bytes are left, if that is known."""
        return None


@checked_methods
class DataReaderFromEmpty(DataReader):
    """Endless zeros, for timing a graph that has no weights."""

    def read(self, buf: WritableBuffer, size: int) -> int:
        memoryview(buf).cast("B")[:size] = bytes(size)
        return size

    def _take(self, size: int) -> Array:
        return np.zeros(size, np.uint8)


@checked_methods
class DataReaderFromMemory(DataReader):
    """Reads from bytes, which it refers to and does not copy."""

    def __init__(self, data: Buffer) -> None:
        self._data = np.frombuffer(data, np.uint8)
        self._position = 0

    def read(self, buf: WritableBuffer, size: int) -> int:
        chunk = self._take(size)
        memoryview(buf).cast("B")[: len(chunk)] = chunk.data
        return len(chunk)

    def _take(self, size: int) -> Array:
        chunk = self._data[self._position : self._position + size]
        self._position += len(chunk)
        return chunk

    def _remaining(self) -> int:
        return len(self._data) - self._position


@checked_methods
class DataReaderFromStdio(DataReader):
    """Reads from an open binary file, from where it stands."""

    def __init__(self, fp: Any) -> None:
        require("fp", fp, _OpenFile, AttributeError)
        self._file = fp

    def read(self, buf: WritableBuffer, size: int) -> int:
        target = memoryview(buf).cast("B")[:size]
        if hasattr(self._file, "readinto"):
            return self._file.readinto(target) or 0
        data = self._file.read(size)
        if isinstance(data, str):
            raise UsageError('the file is open as text; open it with "rb"')
        target[: len(data)] = data
        return len(data)

    def _remaining(self) -> int | None:
        if not hasattr(self._file, "seekable") or not self._file.seekable():
            return None
        position = self._file.tell()
        end = self._file.seek(0, os.SEEK_END)
        self._file.seek(position)
        return end - position


def release_pages(array: Array) -> None:
    """Let the OS drop the pages of a mapped file under `array`. They come back from the file if it is read again."""
    owner: Any = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    if sys.platform == "win32" or not isinstance(owner, mmap.mmap) or not array.size:
        return
    start = array.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data
    slack = start % mmap.PAGESIZE
    owner.madvise(mmap.MADV_DONTNEED, start - slack, array.nbytes + slack)
