"""Barriers and submissions. Nothing here needs a device."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from math import ceil
from typing import NamedTuple

from .capabilities import Capabilities
from .program import Dispatch
from .traits import traits_of

DISPATCH_SECONDS = 30e-6

# A buffer or an image, the first byte, the end, and whether it is written.
Touch = tuple[Hashable, int, int, bool]


class _Ranges:
    """A union of half-open ranges, kept as the sorted list of its edges."""

    def __init__(self) -> None:
        self._edges: list[int] = []

    def add(self, start: int, end: int) -> None:
        left, right = bisect_left(self._edges, start), bisect_right(self._edges, end)
        self._edges[left:right] = [start] * (left % 2 == 0) + [end] * (right % 2 == 0)

    def overlaps(self, start: int, end: int) -> bool:
        left = bisect_right(self._edges, start)
        return left % 2 == 1 or bisect_left(self._edges, end) > left


class Hazards:
    """What was read and written since the last barrier."""

    def __init__(self) -> None:
        self._touched: defaultdict[Hashable, _Ranges] = defaultdict(_Ranges)
        self._written: defaultdict[Hashable, _Ranges] = defaultdict(_Ranges)

    def clear(self) -> None:
        self._touched.clear()
        self._written.clear()

    def needs_barrier(self, touches: Sequence[Touch]) -> bool:
        """Note the next command, and say whether a barrier must come before it."""
        conflict = False
        for resource, start, end, writes in touches:
            earlier = (self._touched if writes else self._written).get(resource)
            if earlier and start < end and earlier.overlaps(start, end):
                conflict = True
                self.clear()
                break
        for resource, start, end, writes in touches:
            if start < end:
                self._touched[resource].add(start, end)
                if writes:
                    self._written[resource].add(start, end)
        return conflict


class Slice(NamedTuple):
    """Some of the groups of a dispatch."""

    dispatch: int
    first_group: int
    groups: int
    seconds: float


def _slices(dispatches: Iterable[Dispatch], capabilities: Capabilities, budget: float) -> Iterator[Slice]:
    traits = traits_of(capabilities)
    for index, dispatch in enumerate(dispatches):
        seconds = max(dispatch.flops / traits.slowest_flops, dispatch.traffic / traits.slowest_bytes)
        step = max(1, min(capabilities.max_groups, ceil(dispatch.groups / max(1, ceil(seconds / budget)))))
        for first in range(0, max(1, dispatch.groups), step):
            groups = min(step, dispatch.groups - first)
            yield Slice(index, first, groups, DISPATCH_SECONDS + seconds * groups / max(1, dispatch.groups))


def cut_submissions(dispatches: Iterable[Dispatch], capabilities: Capabilities, budget: float) -> list[list[Slice]]:
    """Cut the work into submissions of about `budget` seconds at most. There is always one, though it may be empty."""
    submissions: list[list[Slice]] = [[]]
    seconds = 0.0
    for piece in _slices(dispatches, capabilities, budget):
        if submissions[-1] and seconds + piece.seconds > budget:
            submissions.append([])
            seconds = 0.0
        submissions[-1].append(piece)
        seconds += piece.seconds
    return submissions
