"""The plans of a back end, each for a range of input sizes.

The first plan for some inputs takes their sizes as fixed. Each later one takes as variables the axes that have
changed so far, and is traced: it serves every size that passes its guards. It replaces the plans that it covers.
"""

import logging
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil
from typing import Generic, NamedTuple, TypeVar

from .errors import Error
from .tensor.spec import Shape, Spec
from .tensor.trace import Actuals, Evaluator, Trace

Plan = TypeVar("Plan")
Planner = Callable[[Mapping[int, Spec]], Plan]

SIZES_REMEMBERED = 16
# Axes of size 0 or 1 are never variables: empty blobs, broadcasts and single rows have kernels of their own.
LEAST_VARIABLE = 2

logger = logging.getLogger(__name__)
_clock = count()


class Room(NamedTuple):
    """The sizes that a plan sets memory aside for."""

    growth: float  # of all the variable axes together
    # With `corner`, every axis may reach its largest at once. Without, the room is for sizes like the present ones.
    corner: bool


NO_ROOM = Room(1, corner=True)


def sizes_of(specs: Mapping[int, Spec]) -> Shape:
    """Return the sizes of all the inputs, end to end."""
    sizes: list[int] = []
    for shape, batch, _ in specs.values():
        sizes += (batch, *shape)
    return tuple(sizes)


def kinds_of(specs: Mapping[int, Spec]) -> Hashable:
    """Return all of the inputs' specs but their sizes."""
    return tuple([(blob, len(shape), dtype) for blob, (shape, _, dtype) in specs.items()])


@dataclass(eq=False)
class Ranged(Generic[Plan]):
    """A plan, and the test of whether it serves some sizes."""

    plan: Plan
    sizes: Shape  # those that it was made at
    evaluate: Evaluator
    last_used: int = 0
    _latest: tuple[Shape | None, Actuals | None] = (None, None)

    def actuals(self, sizes: Shape) -> Actuals | None:
        """Return what the plan's traced sizes are for these inputs, or None if it does not serve them."""
        latest_sizes, actuals = self._latest
        if sizes != latest_sizes and (actuals := self.evaluate(*sizes)) is not None:
            self._latest = sizes, actuals
        return actuals


def plan_for_range(
    planner: Planner[Plan], specs: Mapping[int, Spec], history: Sequence[Shape], room: Room
) -> Ranged[Plan] | None:
    """Plan with the axes that differ in `history` as variables. Return None if there are none, or if it fails."""
    now = sizes_of(specs)
    leaders = _variable_axes(now, history)
    if not leaders:
        return None
    seen = [now, *(sizes for sizes in history if _is_comparable(sizes, now, leaders, room))]
    trace = Trace(seen, [_grown(seen, set(leaders.values()), room)])
    try:
        with trace.recording():
            plan = planner(_with_sizes(specs, _tied(trace, now, leaders)))
    except Exception as error:
        # Planning for just these sizes reports a wrong shape, or runs a custom layer that needs real ints.
        logger.log(logging.DEBUG if isinstance(error, Error) else logging.INFO, "no plan for a range", exc_info=True)
        return None
    ranged = Ranged(plan, now, trace.compile())
    return None if ranged.actuals(now) is None else ranged


def plan_for_one_size(planner: Planner[Plan], specs: Mapping[int, Spec]) -> Ranged[Plan]:
    """Plan for the range that has no variables."""
    now = sizes_of(specs)
    return Ranged(planner(specs), now, lambda *sizes: () if sizes == now else None)


def _variable_axes(now: Shape, history: Sequence[Shape]) -> dict[int, int]:
    """Return each axis that has varied, with the first axis that has always moved in step with it."""
    by_movement: dict[Shape, int] = {}
    leaders = {}
    for axis, size in enumerate(now):
        earlier = [sizes[axis] for sizes in history]
        if size >= LEAST_VARIABLE and any(LEAST_VARIABLE <= other != size for other in earlier):
            leaders[axis] = by_movement.setdefault(tuple(other - size for other in earlier), axis)
    return leaders


def _is_comparable(sizes: Shape, now: Shape, leaders: Mapping[int, int], room: Room) -> bool:
    """Whether the plan for `now` should serve these earlier sizes too."""
    pairs = enumerate(zip(sizes, now, strict=True))
    if not all(size >= LEAST_VARIABLE if axis in leaders else size == own for axis, (size, own) in pairs):
        return False
    ratio = 1.0
    for axis in set(leaders.values()):
        ratio *= sizes[axis] / now[axis]
    return room.corner or ratio <= 4


def _grown(seen: Sequence[Shape], variables: set[int], room: Room) -> Shape:
    start = map(max, zip(*seen, strict=True)) if room.corner else seen[0]
    factor = room.growth ** (1 / len(variables))
    return tuple(ceil(size * factor) if axis in variables else size for axis, size in enumerate(start))


def _tied(trace: Trace, now: Shape, leaders: Mapping[int, int]) -> list[int]:
    """Return what the planner sees of each axis: a constant, a variable, or another axis plus a constant."""
    variables: Sequence = trace.variables
    sizes = []
    for axis, (variable, size) in enumerate(zip(variables, now, strict=True)):
        leader = leaders.get(axis)
        sizes.append(variable.pinned() if leader is None else variables[leader] + (size - now[leader]))
        if leader is not None:
            bool(variable >= LEAST_VARIABLE if leader == axis else variable == sizes[-1])  # the guard
    return sizes


def _with_sizes(specs: Mapping[int, Spec], sizes: Sequence[int]) -> dict[int, Spec]:
    given, start = {}, 0
    for blob, spec in specs.items():
        end = start + 1 + len(spec.shape)
        given[blob] = Spec(tuple(sizes[start + 1 : end]), sizes[start], spec.dtype)
        start = end
    return given


class _Family(NamedTuple):
    """The plans that differ only in their sizes."""

    plans: tuple[Ranged, ...] = ()  # newest first
    history: tuple[Shape, ...] = ()  # the sizes that needed a new plan


class PlanCache(Generic[Plan]):
    """Plans by a key that says all but the sizes. Threads need no lock: a lost update costs one more planning."""

    def __init__(self) -> None:
        self._families: dict[Hashable, _Family] = {}

    def __iter__(self) -> Iterator[Plan]:
        return (ranged.plan for _, ranged in reversed(self.by_last_use()))

    def __len__(self) -> int:
        return len(self.by_last_use())

    def by_last_use(self) -> list[tuple[Hashable, Ranged[Plan]]]:
        """Return the plans with their keys, the most recently used first."""
        plans = [(key, ranged) for key, family in self._families.copy().items() for ranged in family.plans]
        return sorted(plans, key=lambda entry: -entry[1].last_used)

    def find(self, key: Hashable, sizes: Shape) -> tuple[Ranged[Plan], Actuals] | None:
        for ranged in self._families.get(key, _Family()).plans:
            if (actuals := ranged.actuals(sizes)) is not None:
                ranged.last_used = next(_clock)
                return ranged, actuals
        return None

    def history(self, key: Hashable) -> tuple[Shape, ...]:
        return self._families.get(key, _Family()).history

    def add(self, key: Hashable, ranged: Ranged[Plan]) -> list[Plan]:
        """Keep a new plan, and return those that it replaces."""
        plans, history = self._families.get(key, _Family())
        covered = [old for old in plans if ranged.evaluate(*old.sizes) is not None]
        ranged.last_used = next(_clock)
        kept = (old for old in plans if old not in covered)
        self._families[key] = _Family((ranged, *kept), (*history, ranged.sizes)[-SIZES_REMEMBERED:])
        return [old.plan for old in covered]

    def remove(self, key: Hashable, ranged: Ranged[Plan]) -> None:
        plans, history = self._families.get(key, _Family())
        if kept := tuple(other for other in plans if other is not ranged):
            self._families[key] = _Family(kept, history)
        else:
            self._families.pop(key, None)
