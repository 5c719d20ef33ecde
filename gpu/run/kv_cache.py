"""KV caches in device memory. Kernels append to them; this module finds them room."""

import threading
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.backend import Value
from ...core.errors import DeviceError
from ...core.tensor.cache import CacheBuffer, KVCache, capacity_for, distinct_heads
from ...core.tensor.spec import Array, Spec
from ..device import transfer
from ..device.allocator import VkAllocator
from ..device.commands import run_once
from ..device.context import Context, Scope
from ..device.memory import ALIGNMENT, Span
from ..plan.cache_layout import CacheLayout
from ..plan.memory_plan import aligned
from ..plan.packing import encode, pad_to
from ..plan.program import Format

# Memory whose caches are gone serves the next sequence or beam, which then needs no new recording either.
MOST_SPARE_SETS = 4
MOST_SPARE_BYTES = 256 << 20

Request = tuple[Value, Spec, CacheLayout]  # the past, and the cache that continues it


class _Memory(NamedTuple):
    span: Span
    allocator: VkAllocator
    scope: Scope  # frees the span when it is garbage


class _Shelf:
    """Spare memory of one size, for one of a program's caches."""

    def __init__(self, kind: tuple[Context, VkAllocator, int], most: int) -> None:
        self.kind = kind
        self.spare: deque[_Memory] = deque(maxlen=most)


class DeviceBuffer(CacheBuffer):
    def __init__(self, memory: _Memory, shelf: _Shelf, capacity: int, layout: CacheLayout) -> None:
        super().__init__(capacity, layout.repeats)
        self.span = memory.span
        self.layout = layout
        self.context = memory.scope.context
        self._memory = memory
        self._shelf = weakref.ref(shelf)

    def __del__(self) -> None:
        if shelf := self._shelf():
            shelf.spare.append(self._memory)

    def start_of(self, spec: Spec) -> Span:
        """Return the bytes that hold a cache of this spec."""
        position_bytes = self.layout.position_quads(spec.batched) * self.layout.format.quad_bytes
        return self.span.part(0, spec.shape[1] * position_bytes)

    def read(self, spec: Spec) -> Array:
        if self.context.closed:
            raise DeviceError("this KV cache went with its device, which was lost or destroyed; decode from the start")
        with self.context:
            data = transfer.read(self.start_of(spec), self._memory.allocator.vkdev.staging_allocator)
        positions = _decoded(data, self.layout.format).reshape(-1, *self.layout.position_shape(spec.batched))
        return positions.transpose(1, 2, 0, 3)[..., : spec.shape[2]]

    def write(self, numbers: Array, spec: Spec) -> None:
        """Fill the first positions from (batch or 1, distinct heads, length, features)."""
        numbers = np.broadcast_to(numbers, (spec.batch, *numbers.shape[1:])).transpose(2, 0, 1, 3)
        with np.errstate(over="ignore"):
            data = transfer.as_bytes(encode(pad_to(numbers, -1, 4), self.layout.format))
        transfer.write(self.span.part(0, data.size), data, self._memory.allocator.vkdev.staging_allocator)


class CachePool:
    """Gives the caches of a Net their memory, from any number of threads."""

    def __init__(self) -> None:
        self._shelves: dict[int, _Shelf] = {}
        self._lock = threading.Lock()

    def extended(
        self, context: Context, allocator: VkAllocator, requests: Sequence[Request], hint: int
    ) -> list[KVCache]:
        """Return caches that begin with their pasts. The run must write their other positions."""
        in_place = [
            past.continued(spec, layout.repeats)
            if isinstance(past, KVCache) and _lies_as(past, context, layout)
            else None
            for past, spec, layout in requests
        ]
        moving = {slot: requests[slot] for slot, cache in enumerate(in_place) if cache is None}
        moved = self._moved(context, allocator, moving, hint) if moving else {}
        return [cache or moved[slot] for slot, cache in enumerate(in_place)]

    def clear(self) -> None:
        """Free the spare memory. Caches that are in use stay valid."""
        self._shelves = {}

    def _moved(
        self, context: Context, allocator: VkAllocator, requests: Mapping[int, Request], hint: int
    ) -> dict[int, KVCache]:
        """Copy each past into a buffer of its own."""
        caches, copies = {}, []
        for slot, buffer in self._buffers(context, allocator, requests, hint).items():
            past, spec, layout = requests[slot]
            caches[slot] = buffer.start(spec)
            if isinstance(past, KVCache) and _lies_as(past, context, layout) and past.spec.batch == spec.batch:
                copies.append((buffer_of(past).start_of(past.spec), buffer.span))
            elif 0 not in (past.shape if isinstance(past, np.ndarray) else past.spec.shape):
                buffer.write(distinct_heads(past, spec, layout.repeats), spec)
        if copies:
            with run_once(context) as commands:
                for source, target in copies:
                    commands.copy(source, target.part(0, source.size))
        return caches

    def _buffers(
        self, context: Context, allocator: VkAllocator, requests: Mapping[int, Request], hint: int
    ) -> dict[int, DeviceBuffer]:
        rooms = {slot: _room(context, spec, layout, hint) for slot, (_, spec, layout) in requests.items()}
        upcoming = sum(aligned(size, ALIGNMENT) for _, size in rooms.values())
        most_spare, buffers = min(MOST_SPARE_SETS, MOST_SPARE_BYTES // upcoming), {}
        with self._lock:  # so that the buffers of one sequence stay together, and its recording serves again
            for slot, (capacity, size) in rooms.items():
                shelf = self._shelves.get(slot)
                if shelf is None or shelf.kind != (context, allocator, size):
                    shelf = self._shelves[slot] = _Shelf((context, allocator, size), most_spare)
                if shelf.spare:
                    memory = shelf.spare.pop()
                else:
                    scope = Scope(context)
                    memory = _Memory(allocator.buffer(scope, size, upcoming), allocator, scope)
                upcoming -= aligned(size, ALIGNMENT)
                buffers[slot] = DeviceBuffer(memory, shelf, capacity, requests[slot][2])
        return buffers


def buffer_of(cache: KVCache) -> DeviceBuffer:
    assert isinstance(cache.buffer, DeviceBuffer)
    return cache.buffer


def _lies_as(cache: KVCache, context: Context, layout: CacheLayout) -> bool:
    buffer = cache.buffer
    return isinstance(buffer, DeviceBuffer) and buffer.context is context and buffer.layout == layout


def _room(context: Context, spec: Spec, layout: CacheLayout, hint: int) -> tuple[int, int]:
    """Return the positions and the bytes to allocate."""
    length, position_bytes = spec.shape[1], layout.position_quads(spec.batched) * layout.format.quad_bytes
    capacity = max(length, min(capacity_for(length, hint), context.capabilities.max_allocation // position_bytes))
    return capacity, capacity * position_bytes


def _decoded(data: Array, format: Format) -> Array:
    if format is Format.BF16:
        return (data.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    return data.view(np.float32 if format is Format.FP32 else np.float16).astype(np.float32, copy=False)
