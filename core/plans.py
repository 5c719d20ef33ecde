"""The plans of a back end, each for a range of input sizes.

The first plan for some inputs takes their sizes as fixed. Each later one takes as variables the axes that have
changed so far, and is traced: it serves every size that passes its guards. It replaces the traced plans that
it covers. A plan of fixed sizes stays, so that a Net which mostly sees one size keeps the kernels that suit it.
"""

import logging
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil, inf, prod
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

    growth: float = 1  # of all the variable axes together
    reach: float = inf  # an earlier input that was more than this many times as large is left to other plans
    corner: bool = False  # whether the largest of every axis so far grows, or just the present input


class SizeRange(NamedTuple):
    """What a plan is traced for. Each Shape lists the sizes of all the inputs."""

    leaders: dict[int, int]  # each axis that varies, with the first axis that has always moved in step with it
    seen: list[Shape]  # the present sizes, and then the earlier ones that the plan should serve too
    grown: Shape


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
    is_traced: bool
    last_used: int = 0
    _latest: tuple[Shape | None, Actuals | None] = (None, None)

    def actuals(self, sizes: Shape) -> Actuals | None:
        """Return what the plan's traced sizes are for these inputs, or None if it does not serve them."""
        latest_sizes, actuals = self._latest
        if sizes != latest_sizes and (actuals := self.evaluate(*sizes)) is not None:
            self._latest = sizes, actuals
        return actuals


def range_around(now: Shape, history: Sequence[Shape], room: Room) -> SizeRange | None:
    """Return the range in which the axes that differ in `history` vary, or None if there are none."""
    leaders = _variable_axes(now, history)
    if not leaders:
        return None
    variables = set(leaders.values())
    seen = [now]
    for sizes in history:
        pairs = enumerate(zip(sizes, now, strict=True))
        is_inside = all(size >= LEAST_VARIABLE if axis in leaders else size == own for axis, (size, own) in pairs)
        if is_inside and prod(sizes[axis] / now[axis] for axis in variables) <= room.reach:
            seen.append(sizes)
    start = map(max, zip(*seen, strict=True)) if room.corner else now
    factor = room.growth ** (1 / len(variables))
    grown = tuple(ceil(size * factor) if axis in variables else size for axis, size in enumerate(start))
    return SizeRange(leaders, seen, grown)


def plan_for_range(planner: Planner[Plan], specs: Mapping[int, Spec], sizes: SizeRange | None) -> Ranged[Plan] | None:
    """Trace a plan. Return None without a range, or if tracing fails."""
    if sizes is None:
        return None
    now, leaders, trace = sizes.seen[0], sizes.leaders, Trace(sizes.seen, [sizes.grown])
    try:
        with trace.recording():
            plan = planner(_with_sizes(specs, _tied(trace, now, leaders)))
    except Exception as error:
        # Planning for just these sizes reports a wrong shape, or runs a custom layer that needs real ints.
        logger.log(logging.DEBUG if isinstance(error, Error) else logging.INFO, "no plan for a range", exc_info=True)
        return None
    ranged = Ranged(plan, now, trace.compile(), is_traced=True)
    return None if ranged.actuals(now) is None else ranged


def plan_for_one_size(planner: Planner[Plan], specs: Mapping[int, Spec]) -> Ranged[Plan]:
    """Plan for the range that has no variables."""
    now = sizes_of(specs)
    return Ranged(planner(specs), now, lambda *sizes: () if sizes == now else None, is_traced=False)


def _variable_axes(now: Shape, history: Sequence[Shape]) -> dict[int, int]:
    by_movement: dict[Shape, int] = {}
    leaders = {}
    for axis, size in enumerate(now):
        earlier = [sizes[axis] for sizes in history]
        if size >= LEAST_VARIABLE and any(LEAST_VARIABLE <= other != size for other in earlier):
            leaders[axis] = by_movement.setdefault(tuple(other - size for other in earlier), axis)
    return leaders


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

    plans: tuple[Ranged, ...] = ()  # those of fixed sizes first, and then the newest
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
        covered = [old for old in plans if old.is_traced and ranged.evaluate(*old.sizes) is not None]
        ranged.last_used = next(_clock)
        kept = sorted([ranged, *(old for old in plans if old not in covered)], key=lambda each: each.is_traced)
        self._families[key] = _Family(tuple(kept), (*history, ranged.sizes)[-SIZES_REMEMBERED:])
        return [old.plan for old in covered]

    def remove(self, key: Hashable, ranged: Ranged[Plan]) -> None:
        plans, history = self._families.get(key, _Family())
        if kept := tuple(other for other in plans if other is not ranged):
            self._families[key] = _Family(kept, history)
        else:
            self._families.pop(key, None)
