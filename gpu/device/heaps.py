"""Which of a device's heaps and memory types to use. Nothing here needs a device."""

from collections.abc import Sequence
from typing import NamedTuple

# VkMemoryPropertyFlagBits. Types with higher bits are lazy, protected, or uncached on the device.
DEVICE_LOCAL, HOST_VISIBLE, HOST_COHERENT, HOST_CACHED = 1, 2, 4, 8
PLAIN_FLAGS = DEVICE_LOCAL | HOST_VISIBLE | HOST_COHERENT | HOST_CACHED


class MemoryType(NamedTuple):
    flags: int
    heap: int

    @property
    def host_reads_fast(self) -> bool:
        """Uncached memory is very slow to read."""
        return bool(self.flags & HOST_VISIBLE and self.flags & HOST_CACHED)


class Heap(NamedTuple):
    size: int
    device_local: bool


def ranked_types(
    types: Sequence[MemoryType], heaps: Sequence[Heap], *, discrete: bool, for_host: bool, allowed: int = -1
) -> list[int]:
    """Return the memory types to try in turn, the best of each heap. `allowed` has a bit for each type.

    An integrated GPU's heaps are all the same RAM, and the one that it calls its own may be tiny. A discrete GPU keeps
    its blobs in its own memory: across the bus they would make a run many times slower, without a word.
    """

    def merit(index: int) -> tuple[int, ...]:
        flags, heap = types[index]
        local, visible, cached = flags & DEVICE_LOCAL, flags & HOST_VISIBLE, flags & HOST_CACHED
        if for_host:
            return cached, -local, -index
        if discrete:  # what the host can see there is a window on the bus, or on macOS a second copy
            return local, heaps[heap].size, -visible, cached, -index
        return local, heaps[heap].size, cached, -visible, -index

    def usable(index: int) -> bool:
        flags = types[index].flags
        return bool(allowed >> index & 1 and not flags & ~PLAIN_FLAGS and (flags & HOST_VISIBLE or not for_host))

    best_of_heap: dict[int, int] = {}
    for index in sorted(filter(usable, range(len(types))), key=merit, reverse=True):
        best_of_heap.setdefault(types[index].heap, index)
    ranked = list(best_of_heap.values())
    return ranked[:1] if discrete and not for_host else ranked
