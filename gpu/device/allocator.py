"""Allocators that cut buffers and images from large blocks of device memory."""

import threading
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from ...core.errors import DeviceError, UsageError
from ...core.stored import as_call, kind_of
from ..plan.memory_plan import aligned
from ..plan.program import Format
from .context import Scope
from .driver import vk
from .memory import ALIGNMENT, COLOR_RANGE, Block, Image, Span, create_buffer, create_image, vk_format

if TYPE_CHECKING:
    from .device import VulkanDevice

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


class VkAllocator:
    """Device memory, in blocks that go back to the driver when they are empty. Threads may share an allocator."""

    for_host = False

    def __init__(self, vkdev: "VulkanDevice", preferred_block_size: int = 64 << 10) -> None:
        if not hasattr(vkdev, "context"):
            raise UsageError(f"an allocator takes a VulkanDevice, not {type(vkdev).__name__}")
        self.vkdev = vkdev
        self._block_size = preferred_block_size
        self._blocks: list[Block] = []
        self._lock = threading.Lock()
        with vkdev.context() as context, Scope(context) as scope:
            self.buffer_memory_type_index = self._choose_type(create_buffer(scope, ALIGNMENT)[1].memoryTypeBits)
            self.image_memory_type_index = self._choose_type(create_image(scope, Format.FP32, 1, 1)[1].memoryTypeBits)
        flags = context.info.memory_types[self.buffer_memory_type_index].flags
        cached = vk.MEMORY_PROPERTY_HOST_VISIBLE_BIT | vk.MEMORY_PROPERTY_HOST_CACHED_BIT
        self.maps_buffers = self.for_host or (flags & cached == cached and not context.switches.staging)
        # These two only report.
        self.mappable = self.maps_buffers
        self.coherent = bool(flags & vk.MEMORY_PROPERTY_HOST_COHERENT_BIT)

    def _choose_type(self, allowed: int) -> int:
        info = self.vkdev.info()

        def merit(index: int) -> tuple[int, ...]:
            flags, heap = info.memory_types[index]
            local = flags & vk.MEMORY_PROPERTY_DEVICE_LOCAL_BIT
            visible = flags & vk.MEMORY_PROPERTY_HOST_VISIBLE_BIT
            cached = flags & vk.MEMORY_PROPERTY_HOST_CACHED_BIT  # uncached memory is very slow to read
            if self.for_host:
                return visible, cached, -local, -index
            return local, info.heaps[heap].size, cached, -visible, -index

        # Types with higher flags are lazy, protected or uncached on the device.
        plain = [index for index, kind in enumerate(info.memory_types) if kind.flags < 16 and allowed >> index & 1]
        if not plain:
            raise DeviceError(f"{info.device_name()} has no usable memory type")
        return max(plain, key=merit)

    @property
    def used_bytes(self) -> int:
        """The bytes that are handed out now."""
        return sum(block.used for block in list(self._blocks) if not block.context.closed)

    def buffer(self, scope: Scope, size: int, upcoming: int = 0) -> Span:
        """Allocate for the life of `scope`. A new block is made to hold `upcoming` bytes in all."""
        block, offset = self._take(scope, size, ALIGNMENT, self.buffer_memory_type_index, False, upcoming)
        return Span(block, offset, size)

    def image(self, scope: Scope, format: Format, width: int, height: int, depth: int = 1) -> Image:
        """Allocate for the life of `scope`. The layout is undefined."""
        handle, needs = create_image(scope, format, width, height, depth)
        memory_type = self._choose_type(needs.memoryTypeBits)
        block, offset = self._take(scope, needs.size, max(ALIGNMENT, needs.alignment), memory_type, True, 0)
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
        self, scope: Scope, size: int, alignment: int, memory_type: int, images: bool, upcoming: int
    ) -> tuple[Block, int]:
        context = scope.context
        size = aligned(max(size, 1), ALIGNMENT)
        with self._lock:
            self._blocks = [block for block in self._blocks if not block.context.closed]
            for block in reversed(self._blocks):
                suits = (block.context, block.memory_type, block.buffer is None) == (context, memory_type, images)
                if suits and (offset := block.take(size, alignment)) is not None:
                    break
            else:
                # Blocks grow with the total, as a driver may allow no more than 4096 allocations.
                wish = max(self._block_size, upcoming, sum(block.size for block in self._blocks) // 16)
                wish = min(wish, LARGEST_SHARED_BLOCK, context.capabilities.max_allocation)
                mapped = self.maps_buffers and not images
                block = Block(context, max(size, wish - wish % ALIGNMENT), memory_type, images=images, mapped=mapped)
                block.take(size, alignment)
                offset = 0
                self._blocks.append(block)
            scope.on_close(partial(self._give_back, block, offset, size))
        return block, offset

    def _give_back(self, block: Block, offset: int, size: int) -> None:
        with self._lock:
            block.give_back(offset, size)
            if not block.used and block in self._blocks:
                self._blocks.remove(block)
                block.scope.close()

    def fastMalloc(self, *size: int) -> VkBufferMemory | VkImageMemory | None:
        """Allocate a buffer of (size) bytes, or an image of (w, h, c, elemsize, elempack)."""
        if len(size) not in (1, 5) or min(size) < 1:
            raise UsageError(f"fastMalloc takes a positive (size) or (w, h, c, elemsize, elempack), not {size}")
        with self.vkdev.context() as context:
            scope = Scope(context)
            if len(size) == 5:
                return self._malloc_image(scope, *size)
            span = self.buffer(scope, size[0])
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


class VkStagingAllocator(VkAllocator):
    """Mapped, host-cached memory for the way to and from the device."""

    for_host = True

    def set_size_compare_ratio(self, ratio: float) -> None:
        """Accept ncnn's setting. Blocks are cut to size here, so there is no near fit to tune."""
        if not 0 <= ratio <= 1:
            raise UsageError(f"the size compare ratio must be between 0 and 1, not {ratio}")


class VkWeightStagingAllocator(VkStagingAllocator):
    """Mapped memory for uploads. As in ncnn, it gives no images."""

    def _malloc_image(self, scope: Scope, w: int, h: int, c: int, elemsize: int, elempack: int) -> None:
        return None
