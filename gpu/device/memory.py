"""Blocks of device memory, and the buffers and images that are cut from them."""

from bisect import bisect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.errors import OutOfMemoryError
from ...core.tensor.spec import Array
from ..plan.memory_plan import aligned
from ..plan.program import Format
from .context import Context, Scope
from .driver import Handle, vk

# Serves every kind of descriptor and nonCoherentAtomSize on every device.
ALIGNMENT = 256
COLOR_RANGE = (1, 0, 1, 0, 1)  # VkImageSubresourceRange: the colour aspect, one level, one layer


def vk_format(format: Format) -> int:
    return getattr(vk, f"FORMAT_{format.vk_format}")


def megabytes(size: int) -> str:
    return f"{size / (1 << 20):,.1f} MiB"


def create_buffer(scope: Scope, size: int) -> tuple[Handle, Handle]:
    """Return a buffer that serves every purpose, and its memory requirements."""
    usage = (
        vk.BUFFER_USAGE_TRANSFER_SRC_BIT
        | vk.BUFFER_USAGE_TRANSFER_DST_BIT
        | vk.BUFFER_USAGE_UNIFORM_BUFFER_BIT
        | vk.BUFFER_USAGE_STORAGE_BUFFER_BIT
        | vk.BUFFER_USAGE_INDIRECT_BUFFER_BIT
        | vk.BUFFER_USAGE_UNIFORM_TEXEL_BUFFER_BIT
        | vk.BUFFER_USAGE_STORAGE_TEXEL_BUFFER_BIT
    )
    buffer = scope.create("Buffer", size=size, usage=usage)
    return buffer, vk.query("MemoryRequirements", vk.GetBufferMemoryRequirements, scope.context.handle, buffer)


def create_image(scope: Scope, format: Format, width: int, height: int, depth: int = 1) -> tuple[Handle, Handle]:
    """Return a storage image and its memory requirements."""
    image = scope.create(
        "Image",
        imageType=vk.IMAGE_TYPE_2D if depth == 1 else vk.IMAGE_TYPE_3D,
        format=vk_format(format),
        extent=(width, height, depth),
        mipLevels=1,
        arrayLayers=1,
        samples=vk.SAMPLE_COUNT_1_BIT,
        tiling=vk.IMAGE_TILING_OPTIMAL,
        usage=vk.IMAGE_USAGE_STORAGE_BIT | vk.IMAGE_USAGE_TRANSFER_SRC_BIT | vk.IMAGE_USAGE_TRANSFER_DST_BIT,
    )
    return image, vk.query("MemoryRequirements", vk.GetImageMemoryRequirements, scope.context.handle, image)


class Block:
    """One Vulkan allocation. It holds either images, or one buffer that spans it."""

    def __init__(self, context: Context, size: int, memory_type: int, *, images: bool, mapped: bool) -> None:
        self.context = context
        self.size = size
        self.memory_type = memory_type
        self.buffer: Handle = None
        self.host: Array | None = None  # only to be touched inside `with context:`
        flags, heap = context.info.memory_types[memory_type]
        self.coherent = bool(flags & vk.MEMORY_PROPERTY_HOST_COHERENT_BIT) and not context.switches.staging
        self.scope = Scope(context)
        self._gaps = [(0, size)]  # sorted (start, end)
        available = context.available_bytes(heap)
        try:
            if size > context.capabilities.max_allocation:
                raise OutOfMemoryError(f"one allocation holds at most {megabytes(context.capabilities.max_allocation)}")
            if size > available and context.traits.overcommits_memory:
                raise OutOfMemoryError("the heap is full")
            self._allocate(images, mapped)
        except OutOfMemoryError as error:
            self.scope.close()
            raise OutOfMemoryError(
                f"an allocation of {megabytes(size)} failed with {megabytes(available)} available ({error})"
            ) from None
        token, sizes = object(), context.block_bytes
        sizes[token] = heap, size
        self.scope.on_close(lambda: sizes.pop(token))

    def _allocate(self, images: bool, mapped: bool) -> None:
        device, size = self.context.handle, self.size
        if not images:
            # lavapipe compiles a kernel anew for a texel buffer in a VkBuffer whose size is a power of two.
            is_round = size.bit_count() == 1 and size < self.context.capabilities.max_allocation
            padding = ALIGNMENT if is_round and self.context.traits.recompiles_for_round_sizes else 0
            self.buffer, requirements = create_buffer(self.scope, size + padding)
            size = requirements.size
        info = vk.struct("MemoryAllocateInfo", allocationSize=size, memoryTypeIndex=self.memory_type)
        memory = vk.output("VkDeviceMemory", vk.AllocateMemory, device, info, vk.NULL)
        self.memory = self.scope.adopt("DeviceMemory", memory)
        if not images:
            vk.BindBufferMemory(device, self.buffer, memory, 0)
        if mapped:
            address = vk.output("void*", vk.MapMemory, device, memory, 0, self.size, 0)
            # lavapipe passes on what mmap gave it, and calls that a success.
            if int(vk.ffi.cast("intptr_t", address)) in (0, -1):
                raise OutOfMemoryError("the driver could not map it; some builds of Mesa need XDG_RUNTIME_DIR set")
            self.host = np.frombuffer(vk.ffi.buffer(address, self.size), np.uint8)

    @property
    def used(self) -> int:
        return self.size - sum(end - start for start, end in self._gaps)

    def take(self, size: int, alignment: int) -> int | None:
        """Return the offset of the first gap that is large enough."""
        for index, (start, end) in enumerate(self._gaps):
            offset = aligned(start, alignment)
            if offset + size <= end:
                self._gaps[index : index + 1] = [(a, b) for a, b in ((start, offset), (offset + size, end)) if a < b]
                return offset
        return None

    def give_back(self, offset: int, size: int) -> None:
        start, end = offset, offset + size
        first = last = bisect(self._gaps, (start, end))
        if first and self._gaps[first - 1][1] == start:
            first -= 1
            start = self._gaps[first][0]
        if last < len(self._gaps) and self._gaps[last][0] == end:
            end = self._gaps[last][1]
            last += 1
        self._gaps[first:last] = [(start, end)]


class Span(NamedTuple):
    """Bytes of a block's buffer."""

    block: Block
    offset: int
    size: int

    def part(self, offset: int, size: int) -> "Span":
        return Span(self.block, self.offset + offset, size)

    @property
    def mapped(self) -> bool:
        return self.block.host is not None

    @property
    def host(self) -> Array:
        assert self.block.host is not None
        return self.block.host[self.offset : self.offset + self.size]

    def flush(self) -> None:
        """Show the device what the host wrote."""
        if not self.block.coherent and self.size:
            vk.FlushMappedMemoryRanges(self.block.context.handle, 1, self._atoms())

    def invalidate(self) -> None:
        """Show the host what the device wrote."""
        if not self.block.coherent and self.size:
            vk.InvalidateMappedMemoryRanges(self.block.context.handle, 1, self._atoms())

    def _atoms(self) -> Handle:
        start = self.offset - self.offset % ALIGNMENT
        size = aligned(self.offset + self.size, ALIGNMENT) - start
        return vk.struct("MappedMemoryRange", memory=self.block.memory, offset=start, size=size)


@dataclass(eq=False)
class Image:
    handle: Handle
    view: Handle
    format: Format
    width: int
    height: int
    depth: int = 1

    @property
    def nbytes(self) -> int:
        return self.width * self.height * self.depth * self.format.quad_bytes
