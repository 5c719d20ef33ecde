"""A Program on a device: recorded once, and replayed for every run."""

from collections.abc import Collection, Mapping
from math import prod
from typing import NamedTuple

import numpy as np

from ...core.tensor.spec import Array
from ..device import transfer
from ..device.allocator import VkAllocator
from ..device.commands import Commands, run_once, touch
from ..device.context import Context, Scope
from ..device.descriptors import Resource, create_sets
from ..device.driver import DeviceLostError, Handle, vk
from ..device.memory import ALIGNMENT, Image, Span, vk_format
from ..device.pipeline import PipelineCache
from ..plan.memory_plan import FLAG_COPIES, MemoryPlan, aligned, plan_memory, viewed_bytes
from ..plan.program import Access, Binding, Dispatch, Program, Storage, View
from ..plan.schedule import Touch, cut_submissions
from .checks import GUARD_BYTES, MemoryChecks
from .weights import WeightStore

RECEIPT_WORD = 0xD0D0CAFE


class Resources(NamedTuple):
    """Where an Executable gets its memory and its pipelines."""

    blobs: VkAllocator
    staging: VkAllocator
    weights: WeightStore
    pipelines: PipelineCache


class Outcome(NamedTuple):
    outputs: dict[int, Array]  # fp32 copies of the outputs that go to the host
    flags: Array  # Program.flag_count numbers
    seconds: Array  # when timed: the GPU's clock before the first dispatch, and after each


class _Submission(NamedTuple):
    commands: Handle
    dispatches: range


def staging_bytes(program: Program) -> int:
    """Return the host memory that inputs and outputs pass through, on a device that the host cannot reach."""
    outputs = {view.storage for view in program.outputs.values()}
    return sum(view.storage.nbytes for view in program.inputs.values()) + sum(each.nbytes for each in outputs)


class Executable:
    """Build it and run it inside `with context:`, from one thread at a time.

    The inputs and outputs in `on_device` come from and go to spans of device memory. The others are host arrays.
    """

    def __init__(
        self,
        context: Context,
        program: Program,
        resources: Resources,
        on_device: Collection[int] = (),
        timed: bool = False,
    ) -> None:
        self.context = context
        self.program = program
        self.layers_in_flight: tuple[int, ...] = ()  # when the device was lost
        self._guard_bytes = GUARD_BYTES if context.switches.guards else 0
        self._scope = Scope(context)
        try:
            pipelines = resources.pipelines.get(context, (dispatch.shader for dispatch in program.dispatches))
            self.pipelines = [pipelines[dispatch.shader] for dispatch in program.dispatches]
            memory = plan_memory(program, context.capabilities, self._guard_bytes)
            self.nbytes = memory.nbytes
            self._allocate(memory, resources)
            self._allocate_transfers(resources.staging, on_device)
            self._checks = None
            if context.switches.poison or context.switches.guards:
                self._checks = MemoryChecks(self._scope, program, memory.lives, self._places, resources.staging)
            self._queries = None
            if timed:
                count = len(program.dispatches) + 1
                self._queries = self._scope.create("QueryPool", queryType=vk.QUERY_TYPE_TIMESTAMP, queryCount=count)
            self._submissions = self._record(memory, resources.staging)
            self._fence = self._scope.create("Fence")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._scope.close()
        self.pipelines = []

    def _allocate(self, memory: MemoryPlan, resources: Resources) -> None:
        scope, allocator = self._scope, resources.blobs
        self._places = resources.weights.acquire(scope, memory.constants, resources.staging)
        buffer_sizes = [*memory.arenas, memory.sizes_bytes, FLAG_COPIES * memory.flag_stride]
        upcoming = sum(aligned(max(size, 1), ALIGNMENT) for size in buffer_sizes)
        spans = []
        for size in buffer_sizes:
            spans.append(allocator.buffer(scope, size, upcoming))
            upcoming -= aligned(max(size, 1), ALIGNMENT)
        *arenas, self._sizes, self._flags = spans
        self._images = [allocator.image(scope, *shape) for shape in memory.images]
        for storage, (arena, offset) in memory.places.items():
            self._places[storage] = arenas[arena].part(offset, storage.nbytes)
        self._places.update((storage, self._images[index]) for storage, index in memory.image_of.items())

        sizes = bytearray(memory.sizes_bytes)
        for content, offset in memory.sizes_offsets.items():
            sizes[offset : offset + len(content)] = content
        if sizes:
            transfer.write(self._sizes, np.frombuffer(sizes, np.uint8), resources.staging)

    def _allocate_transfers(self, staging: VkAllocator, on_device: Collection[int]) -> None:
        """Give each span that the host writes or reads a twin in mapped memory, unless it is mapped itself."""

        def twins(spans: list[Span]) -> dict[Span, Span]:
            return {
                span: span if span.mapped else staging.buffer(self._scope, span.size) for span in dict.fromkeys(spans)
            }

        def on_host(views: Mapping[int, View]) -> list[Span]:
            return [self._span(view.storage) for blob, view in views.items() if blob not in on_device]

        self._uploads = twins(on_host(self.program.inputs))
        self._downloads = twins(on_host(self.program.outputs) + [self._flags] * bool(self._flags.size))

    def _span(self, storage: Storage) -> Span:
        span = self._places[storage]
        assert isinstance(span, Span), "inputs and outputs are buffers"
        return span

    def _resource(self, binding: Binding, touches: list[Touch]) -> Resource:
        storage = binding.storage
        place = self._places[storage]
        if isinstance(place, Span) and binding.quads != storage.quads:
            quad_bytes = storage.format.quad_bytes
            place = place.part(binding.first_quad * quad_bytes, binding.quads * quad_bytes)
        if isinstance(place, Span) and binding.first_quad + binding.quads == storage.quads:
            place = place.part(0, place.size + self._overhang(binding))
        if not storage.constant:
            touches.append(touch(place, binding.writes))
        if isinstance(place, Image) or binding.access is Access.BUFFER:
            return place
        return place, vk_format(storage.format)

    def _overhang(self, binding: Binding) -> int:
        """Return the bytes by which a binding at the end of its storage reaches into the room after it."""
        capabilities, storage = self.context.capabilities, binding.storage
        size = binding.quads * storage.format.quad_bytes
        if binding.access is Access.BUFFER:
            # A writer's range covers the guard, as some drivers drop a stray store that others would make.
            extra, limit = self._guard_bytes * binding.writes, capabilities.max_storage_range
        else:
            extra = viewed_bytes(storage.nbytes) - storage.nbytes
            limit = capabilities.max_texel_elements * storage.format.quad_bytes
        return extra if size + extra <= limit else 0

    def _bind(self, step: int, dispatch: Dispatch, memory: MemoryPlan) -> tuple[list[Resource], list[Touch]]:
        sizes = self._sizes.part(memory.sizes_offsets[dispatch.sizes], aligned(max(1, len(dispatch.sizes)), 16))
        resources: list[Resource] = [sizes]
        touches = []
        if dispatch.shader.flags:
            flags = self._flags.part(step % FLAG_COPIES * memory.flag_stride, 4 * self.program.flag_count)
            resources.append((flags, vk.FORMAT_R32_UINT))
            touches.append(touch(flags, True))
        resources += [self._resource(binding, touches) for binding in dispatch.bindings]
        return resources, touches

    def _record(self, memory: MemoryPlan, staging: VkAllocator) -> list[_Submission]:
        context, dispatches = self.context, self.program.dispatches
        bound = [self._bind(step, dispatch, memory) for step, dispatch in enumerate(dispatches)]
        sets = create_sets(self._scope, self.pipelines, [resources for resources, _ in bound])
        cuts = cut_submissions(dispatches, context.capabilities, context.switches.submission_seconds)
        commands = Commands(self._scope)
        self._receipts = staging.buffer(self._scope, 4 * len(cuts))
        submissions: list[_Submission] = []
        for slices in cuts:
            commands.begin()
            if slices is cuts[0]:
                self._record_start(commands)
            for step, first_group, groups, _ in slices:
                if self._checks and first_group == 0:
                    self._checks.before(commands, step)
                commands.dispatch(self.pipelines[step], sets + step, bound[step][1], first_group, groups)
                if first_group + groups == dispatches[step].groups:
                    if self._checks:
                        self._checks.after(commands, step)
                    if self._queries:
                        commands.timestamp(self._queries, step + 1)
            if slices is cuts[-1]:
                for span, twin in self._downloads.items():
                    if twin != span:
                        commands.copy(span, twin)
            commands.barrier()
            commands.fill(self._receipts.part(4 * len(submissions), 4), RECEIPT_WORD)
            steps = range(slices[0].dispatch, slices[-1].dispatch + 1) if slices else range(0)
            submissions.append(_Submission(commands.end(), steps))
        return submissions

    def _record_start(self, commands: Commands) -> None:
        for image in self._images:
            commands.prepare(image)
        commands.fill(self._flags, 0)
        for span, twin in self._uploads.items():
            if twin != span:
                commands.copy(twin, span)
        if self._queries:
            commands.reset_queries(self._queries, len(self.program.dispatches) + 1)
            commands.timestamp(self._queries, 0)

    def run(self, inputs: Mapping[int, Array | Span], targets: Mapping[int, Span]) -> Outcome:
        """Run on these inputs. The outputs that stay on the device are copied to their `targets`."""
        self._upload(inputs)
        self._submit()
        if self._checks:
            self._checks.verify()
        if targets:
            with run_once(self.context) as commands:
                for blob, target in targets.items():
                    commands.copy(self._span(self.program.outputs[blob].storage).part(0, target.size), target)
        for twin in self._downloads.values():
            twin.invalidate()
        outputs = {blob: self._read(view) for blob, view in self.program.outputs.items() if blob not in targets}
        return Outcome(outputs, self._read_flags(), self._read_clock())

    def _submit(self) -> None:
        """A lost device may still signal its fences, so every submission ends by writing a receipt."""
        receipts = self._receipts.host.view(np.uint32)
        receipts[:] = 0
        self._receipts.flush()
        for index, submission in enumerate(self._submissions):
            try:
                self.context.execute([submission.commands], self._fence)
                self._receipts.invalidate()
                if receipts[index] != RECEIPT_WORD:
                    raise DeviceLostError("the device reported work as done that it did not finish")
            except DeviceLostError:
                dispatches = (self.program.dispatches[step] for step in submission.dispatches)
                self.layers_in_flight = tuple(sorted({layer for dispatch in dispatches for layer in dispatch.layers}))
                raise

    def _upload(self, inputs: Mapping[int, Array | Span]) -> None:
        copies = []
        for blob, view in self.program.inputs.items():
            value, span = inputs[blob], self._span(view.storage)
            if isinstance(value, Span):
                copies.append((value, span))
                continue
            twin, count = self._uploads[span], prod(view.shape)
            numbers = twin.host.view(np.float32)
            with np.errstate(over="ignore"):
                np.copyto(numbers[:count].reshape(view.shape), value, casting="unsafe")
            numbers[count:] = 0
            twin.flush()
        if copies:
            with run_once(self.context) as commands:
                for source, span in copies:
                    commands.copy(source, span.part(0, source.size))
                    commands.fill(span.part(source.size, span.size - source.size), 0)

    def _read(self, view: View) -> Array:
        memory = self._downloads[self._span(view.storage)].host
        strides = [4 * stride for stride in view.strides]
        return np.ndarray(view.shape, np.float32, memory, 4 * view.offset, strides).copy()

    def _read_flags(self) -> Array:
        if not self._flags.size:
            return np.zeros(0, np.uint32)
        copies = self._downloads[self._flags].host.view(np.uint32).reshape(FLAG_COPIES, -1)
        return copies.max(axis=0)[: self.program.flag_count]

    def _read_clock(self) -> Array:
        if not self._queries:
            return np.zeros(0)
        info, ticks = self.context.info, np.zeros(len(self.program.dispatches) + 1, np.uint64)
        flags = vk.QUERY_RESULT_64_BIT | vk.QUERY_RESULT_WAIT_BIT
        memory = vk.ffi.from_buffer(ticks)
        vk.GetQueryPoolResults(self.context.handle, self._queries, 0, ticks.size, ticks.nbytes, memory, 8, flags)
        return ((ticks - ticks[0]) & np.uint64((1 << info.timestamp_bits) - 1)) * info.timestamp_seconds
