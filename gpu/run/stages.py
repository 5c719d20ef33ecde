"""A job as stages: what the device can do at once, and then the layers that numpy must do before it can go on."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core.backend import Placement
from ...core.graph import Graph
from ...core.tensor.spec import Spec
from .. import layers as _lowerings  # noqa: F401  (registers them for the planner)
from ..plan.planner import plan
from ..plan.target import Plan, Target
from .executable import Executable

MAX_IDLE_STAGES = 32
# Planning a stage walks all the layers of its part. Short parts keep a graph that often changes sides linear.
PART_LAYERS = 256


class Part(NamedTuple):
    """Layers in running order, and the blobs that must exist after them."""

    layers: tuple[int, ...]
    wanted: frozenset[int]


@dataclass
class Stage:
    plan: Plan
    on_numpy: tuple[int, ...]  # layers that run after the plan
    numpy_reads: frozenset[int]  # blobs from before the numpy layers
    numpy_gives: frozenset[int]
    kept: frozenset[int]  # blobs that are needed after this stage
    rest: list[Part]  # what is left for later stages, last first
    placements: dict[int, Placement]
    executable: Executable | None = field(default=None, repr=False)

    def close(self) -> None:
        executable, self.executable = self.executable, None
        if executable:
            executable.close()


def _reads(graph: Graph, layers: Collection[int]) -> frozenset[int]:
    return frozenset(blob for index in layers for blob in graph.layers[index].bottoms)


def _makes(graph: Graph, layers: Collection[int], known: Collection[int]) -> frozenset[int]:
    """A blob that was fed keeps its value, so no layer makes it."""
    return frozenset(blob for index in layers for blob in graph.layers[index].tops if blob not in known)


def plan_stage(graph: Graph, part: Part, known: Mapping[int, Spec], target: Target, dense: frozenset[int]) -> Stage:
    """Plan the first stage of a part."""
    planned = plan(graph, part.layers, known, part.wanted, target, dense)
    # The planner gives a reason for just those layers whose inputs it reached, so all of them can run next.
    on_numpy = tuple(index for index in part.layers if index in planned.refused)
    placements = {}
    for index in (*planned.layers, *on_numpy):
        layer, reason = graph.layers[index], planned.refused.get(index)
        placements[index] = Placement(layer.name, layer.type, "vulkan" if reason is None else "cpu", reason or "")
    assert placements, "every stage makes progress"

    remaining = tuple(index for index in part.layers if index not in placements)
    rest, kept = [], part.wanted
    for start in reversed(range(0, len(remaining), PART_LAYERS)):
        layers = remaining[start : start + PART_LAYERS]
        rest.append(Part(layers, kept))
        kept = (kept | _reads(graph, layers)) - _makes(graph, layers, known)
    gives = _makes(graph, on_numpy, known) & kept
    return Stage(planned, on_numpy, _reads(graph, on_numpy), gives, kept, rest, placements)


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
