"""A job as stages: what the device can do at once, and then the layers that numpy must do before it can go on."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field

from ..core.backend import Placement
from ..core.graph import Graph
from ..core.spec import Spec
from .executable import Executable
from .plan.planner import plan
from .target import Plan, Target

MAX_IDLE_STAGES = 32


@dataclass
class Stage:
    plan: Plan
    on_numpy: tuple[int, ...]  # layers that run after the plan
    remaining: tuple[int, ...]  # layers that are left for later stages
    numpy_reads: frozenset[int]  # blobs from before the numpy layers
    numpy_gives: frozenset[int]
    later_reads: frozenset[int]
    placements: dict[int, Placement]
    executable: Executable | None = field(default=None, repr=False)

    def close(self) -> None:
        executable, self.executable = self.executable, None
        if executable:
            executable.close()


def reads(graph: Graph, layers: Collection[int]) -> frozenset[int]:
    return frozenset(blob for index in layers for blob in graph.layers[index].bottoms)


def plan_stage(
    graph: Graph,
    layers: tuple[int, ...],
    known: Mapping[int, Spec],
    wanted: frozenset[int],
    target: Target,
    dense: frozenset[int],
) -> Stage:
    planned = plan(graph, layers, known, wanted, target, dense)
    # The planner gives a reason for just those layers whose inputs it reached, so all of them can run next.
    on_numpy = tuple(index for index in layers if index in planned.refused)
    done = {*planned.layers, *on_numpy}
    assert done, "every stage makes progress"
    remaining = tuple(index for index in layers if index not in done)
    later_reads = reads(graph, remaining)
    made = frozenset(blob for index in on_numpy for blob in graph.layers[index].tops).difference(known)
    placements = {}
    for index in (*planned.layers, *on_numpy):
        layer, reason = graph.layers[index], planned.refused.get(index)
        placements[index] = Placement(layer.name, layer.type, "vulkan" if reason is None else "cpu", reason or "")
    gives = made & (wanted | later_reads)
    return Stage(planned, on_numpy, remaining, reads(graph, on_numpy) - made, gives, later_reads, placements)


class StageCache:
    """The most recently used stages, bounded in number and in device memory."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._stages: dict[Hashable, Stage] = {}  # oldest first

    def __iter__(self) -> Iterator[Stage]:
        return iter(list(self._stages.values()))

    def __len__(self) -> int:
        return len(self._stages)

    def get(self, key: Hashable) -> Stage | None:
        if stage := self._stages.pop(key, None):
            self._stages[key] = stage
        return stage

    def put(self, key: Hashable, stage: Stage) -> None:
        self._stages[key] = stage

    def discard(self, key: Hashable) -> None:
        if stage := self._stages.pop(key, None):
            stage.close()

    def trim(self, keep: Collection[Hashable]) -> None:
        """Drop the oldest stages. Those of the latest run stay, however many and large they are."""
        count = size = 0
        for key, stage in reversed(list(self._stages.items())):
            if key not in keep:
                count += 1
                size += stage.executable.nbytes if stage.executable else 0
                if count > MAX_IDLE_STAGES or size > self._max_bytes:
                    self.discard(key)

    def clear(self) -> None:
        while self._stages:
            self._stages.popitem()[1].close()
