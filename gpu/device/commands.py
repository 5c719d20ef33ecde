"""Command buffers, with barriers wherever the byte ranges call for them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ...core.tensor.spec import Array
from ..plan.schedule import Hazards, Touch
from .context import Context, Scope
from .driver import Handle, vk
from .memory import COLOR_RANGE, Image, Span
from .pipeline import Pipeline

COLOR_LAYERS = (1, 0, 0, 1)  # VkImageSubresourceLayers: the colour aspect, level 0, one layer
LARGEST_UPDATE = 65536  # the bytes that one vkCmdUpdateBuffer takes


def touch(place: Span | Image, writes: bool) -> Touch:
    if isinstance(place, Image):
        return place, 0, 1, writes
    return place.block, place.offset, place.offset + place.size, writes


class Commands:
    """Records command buffers, one after another, that live as long as `scope`."""

    def __init__(self, scope: Scope) -> None:
        self._context = scope.context
        self._pool = scope.create("CommandPool", queueFamilyIndex=scope.context.info.queue_family)
        self._hazards = Hazards()
        self._buffers: list[Handle] = []
        self._begun = 0  # how many of them are in use
        self._buffer: Handle = None
        self._first_group = vk.array("int32_t", 1)
        self._bound: Pipeline | None = None
        self._stages = vk.PIPELINE_STAGE_COMPUTE_SHADER_BIT | vk.PIPELINE_STAGE_TRANSFER_BIT
        self._writes = vk.ACCESS_SHADER_WRITE_BIT | vk.ACCESS_TRANSFER_WRITE_BIT
        reads = vk.ACCESS_SHADER_READ_BIT | vk.ACCESS_TRANSFER_READ_BIT | vk.ACCESS_UNIFORM_READ_BIT
        self._accesses = self._writes | reads
        self._barrier = vk.struct("MemoryBarrier", srcAccessMask=self._writes, dstAccessMask=self._accesses)
        to_any = self._accesses | vk.ACCESS_INDIRECT_COMMAND_READ_BIT
        self._opening_barrier = vk.struct("MemoryBarrier", srcAccessMask=self._writes, dstAccessMask=to_any)
        self._to_host = vk.struct("MemoryBarrier", srcAccessMask=self._writes, dstAccessMask=vk.ACCESS_HOST_READ_BIT)
        self._begin_info = vk.struct("CommandBufferBeginInfo")

    def reset(self) -> None:
        """Forget all that was recorded, and use the same command buffers again."""
        if self._begun:
            vk.ResetCommandPool(self._context.handle, self._pool, 0)
            self._begun = 0

    def begin(self) -> None:
        """Start a command buffer that comes after all that was submitted before it."""
        if self._begun == len(self._buffers):
            info = vk.struct("CommandBufferAllocateInfo", commandPool=self._pool, commandBufferCount=1)
            self._buffers.append(vk.output("VkCommandBuffer", vk.AllocateCommandBuffers, self._context.handle, info))
        self._buffer = self._buffers[self._begun]
        self._begun += 1
        vk.BeginCommandBuffer(self._buffer, self._begin_info)
        self._bound = None
        self._hazards.clear()
        # Grids are written only by earlier command buffers, so no other barrier has to cover them.
        stages = self._stages | vk.PIPELINE_STAGE_DRAW_INDIRECT_BIT
        self._memory_barrier(stages, stages, self._opening_barrier)

    def end(self) -> Handle:
        """Finish the command buffer so that the host sees what it wrote, and return it."""
        self._memory_barrier(self._stages, vk.PIPELINE_STAGE_HOST_BIT, self._to_host)
        vk.EndCommandBuffer(self._buffer)
        return self._buffer

    def barrier(self) -> None:
        self._hazards.clear()
        self._memory_barrier(self._stages, self._stages, self._barrier)

    def _memory_barrier(self, before: int, after: int, barrier: Handle) -> None:
        vk.CmdPipelineBarrier(self._buffer, before, after, 0, 1, barrier, 0, vk.NULL, 0, vk.NULL)

    def _order(self, touches: Sequence[Touch]) -> None:
        if self._hazards.needs_barrier(touches):
            self._memory_barrier(self._stages, self._stages, self._barrier)

    def dispatch(
        self, pipeline: Pipeline, descriptors: Handle, touches: Sequence[Touch], first_group: int, groups: int | Span
    ) -> None:
        """`groups` is their number, or a span that holds the grid when the command runs."""
        self._order(touches)
        buffer, compute = self._buffer, vk.PIPELINE_BIND_POINT_COMPUTE
        if pipeline is not self._bound:
            vk.CmdBindPipeline(buffer, compute, pipeline.handle)
            self._bound = pipeline
        vk.CmdBindDescriptorSets(buffer, compute, pipeline.layout, 0, 1, descriptors, 0, vk.NULL)
        self._first_group[0] = first_group
        vk.CmdPushConstants(buffer, pipeline.layout, vk.SHADER_STAGE_COMPUTE_BIT, 0, 4, self._first_group)
        if isinstance(groups, Span):
            vk.CmdDispatchIndirect(buffer, groups.block.buffer, groups.offset)
        else:
            vk.CmdDispatch(buffer, groups, 1, 1)

    def update(self, target: Span, data: Array) -> None:
        """Write a few bytes, which the command buffer carries within itself."""
        self._order([touch(target, True)])
        source = vk.ffi.from_buffer(data)
        for start in range(0, data.nbytes, LARGEST_UPDATE):
            size = min(LARGEST_UPDATE, data.nbytes - start)
            vk.CmdUpdateBuffer(self._buffer, target.block.buffer, target.offset + start, size, source + start)

    def copy(self, source: Span, target: Span) -> None:
        if source.size:
            self._order([touch(source, False), touch(target, True)])
            region = source.offset, target.offset, source.size
            vk.CmdCopyBuffer(self._buffer, source.block.buffer, target.block.buffer, 1, [region])

    def fill(self, target: Span | Image, word: int) -> None:
        """Set every 32 bits of a span, or every channel of an image, to these bits."""
        self._order([touch(target, True)])
        if isinstance(target, Image):
            color = vk.struct("ClearColorValue", uint32=[word] * 4)
            vk.CmdClearColorImage(self._buffer, target.handle, vk.IMAGE_LAYOUT_GENERAL, color, 1, [COLOR_RANGE])
        elif target.size:
            vk.CmdFillBuffer(self._buffer, target.block.buffer, target.offset, target.size, word)

    def prepare(self, image: Image) -> None:
        """Bring an image to the general layout, in which it rests, and lose what it holds."""
        self._change_layout(image, vk.IMAGE_LAYOUT_UNDEFINED, vk.IMAGE_LAYOUT_GENERAL)

    def _change_layout(self, image: Image, old: int, new: int) -> None:
        barrier = vk.struct(
            "ImageMemoryBarrier",
            srcAccessMask=self._writes,
            dstAccessMask=self._accesses,
            oldLayout=old,
            newLayout=new,
            image=image.handle,
            subresourceRange=COLOR_RANGE,
        )
        vk.CmdPipelineBarrier(self._buffer, self._stages, self._stages, 0, 0, vk.NULL, 0, vk.NULL, 1, barrier)

    @contextmanager
    def _in_layout(self, image: Image, layout: int) -> Iterator[int]:
        self._change_layout(image, vk.IMAGE_LAYOUT_GENERAL, layout)
        yield layout
        self._change_layout(image, layout, vk.IMAGE_LAYOUT_GENERAL)

    def copy_to_image(self, source: Span, image: Image, first_row: int = 0) -> None:
        self._order([touch(source, False), touch(image, True)])
        regions = _image_regions(source, image, first_row)
        with self._in_layout(image, vk.IMAGE_LAYOUT_TRANSFER_DST_OPTIMAL) as layout:
            vk.CmdCopyBufferToImage(self._buffer, source.block.buffer, image.handle, layout, len(regions), regions)

    def copy_from_image(self, image: Image, target: Span) -> None:
        self._order([touch(image, False), touch(target, True)])
        regions = _image_regions(target, image, 0)
        with self._in_layout(image, vk.IMAGE_LAYOUT_TRANSFER_SRC_OPTIMAL) as layout:
            vk.CmdCopyImageToBuffer(self._buffer, image.handle, layout, target.block.buffer, len(regions), regions)

    def reset_queries(self, pool: Handle, count: int) -> None:
        vk.CmdResetQueryPool(self._buffer, pool, 0, count)

    def timestamp(self, pool: Handle, query: int) -> None:
        """Note the time at which all earlier commands have ended, and hold back the later ones."""
        self.barrier()
        vk.CmdWriteTimestamp(self._buffer, vk.PIPELINE_STAGE_BOTTOM_OF_PIPE_BIT, pool, query)


def _image_regions(span: Span, image: Image, first_row: int) -> list[tuple[object, ...]]:
    """Return the VkBufferImageCopy of the span's whole rows, and that of what is left."""
    rows, rest = divmod(span.size // image.format.quad_bytes, image.width)
    rest_offset = span.offset + rows * image.width * image.format.quad_bytes
    parts = (span.offset, first_row, image.width, rows), (rest_offset, first_row + rows, rest, 1)
    return [(offset, 0, 0, COLOR_LAYERS, (0, row, 0), (w, h, 1)) for offset, row, w, h in parts if w and h]


@contextmanager
def run_once(context: Context) -> Iterator[Commands]:
    """Record commands, and then submit them and wait."""
    with Scope(context) as scope:
        commands = Commands(scope)
        commands.begin()
        yield commands
        context.execute([commands.end()], scope.create("Fence"))
