"""NaN in new blobs, and guard bytes after them: the `poison` and `guards` switches."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ...core.errors import DeviceError
from ..device.allocator import VkAllocator
from ..device.commands import Commands
from ..device.context import Scope
from ..device.memory import Image, Span
from ..plan.memory_plan import Life
from ..plan.program import Program, Storage

GUARD_BYTES = 256
GUARD_WORD = 0x5AFE5AFE
POISON_WORD = 0xFFFFFFFF  # a NaN in fp32, fp16 and bf16


def _guard_after(span: Span) -> Span:
    return span.part(span.size, GUARD_BYTES)


class MemoryChecks:
    """Memory is reused as in any run, so a guard is set at its storage's birth and copied out at its death."""

    def __init__(
        self,
        scope: Scope,
        program: Program,
        lives: Mapping[Storage, Life],
        places: Mapping[Storage, Span | Image],
        staging: VkAllocator,
    ) -> None:
        self._switches = scope.context.switches
        self._program = program
        self._born: defaultdict[int, list[Span | Image]] = defaultdict(list)
        self._dying: defaultdict[int, list[tuple[int, Span]]] = defaultdict(list)
        self._guarded: list[Storage] = []
        for storage, (first, last) in lives.items():
            place = places[storage]
            if first >= 0:
                self._born[first].append(place)
                if self._switches.guards and isinstance(place, Span):
                    self._dying[min(last, len(program.dispatches) - 1)].append((len(self._guarded), place))
                    self._guarded.append(storage)
        self._copies = staging.buffer(scope, GUARD_BYTES * len(self._guarded))

    def before(self, commands: Commands, step: int) -> None:
        for place in self._born[step]:
            if self._switches.poison:
                commands.fill(place, POISON_WORD)
            if self._switches.guards and isinstance(place, Span):
                commands.fill(_guard_after(place), GUARD_WORD)

    def after(self, commands: Commands, step: int) -> None:
        for slot, span in self._dying[step]:
            commands.copy(_guard_after(span), self._copies.part(slot * GUARD_BYTES, GUARD_BYTES))

    def verify(self) -> None:
        self._copies.invalidate()
        words = self._copies.host.view(np.uint32).reshape(-1, GUARD_BYTES // 4)
        if damaged := np.flatnonzero((words != GUARD_WORD).any(axis=1)).tolist():
            storage = self._guarded[damaged[0]]
            writers = {
                f"{dispatch.variant} (layer {dispatch.layers[-1]})"
                for dispatch in self._program.dispatches
                if any(binding.writes and binding.storage is storage for binding in dispatch.bindings)
            }
            raise DeviceError(f"{' or '.join(sorted(writers))} wrote past the end of {storage.capacity} quads")
