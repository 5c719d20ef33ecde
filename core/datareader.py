"""Sources of bytes: memory, files, zeros and the user's own."""

import mmap
from typing import Any

import numpy as np

from .spec import Array


class DataReader:
    """A source of model bytes. A subclass implements `read`."""

    def scan(self, format: str, p: Any) -> int:
        """Exists for ncnn's sake. Text is taken through `read` and parsed as a whole."""
        return 0

    def read(self, buf: Any, size: int) -> int:
        """Write up to `size` bytes into the writable buffer `buf`, and return how many."""
        return 0

    def _take(self, size: int) -> Array:
        """Return the next `size` bytes, or fewer at the end."""
        chunk = np.zeros(size, np.uint8)
        return chunk[: self.read(chunk.data, size)]

    def _remaining(self) -> int | None:
        return None


class DataReaderFromEmpty(DataReader):
    """Endless zeros, for timing a graph that has no weights."""

    def read(self, buf: Any, size: int) -> int:
        memoryview(buf).cast("B")[:size] = bytes(size)
        return size

    def _take(self, size: int) -> Array:
        return np.zeros(size, np.uint8)


class DataReaderFromMemory(DataReader):
    """Reads from bytes, which it refers to and does not copy."""

    def __init__(self, data: Any) -> None:
        self._data = np.frombuffer(data, np.uint8)
        self._position = 0

    def read(self, buf: Any, size: int) -> int:
        chunk = self._take(size)
        memoryview(buf).cast("B")[: len(chunk)] = chunk.data
        return len(chunk)

    def _take(self, size: int) -> Array:
        chunk = self._data[self._position : self._position + size]
        self._position += len(chunk)
        return chunk

    def _remaining(self) -> int:
        return len(self._data) - self._position


def release_pages(array: Array) -> None:
    """Let the OS drop the pages of a mapped file under `array`. They come back from the file if it is read again."""
    owner: Any = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    if not isinstance(owner, mmap.mmap) or not hasattr(mmap, "MADV_DONTNEED") or not array.size:
        return
    start = array.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data
    slack = start % mmap.PAGESIZE
    owner.madvise(mmap.MADV_DONTNEED, start - slack, array.nbytes + slack)
