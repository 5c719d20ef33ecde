"""Host memory that is used again instead of being returned to the system."""

import math
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..arguments import checked_methods, require
from ..errors import OutOfMemoryError, UsageError, misuse
from ..stored import State, Stored
from .spec import Array, Shape

ALIGNMENT = 64


@checked_methods
class Allocator(Stored):
    """A source of host memory. A subclass overrides `fastMalloc` and `fastFree`."""

    def fastMalloc(self, size: int) -> Any:
        """Return a writable buffer of at least `size` bytes."""
        if size < 0:
            raise UsageError(f"cannot allocate {size} bytes")
        try:
            block = np.empty(size + ALIGNMENT, np.uint8)
        except MemoryError:
            raise OutOfMemoryError(f"the host has no room for {size:,} more bytes") from None
        start = -block.ctypes.data % ALIGNMENT
        return block[start : start + size]

    def fastFree(self, ptr: Any) -> None:
        """Take back a buffer that `fastMalloc` returned."""


@checked_methods
class PoolAllocator(Allocator):
    """Keeps freed buffers and hands out the smallest that fits. Any thread may use it."""

    def __init__(self) -> None:
        # No lock: a buffer can come back from the garbage collector in the middle of a call. dict.pop is atomic.
        self._free: dict[int, Array] = {}
        self._lent: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
        self._size_compare_ratio = 0.0
        self._size_drop_threshold = 10

    def set_size_compare_ratio(self, src: float) -> None:
        """Reuse a buffer only for a request of at least this share of its size."""
        if not 0 <= src <= 1:
            raise UsageError(f"the size compare ratio must be from 0 to 1, not {src}")
        self._size_compare_ratio = src

    def set_size_drop_threshold(self, threshold: int) -> None:
        """Let go of one free buffer whenever none fits and at least this many are waiting."""
        require("threshold", threshold, float)
        self._size_drop_threshold = threshold

    def clear(self) -> None:
        """Return the free buffers to the system."""
        self._free.clear()

    def fastMalloc(self, size: int) -> Array:
        block = self._reuse(size)
        if block is None:
            block = super().fastMalloc(size)
        self._lent[id(block)] = block
        return block

    def fastFree(self, ptr: Any) -> None:
        if self._lent.pop(id(ptr), None) is None:
            raise UsageError("ptr is not from this allocator, or was freed already")
        self._free[id(ptr)] = ptr

    def _reuse(self, size: int) -> Array | None:
        waiting = sorted(self._free.copy().values(), key=len)
        for block in waiting:
            if len(block) * self._size_compare_ratio <= size <= len(block) and self._claim(block):
                return block
        if waiting and len(waiting) >= self._size_drop_threshold:
            self._claim(waiting[-1] if len(waiting[0]) > size else waiting[0])
        return None

    def _claim(self, block: Array) -> bool:
        return self._free.pop(id(block), None) is not None

    def _store(self) -> State:
        return {"size_compare_ratio": self._size_compare_ratio, "size_drop_threshold": self._size_drop_threshold}

    def _migrate(self, state: Any, version: int) -> State:
        return {"size_compare_ratio": state[0], "size_drop_threshold": state[1]}

    def _restore(self, state: State) -> None:
        PoolAllocator.__init__(self)
        self._size_compare_ratio, self._size_drop_threshold = state["size_compare_ratio"], state["size_drop_threshold"]


class UnlockedPoolAllocator(PoolAllocator):
    """ncnn's pool for one thread. Here it is a PoolAllocator, which needs no lock."""


def allocate(shape: Shape, dtype: DTypeLike, allocator: Allocator | None) -> Array:
    """Return an uninitialised array, whose memory goes back to the allocator when its last view is gone."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if allocator is None or not size:
        return Allocator().fastMalloc(size).view(dtype).reshape(shape)
    if hasattr(allocator, "vkdev"):
        raise misuse(
            f"allocator must give host memory, as a PoolAllocator does, not a {type(allocator).__name__}", TypeError
        )
    block = allocator.fastMalloc(size)
    # Through a memoryview, so that numpy makes `memory`, and not `block`, the base of every view.
    memory = np.frombuffer(memoryview(block), np.uint8, size)
    weakref.finalize(memory, allocator.fastFree, block).atexit = False
    return memory.view(dtype).reshape(shape)
