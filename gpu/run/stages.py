"""A job as stages: what the device can do at once, and then the layers that numpy must do before it can go on."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core.backend import Placement
from ...core.graph import Graph
from ...core.plans import PlanCache, Ranged, Room, plan_for_one_size, plan_for_range, range_around, sizes_of
from ...core.tensor.spec import Spec
from .. import layers as _lowerings  # noqa: F401  (registers them for the planner)
from ..device.context import Context
from ..plan.memory_plan import plan_memory
from ..plan.planner import plan
from ..plan.target import Plan, Target
from .executable import Executable
from .guard import Guard

MAX_IDLE_STAGES = 32
# Planning a stage walks all the layers of its part. Short parts keep a graph that often changes sides linear.
PART_LAYERS = 256
# A plan has room for four times its inputs while that takes little memory, and else for a quarter more.
AMPLE_ROOMS = Room(growth=4, corner=True), Room(growth=4, reach=4, corner=True)
AMPLE_BYTES = 128 << 20
SNUG_ROOM = Room(growth=1.25, reach=4)


class Part(NamedTuple):
    """Layers in running order, and the blobs that must exist after them."""

    layers: tuple[int, ...]
    wanted: frozenset[int]


class StageKey(NamedTuple):
    """All that decides a stage, but the sizes of its inputs."""

    inputs: Hashable  # their blobs, ranks and types
    part: Part
    on_device: frozenset[int]  # the blobs that come from or go to a VkMat
    repeats: tuple[tuple[int, int], ...]  # the KV caches that store each head once, and how often it is repeated
    switches: tuple[bool, ...]  # of the options
    layer_state: int  # a hash of what a user may change on the layers between runs
    resources: tuple[object, ...]  # the allocators and the pipeline cache
    variants: frozenset[tuple[str, str]]
    fallbacks: int  # how many there have been
    timed: bool


@dataclass(eq=False)
class Stage:
    plan: Plan
    on_numpy: tuple[int, ...]  # layers that run after the plan
    numpy_reads: frozenset[int]  # blobs from before the numpy layers
    numpy_gives: frozenset[int]
    kept: frozenset[int]  # blobs that are needed after this stage
    rest: list[Part]  # what is left for later stages, last first
    placements: dict[int, Placement]
    executable: Executable | None = field(default=None, repr=False)
    guard: Guard | None = field(default=None, repr=False)

    def close(self) -> None:
        executable, self.executable = self.executable, None
        if executable:
            executable.close()


def _reads(graph: Graph, layers: Collection[int]) -> frozenset[int]:
    return frozenset(blob for index in layers for blob in graph.layers[index].bottoms)


def _makes(graph: Graph, layers: Collection[int], known: Collection[int]) -> frozenset[int]:
    """A blob that was fed keeps its value, so no layer makes it."""
    return frozenset(blob for index in layers for blob in graph.layers[index].tops if blob not in known)


def plan_stage(
    graph: Graph,
    part: Part,
    known: Mapping[int, Spec],
    target: Target,
    dense: frozenset[int] = frozenset(),
    repeats: Mapping[int, int] | None = None,
) -> Stage:
    """Plan the first stage of a part."""
    planned = plan(graph, part.layers, known, part.wanted, target, dense, repeats)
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


class StageCache(PlanCache[Stage]):
    """The most recently used stages, bounded in number and in device memory."""

    def __init__(self, max_bytes: int) -> None:
        super().__init__()
        self._max_bytes = max_bytes

    def plan(
        self, context: Context, key: StageKey, specs: Mapping[int, Spec], planner: Callable[[Mapping[int, Spec]], Stage]
    ) -> Ranged[Stage]:
        """Plan for the widest range of sizes that memory allows."""
        # A timed stage has just its own sizes, so that its operations and bytes are those of the run.
        if key.timed or not (history := self.history(key)):
            return plan_for_one_size(planner, specs)
        available = context.available_bytes()
        budgets = dict.fromkeys(AMPLE_ROOMS, min(AMPLE_BYTES, available // 4)) | {SNUG_ROOM: available // 2}
        narrowest, tried = None, []
        for room, max_bytes in budgets.items():
            if (sizes := range_around(sizes_of(specs), history, room)) in tried:
                continue
            tried.append(sizes)
            if (ranged := plan_for_range(planner, specs, sizes)) is None:
                break
            if ranged.plan.on_numpy:
                # Room to grow must not take a layer past a limit of the device.
                narrowest = narrowest or plan_for_one_size(planner, specs)
                if ranged.plan.on_numpy != narrowest.plan.on_numpy:
                    continue
            if plan_memory(ranged.plan.plan.program, context.capabilities).nbytes <= max_bytes:
                return ranged
        return narrowest or plan_for_one_size(planner, specs)

    def discard(self, unwanted: Callable[[StageKey], bool]) -> None:
        for key, ranged in self.by_last_use():
            if isinstance(key, StageKey) and unwanted(key):
                self.remove(key, ranged)
                ranged.plan.close()

    def trim(self, keep: Collection[Stage]) -> None:
        """Drop the oldest stages. Those of the latest run stay, however many and large they are."""
        count = size = 0
        for key, ranged in self.by_last_use():
            stage = ranged.plan
            if stage not in keep:
                count += 1
                size += stage.executable.nbytes if stage.executable else 0
                if count > MAX_IDLE_STAGES or size > self._max_bytes:
                    self.remove(key, ranged)
                    stage.close()
