"""How shape rules and lowerings use a size without tying the plan to its value.

Any int in a shape may be a traced Size (see `trace.py`). On plain numbers, these functions do the plain thing.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, reduce, wraps
from typing import Any, TypeVar, cast

from .trace import Actuals, Size, active_trace, apply, is_traced

Number = TypeVar("Number", int, float)
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def is_fixed(size: float) -> bool:
    """Whether a size is the same in every run of the plan."""
    return not is_traced(size)


def current(size: Number) -> Number:
    """Return the value in the run being planned, with no guard. Other runs of the plan have other values."""
    traced: Any = size
    return traced.values[0] if type(traced) is Size else size


def typical(size: Number) -> Number:
    """Return a plain number for a heuristic: the largest so far. What is chosen by it must be right for any size."""
    traced: Any = size
    return max(traced.values[: traced.trace.seen_count]) if is_traced(size) else current(size)


def roomiest(size: Number) -> Number:
    """Return a plain number for an estimate of the most that the plan will be asked for, with no guard."""
    traced: Any = size
    return max(traced.values) if is_traced(size) else current(size)


def capacity(size: int, limit: int | None = None) -> int:
    """Return a plain int that the size does not pass in any run of the plan. The room to grow ends at `limit`."""
    if not is_traced(size):
        return current(size)
    most = roomiest(size) if limit is None else max(min(roomiest(size), limit), current(size))
    bool(size <= most)  # the guard
    return most


def always(condition: bool) -> bool:
    """Whether a condition has held for every size so far. Only a yes is guarded, so a no must be right for any size."""
    traced: Any = condition
    if type(traced) is not Size:
        return bool(condition)
    return (not is_traced(traced) or all(traced.values[: traced.trace.seen_count])) and bool(traced)


def always_equal(first: Sequence[int], second: Sequence[int]) -> bool:
    """`always`, for the equality of two shapes."""
    if active_trace.get() is None:
        return first == second
    if len(first) != len(second):
        return False
    conditions = [a == b for a, b in zip(first, second, strict=True)]
    return all(current(each) for each in conditions) and all(map(always, conditions))


def smallest(*sizes: Number) -> Number:
    """`min`, with no guard on which one it is."""
    return min(sizes) if active_trace.get() is None else reduce(lambda a, b: apply(min, a, b), sizes)


def largest(*sizes: Number) -> Number:
    """`max`, with no guard on which one it is."""
    return max(sizes) if active_trace.get() is None else reduce(lambda a, b: apply(max, a, b), sizes)


def derived(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`, which every run computes anew from plain numbers.

    The function must be pure, and give an int, a float or a bool. Arguments that are not sizes must be hashable.
    """
    return function(*arguments) if active_trace.get() is None else apply(function, *arguments)


def exported(size: float) -> int | None:
    """Have every run compute a traced size, and return its slot among the run's Actuals. A fixed size has none."""
    traced: Any = size
    return traced.trace.export(traced) if is_traced(size) else None


def exported_all(sizes: Sequence[int]) -> tuple[int, ...]:
    """Export the traced ones among these sizes, and return them all for `actual`."""
    return tuple(int(current(size)) if exported(size) is None else size for size in sizes)


def actual(sizes: Sequence[int], actuals: Actuals) -> tuple[int, ...]:
    """Return the values, in one run, of what `exported_all` gave."""
    traced: Sequence[Any] = sizes
    return tuple([size if type(size) is int else actuals[size.slot] for size in traced])


def formulas(sizes: Sequence[int]) -> tuple[Hashable, ...]:
    """Return a key that is equal only for sizes that are equal in every run, and whose hash pins nothing."""
    traced: Sequence[Any] = sizes
    return tuple([("formula", size.index) if is_traced(size) else size for size in traced])


def size_cache(maxsize: int) -> Callable[[Function], Function]:
    """`lru_cache` for a function of sizes. A trace goes past the cache, as hashing would pin them."""

    def decorate(function: Function) -> Function:
        cached, tracing = lru_cache(maxsize)(function), active_trace.get

        @wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            return (function if tracing() else cached)(*arguments, **named)

        return cast(Function, call)

    return decorate
