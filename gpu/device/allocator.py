"""Allocators that cut buffers and images from large blocks of device memory."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...core.arguments import checked_methods, require
from ...core.errors import DeviceError, OutOfMemoryError, UsageError
from ...core.stored import as_call, kind_of
from ..plan.memory_plan import aligned
from ..plan.program import Format
from .context import Context, Device, Scope, require_device
from .driver import vk
from .heaps import HOST_COHERENT
from .memory import ALIGNMENT, COLOR_RANGE, Block, Image, Span, create_buffer, create_image, vk_format

LARGEST_SHARED_BLOCK = 256 << 20
_FORMAT_BY_NUMBER_SIZE = {4: Format.FP32, 2: Format.FP16, 1: Format.INT8}


@dataclass(eq=False)
class VkBufferMemory:
    """What fastMalloc(size) gives."""

    offset: int
    capacity: int
    _scope: Scope = field(repr=False)
    refcount: int = 0


@dataclass(eq=False)
class VkImageMemory:
    """What fastMalloc(w, h, c, elemsize, elempack) gives."""

    width: int
    height: int
    depth: int
    _scope: Scope = field(repr=False)
    refcount: int = 0


@checked_methods
class VkAllocator:
    """Device memory, in blocks that go back to the driver when they are empty. Threads may share an allocator."""

    for_host = False

    def __init__(self, vkdev: Device, preferred_block_size: int = 64 << 10) -> None:
        require_device(vkdev)
        require("preferred_block_size", preferred_block_size, int)
        self.vkdev = vkdev
        self._block_size = int(preferred_block_size)
        self._blocks: list[Block] = []
        self._lock = threading.Lock()
        with vkdev.context() as context, Scope(context) as scope:
            self._buffer_types = self._ranked_types(create_buffer(scope, ALIGNMENT)[1].memoryTypeBits)
            image_types = self._ranked_types(create_image(scope, Format.FP32, 1, 1)[1].memoryTypeBits)
        # The rest only reports, on the memory that is tried first.
        self.buffer_memory_type_index, self.image_memory_type_index = self._buffer_types[0], image_types[0]
        self.maps_buffers = self.mappable = self._maps(context, self.buffer_memory_type_index)
        self.coherent = bool(context.info.memory_types[self.buffer_memory_type_index].flags & HOST_COHERENT)

    def _ranked_types(self, allowed: int) -> list[int]:
        info = self.vkdev.info()
        if not (ranked := info.ranked_memory_types(self.for_host, allowed)):
            raise DeviceError(f"{info.device_name()} has no usable memory type")
        return ranked

    def _maps(self, context: Context, memory_type: int) -> bool:
        reads_fast = context.info.memory_types[memory_type].host_reads_fast
        return self.for_host or (reads_fast and not context.switches.staging)

    @property
    def used_bytes(self) -> int:
        """The bytes that are handed out now."""
        return sum(block.used for block in list(self._blocks) if not block.context.closed)

    def buffer(self, scope: Scope, size: int, upcoming: int = 0) -> Span:
        """Allocate for the life of `scope`. A new block is made to hold `upcoming` bytes in all."""
        block, offset = self._take(scope, size, ALIGNMENT, self._buffer_types, False, upcoming)
        return Span(block, offset, size)

    def image(self, scope: Scope, format: Format, width: int, height: int, depth: int = 1) -> Image:
        """Allocate for the life of `scope`. The layout is undefined."""
        handle, needs = create_image(scope, format, width, height, depth)
        memory_types = self._ranked_types(needs.memoryTypeBits)
        block, offset = self._take(scope, needs.size, max(ALIGNMENT, needs.alignment), memory_types, True, 0)
        vk.BindImageMemory(scope.context.handle, handle, block.memory, offset)
        view = scope.create(
            "ImageView",
            image=handle,
            viewType=vk.IMAGE_VIEW_TYPE_2D if depth == 1 else vk.IMAGE_VIEW_TYPE_3D,
            format=vk_format(format),
            subresourceRange=COLOR_RANGE,
        )
        return Image(handle, view, format, width, height, depth)

    def _take(
        self, scope: Scope, size: int, alignment: int, memory_types: list[int], images: bool, upcoming: int
    ) -> tuple[Block, int]:
        context = scope.context
        size = aligned(max(size, 1), ALIGNMENT)
        with self._lock:
            self._blocks = [block for block in self._blocks if not block.context.closed]
            for block in reversed(self._blocks):
                suits = (
                    block.context is context and block.memory_type in memory_types and (block.buffer is None) == images
                )
                if suits and (offset := block.take(size, alignment)) is not None:
                    break
            else:
                # Blocks grow with the total, as a driver may allow no more than 4096 allocations.
                wish = max(self._block_size, upcoming, sum(block.size for block in self._blocks) // 16)
                wish = min(wish, LARGEST_SHARED_BLOCK, context.capabilities.max_allocation)
                block = self._new_block(context, max(size, wish - wish % ALIGNMENT), memory_types, images)
                block.take(size, alignment)
                offset = 0
                self._blocks.append(block)
            scope.on_close(partial(self._give_back, block, offset, size))
        return block, offset

    def _new_block(self, context: Context, size: int, memory_types: list[int], images: bool) -> Block:
        """Allocate from the first heap that grants it. Past its budget a heap may, but then the system pages it out."""

        def allocate(memory_type: int) -> Block:
            mapped = not images and self._maps(context, memory_type)
            return Block(context, size, memory_type, images=images, mapped=mapped)

        def is_full(memory_type: int) -> bool:
            return context.available_bytes(context.info.memory_types[memory_type].heap) < size

        *preferred, last = sorted(memory_types, key=is_full) if len(memory_types) > 1 else memory_types
        for memory_type in preferred:
            with suppress(OutOfMemoryError):
                return allocate(memory_type)
        return allocate(last)

    def _give_back(self, block: Block, offset: int, size: int) -> None:
        with self._lock:
            block.give_back(offset, size)
            if not block.used and block in self._blocks:
                self._blocks.remove(block)
                block.scope.close()

    def fastMalloc(self, *size: int) -> VkBufferMemory | VkImageMemory | None:
        """Allocate a buffer of (size) bytes, or an image of (w, h, c, elemsize, elempack)."""
        require("size", size, Sequence[int])
        if len(size) not in (1, 5) or min(size) < 1:
            raise UsageError(f"fastMalloc takes a positive (size) or (w, h, c, elemsize, elempack), not {size}")
        with self.vkdev.context() as context:
            scope = Scope(context)
            if len(size) == 5:
                return self._malloc_image(scope, *map(int, size))
            span = self.buffer(scope, int(size[0]))
            return VkBufferMemory(span.offset, aligned(span.size, ALIGNMENT), scope)

    def _malloc_image(self, scope: Scope, w: int, h: int, c: int, elemsize: int, elempack: int) -> VkImageMemory | None:
        format = _FORMAT_BY_NUMBER_SIZE.get(elemsize // elempack)
        if format is None:
            raise UsageError(f"no image format has elemsize {elemsize} and elempack {elempack}")
        width = w * -(-elempack // 4)
        context = scope.context
        limit = context.capabilities.max_image_size if c == 1 else context.info.max_volume_size
        if max(width, h, c) > limit:
            raise UsageError(f"an image of {width}x{h}x{c} is past this device's limit of {limit} a side")
        self.image(scope, format, width, h, c)
        return VkImageMemory(width, h, c, scope)

    def fastFree(self, memory: VkBufferMemory | VkImageMemory | None) -> None:
        require("memory", memory, VkBufferMemory | VkImageMemory | None, like=AttributeError)
        if memory is not None:
            memory._scope.close()

    def clear(self) -> None:
        """Free now what the garbage collector has given up. Empty blocks are never kept."""
        with self.vkdev.context() as context:
            context.collect()

    def __reduce__(self) -> tuple[Any, ...]:
        return as_call(kind_of(type(self)), self.vkdev, self._block_size)


class VkBlobAllocator(VkAllocator):
    """Device-local memory for blobs."""


class VkWeightAllocator(VkAllocator):
    """Device-local memory for weights, kept apart from the short-lived blobs."""


@checked_methods
class VkStagingAllocator(VkAllocator):
    """Mapped, host-cached memory for the way to and from the device."""

    for_host = True

    def set_size_compare_ratio(self, ratio: float) -> None:
        """Accept ncnn's setting. Blocks are cut to size here, so there is no near fit to tune."""
        if not 0 <= ratio <= 1:
            raise UsageError(f"ratio must be between 0 and 1, not {ratio}")


class VkWeightStagingAllocator(VkStagingAllocator):
    """Mapped memory for uploads. As in ncnn, it gives no images."""

    def _malloc_image(self, scope: Scope, w: int, h: int, c: int, elemsize: int, elempack: int) -> None:
        return None
