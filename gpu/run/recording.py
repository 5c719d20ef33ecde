"""A program's dispatches as descriptor sets and command buffers."""

from typing import NamedTuple

import numpy as np

from ...core.tensor.spec import Array
from ...core.tensor.trace import Actuals
from ..device.commands import Commands, touch
from ..device.context import Scope
from ..device.descriptors import Resource, create_sets
from ..device.driver import Handle, vk
from ..device.memory import Image, Span, vk_format
from ..plan.memory_plan import aligned, viewed_bytes
from ..plan.program import RECORD_BYTES, Access, Binding, Dispatch
from ..plan.schedule import Slice, Touch, cut_submissions
from .placed import RECEIPT_WORD, PlacedProgram

GRID_BYTES = 12  # a VkDispatchIndirectCommand


class Submission(NamedTuple):
    commands: Handle
    dispatches: range
    seconds: float  # estimated, at the capacity


class _TracedSlices(NamedTuple):
    """The slices whose grids depend on the sizes, as one array for each field."""

    slot: Array
    first_group: Array
    groups: Array
    seconds: Array
    submission: Array


class Recording:
    """Serves every size of its program: a grid that depends on the sizes is read from the buffer `grids`.

    `lent` has a span for each of the program's KV caches. `budget` is the estimated seconds of a submission.
    """

    def __init__(self, placed: PlacedProgram, lent: tuple[Span, ...], budget: float) -> None:
        self.budget = budget
        self._placed = placed
        self._lent = {cache.storage: span for cache, span in zip(placed.program.caches, lent, strict=True)}
        self._scope = Scope(placed.context)
        try:
            self.submissions = self._record()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._scope.close()

    def grids_for(self, actuals: Array) -> Array:
        """Return what `grids` must hold in a run of these sizes."""
        self._grids[:, 0] = self._groups(actuals)
        return self._grids

    def estimated_seconds(self, actuals: Actuals) -> list[float]:
        """Return the estimate for each submission, less that for the groups which these sizes leave out."""
        seconds = np.array([submission.seconds for submission in self.submissions])
        if self.grids:
            slices = self._traced_slices
            left_out = 1 - self._groups(np.array(actuals)) / np.maximum(slices.groups, 1)
            np.subtract.at(seconds, slices.submission, slices.seconds * left_out)
        return seconds.tolist()

    def _groups(self, actuals: Array) -> Array:
        slices = self._traced_slices
        return np.minimum(np.maximum(actuals[slices.slot] - slices.first_group, 0), slices.groups)

    def _record(self) -> list[Submission]:
        placed, context, dispatches = self._placed, self._placed.context, self._placed.program.dispatches
        bound = [self._bind(step, dispatch) for step, dispatch in enumerate(dispatches)]
        sets = create_sets(self._scope, placed.pipelines, [resources for resources, _ in bound])
        cuts = cut_submissions(dispatches, context.capabilities, self.budget)
        grids = self._allocate_grids(cuts)
        commands, submissions = Commands(self._scope), []
        for slices in cuts:
            commands.begin()
            if slices is cuts[0]:
                self._record_start(commands)
            for step, first_group, groups, _ in slices:
                if placed.checks and first_group == 0:
                    placed.checks.before(commands, step)
                grid = grids.get((step, first_group), groups)
                commands.dispatch(placed.pipelines[step], sets + step, bound[step][1], first_group, grid)
                if first_group + groups == dispatches[step].groups:
                    if placed.checks:
                        placed.checks.after(commands, step)
                    if placed.queries:
                        commands.timestamp(placed.queries, step + 1)
            if slices is not cuts[-1]:  # the epilogue writes the last one
                commands.barrier()
                commands.fill(placed.receipt, RECEIPT_WORD)
            steps = range(slices[0].dispatch, slices[-1].dispatch + 1) if slices else range(0)
            submissions.append(Submission(commands.end(), steps, sum(piece.seconds for piece in slices)))
        return submissions

    def _record_start(self, commands: Commands) -> None:
        placed = self._placed
        for image in placed.images:
            commands.prepare(image)
        commands.fill(placed.flags, 0)
        if placed.queries:
            commands.reset_queries(placed.queries, len(placed.program.dispatches) + 1)
            commands.timestamp(placed.queries, 0)

    def _allocate_grids(self, cuts: list[list[Slice]]) -> dict[tuple[int, int], Span]:
        """Return the place of each traced slice's grid, by its dispatch and its first group."""
        dispatches = self._placed.program.dispatches
        traced = {
            (step, first_group): (dispatches[step].groups_slot, first_group, groups, seconds, submission)
            for submission, slices in enumerate(cuts)
            for step, first_group, groups, seconds in slices
            if dispatches[step].groups_slot is not None
        }
        self.grids = self._placed.blobs.buffer(self._scope, GRID_BYTES * len(traced)) if traced else None
        if self.grids is None:
            return {}
        self._grids = np.ones((len(traced), 3), np.uint32)
        self._traced_slices = _TracedSlices(*map(np.array, zip(*traced.values(), strict=True)))
        return {key: self.grids.part(GRID_BYTES * index, GRID_BYTES) for index, key in enumerate(traced)}

    def _bind(self, step: int, dispatch: Dispatch) -> tuple[list[Resource], list[Touch]]:
        placed, memory = self._placed, self._placed.memory
        sizes = placed.sizes.part(memory.sizes_offsets[step], aligned(max(1, len(dispatch.sizes)), 16))
        resources: list[Resource] = [sizes]
        touches = []
        if dispatch.shader.flags:
            flags = placed.flags.part(step * RECORD_BYTES, RECORD_BYTES)
            resources.append((flags, vk.FORMAT_R32G32B32A32_UINT))
            touches.append(touch(flags, True))
        resources += [self._resource(binding, touches) for binding in dispatch.bindings]
        return resources, touches

    def _resource(self, binding: Binding, touches: list[Touch]) -> Resource:
        storage = binding.storage
        place = self._lent[storage] if storage.lent else self._placed.places[storage]
        if isinstance(place, Span):
            start, size = (quads * storage.format.quad_bytes for quads in (binding.first_quad, binding.quads))
            if storage.lent:
                size = min(size, place.size - start)
            elif binding.first_quad + binding.quads == storage.capacity:
                size += self._overhang(binding)
            place = place.part(start, size)
        if not storage.constant:
            touches.append(touch(place, binding.writes))
        if isinstance(place, Image) or binding.access is Access.BUFFER:
            return place
        return place, vk_format(storage.format)

    def _overhang(self, binding: Binding) -> int:
        """Return the bytes by which a binding at the end of its storage reaches into the room after it."""
        capabilities, storage = self._placed.context.capabilities, binding.storage
        size = binding.quads * storage.format.quad_bytes
        if binding.access is Access.BUFFER:
            # A writer's range covers the guard, as some drivers drop a stray store that others would make.
            extra, limit = self._placed.guard_bytes * binding.writes, capabilities.max_storage_range
        else:
            extra = viewed_bytes(storage.nbytes, capabilities) - storage.nbytes
            limit = capabilities.max_texel_elements * storage.format.quad_bytes
        return extra if size + extra <= limit else 0
