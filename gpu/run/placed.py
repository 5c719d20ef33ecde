"""A Program with its pipelines, and a place in device memory for each of its storages."""

from typing import NamedTuple

import numpy as np

from ...core.tensor.spec import Array
from ...core.tensor.trace import Actuals
from ..device import transfer
from ..device.allocator import VkAllocator
from ..device.context import Scope
from ..device.driver import vk
from ..device.memory import ALIGNMENT, Span
from ..device.pipeline import PipelineCache
from ..plan.memory_plan import MemoryPlan, aligned, plan_memory
from ..plan.program import Program, Storage, UniformValues
from .checks import GUARD_BYTES, MemoryChecks
from .weights import WeightStore

RECEIPT_WORD = 0xD0D0CAFE


class Resources(NamedTuple):
    """Where a Program gets its memory and its pipelines."""

    blobs: VkAllocator
    staging: VkAllocator
    weights: WeightStore
    pipelines: PipelineCache


class SizeTable:
    """The contents of the uniform buffer: the sizes of every dispatch."""

    def __init__(self, program: Program, memory: MemoryPlan) -> None:
        content = bytearray(memory.sizes_bytes)
        traced: dict[str, dict[int, int]] = {"i": {}, "f": {}}
        self._uniforms = []
        for dispatch, offset in zip(program.dispatches, memory.sizes_offsets, strict=True):
            content[offset : offset + len(dispatch.sizes)] = dispatch.sizes
            for word, slot in dispatch.traced:
                traced[dispatch.size_codes[word]][offset // 4 + word] = slot
            self._uniforms += [(offset // 4 + word, uniform) for word, uniform in dispatch.uniforms]
        self.content = np.frombuffer(content, np.uint8)
        self._ints, self._floats = self.content.view(np.int32), self.content.view(np.float32)
        self._traced = [
            (numbers, np.array(list(slots)), np.array(list(slots.values())))
            for numbers, slots in ((self._ints, traced["i"]), (self._floats, traced["f"]))
            if slots
        ]
        self.varies = bool(self._traced or self._uniforms)

    def update(self, actuals: Actuals | Array, uniforms: UniformValues) -> None:
        values = np.asarray(actuals, np.float64)
        for numbers, words, slots in self._traced:
            numbers[words] = values[slots]
        for word, uniform in self._uniforms:
            numbers = self._ints if isinstance(uniform.value, int) else self._floats
            numbers[word] = uniforms.get((uniform.layer, uniform.name), uniform.value)


class PlacedProgram:
    """Lives as long as `scope`. The KV caches have no place here: each run lends them."""

    def __init__(self, scope: Scope, program: Program, resources: Resources, timed: bool) -> None:
        self.context = context = scope.context
        self.program = program
        self.blobs, self.staging = resources.blobs, resources.staging
        pipelines = resources.pipelines.get(context, (dispatch.shader for dispatch in program.dispatches))
        self.pipelines = [pipelines[dispatch.shader] for dispatch in program.dispatches]
        self.guard_bytes = GUARD_BYTES if context.switches.guards else 0
        self.memory = plan_memory(program, context.capabilities, self.guard_bytes)
        self.places = resources.weights.acquire(scope, self.memory.constants, self.staging)
        self._allocate(scope)
        self.size_table = SizeTable(program, self.memory)
        if self.sizes.size and not self.size_table.varies:
            transfer.write(self.sizes, self.size_table.content, self.staging)
        self.receipt = self.staging.buffer(scope, 4)
        self.checks = self.queries = None
        if context.switches.poison or context.switches.guards:
            self.checks = MemoryChecks(scope, program, self.memory.lives, self.places, self.staging)
        if timed:
            count = len(program.dispatches) + 1
            self.queries = scope.create("QueryPool", queryType=vk.QUERY_TYPE_TIMESTAMP, queryCount=count)

    def _allocate(self, scope: Scope) -> None:
        memory = self.memory
        buffer_sizes = [*memory.arenas, memory.sizes_bytes, memory.flag_bytes]
        upcoming = sum(aligned(max(size, 1), ALIGNMENT) for size in buffer_sizes)
        spans = []
        for size in buffer_sizes:
            spans.append(self.blobs.buffer(scope, size, upcoming))
            upcoming -= aligned(max(size, 1), ALIGNMENT)
        *arenas, self.sizes, self.flags = spans
        self.images = [self.blobs.image(scope, *shape) for shape in memory.images]
        for storage, (arena, offset) in memory.places.items():
            self.places[storage] = arenas[arena].part(offset, storage.nbytes)
        self.places.update((storage, self.images[index]) for storage, index in memory.image_of.items())

    def span(self, storage: Storage) -> Span:
        span = self.places[storage]
        assert isinstance(span, Span), "inputs and outputs are buffers"
        return span
