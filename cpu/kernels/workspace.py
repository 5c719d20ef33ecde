"""Scratch memory that the layers of a run use one after another."""

import threading
from contextvars import ContextVar
from ctypes import addressof, c_char
from math import prod

import numpy as np

from ...core.tensor.allocator import Allocator, allocate
from ...core.tensor.spec import Array, Shape

LINE_VALUES = 16  # float32s in a cache line


def aligned_empty(shape: Shape) -> Array:
    """Return unset float32 memory that starts a cache line. Wide loads that straddle two lines cost double."""
    memory = np.empty(prod(shape) + LINE_VALUES, np.float32)
    return np.ndarray(shape, np.float32, memory, -addressof(c_char.from_buffer(memory.data)) % (4 * LINE_VALUES))


class Workspace:
    """One growing block for each thread, taken from the options' workspace allocator."""

    def __init__(self, allocator: Allocator | None) -> None:
        self._allocator = allocator
        self._blocks: dict[int, Array] = {}
        self._outgrown: list[Array] = []  # kept, so that only the run's own thread gives memory back
        self._lock = threading.Lock()  # the allocator may be an unlocked one

    def array(self, shape: Shape) -> Array:
        """Return unset float32 memory, which is good until this thread asks again."""
        size, thread = prod(shape), threading.get_ident()
        block = self._blocks.get(thread)
        if block is None or len(block) < size:
            with self._lock:
                if block is not None:
                    self._outgrown.append(block)
                block = self._blocks[thread] = allocate((1 << size.bit_length(),), np.float32, self._allocator)
        return block[:size].reshape(shape)


# That of the run in progress, if there is one.
WORKSPACE: ContextVar[Workspace | None] = ContextVar("workspace", default=None)
