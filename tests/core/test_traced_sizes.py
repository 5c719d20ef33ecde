"""Code that was written for ints gives the same with traced sizes, wherever the guards let a size through."""

import copy
import math
import operator
import pickle
import threading
from functools import lru_cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.core.plans import PlanCache, Room, plan_for_one_size, plan_for_range, range_around, sizes_of
from vkncnn.core.tensor import sizes
from vkncnn.core.tensor.spec import Spec
from vkncnn.core.tensor.trace import Trace


def traced(function, *seen, room=()):
    """Trace a function at the first of these points. Return it as a function that gives None if a guard fails."""
    trace = Trace(seen, room)
    with trace.recording():
        result = function(*trace.variables)
        slot = sizes.exported(result)
    evaluate = trace.compile()

    def replay(*point):
        actuals = evaluate(*point)
        return None if actuals is None else sizes.current(result) if slot is None else actuals[slot]

    return replay


OPERATIONS = [
    *(operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod, operator.and_, operator.lt),
    *(operator.eq, min, max, sizes.smallest, sizes.largest),
    lambda a, b: -(-a // 4) + b,
    lambda a, b: (a * 8 >> 2) - abs(b),
    lambda a, b: a if b % 2 else b,
    lambda a, b: math.ceil(a / b),
    lambda a, b: sum(divmod(a, b)),
    lambda a, b: len(range(a % 5)) * b,
    lambda a, b: int(np.float32(0.3) * a) + b,
    lambda a, b: len({a, b, 4}),
]
formulas = st.recursive(
    st.sampled_from(["x", "y"]) | st.integers(-4, 8),
    lambda inner: st.tuples(st.sampled_from(OPERATIONS), inner, inner),
    max_leaves=7,
)
points = st.tuples(st.integers(2, 12), st.integers(2, 12))


def value_of(formula, x, y):
    if isinstance(formula, tuple):
        return formula[0](value_of(formula[1], x, y), value_of(formula[2], x, y))
    return {"x": x, "y": y}.get(formula, formula)


def plain(formula, point):
    try:
        return value_of(formula, *point)
    except ZeroDivisionError:
        return None


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(formulas, points, points)
def test_a_trace_is_right_wherever_its_guards_hold(formula, now, earlier):
    if plain(formula, now) is None:
        return
    replay = traced(lambda x, y: value_of(formula, x, y), now, earlier)
    assert replay(*now) == plain(formula, now)
    for point in np.ndindex(14, 14):
        assert replay(*point) in (None, plain(formula, point))


def test_arithmetic_leaves_no_guard_and_a_branch_leaves_one():
    assert traced(lambda n: (n + 2 - 3) // 2 + 1, (9,))(1000) == 500
    halved = traced(lambda n: n // 2 if n > 4 else n, (9,))
    assert (halved(100), halved(4)) == (50, None)


@pytest.mark.parametrize(
    "look",
    [int, float, hash, str, range, "{:,}".format, np.sqrt, np.zeros, lambda n: np.array([n, 2]), lambda n: [0] * n],
)
def test_whatever_sees_the_value_pins_it(look):
    def function(n):
        assert np.array_equal(look(n), look(9))
        return n + 1

    replay = traced(function, (9,))
    assert (replay(9), replay(10)) == (10, None)


def test_a_size_passes_for_an_int_and_is_copied_as_one():
    def function(n):
        assert isinstance(n, int) and isinstance(1 / n, float)
        assert type(copy.deepcopy(n)) is type(pickle.loads(pickle.dumps(n))) is int
        return n

    assert traced(function, (9,))(9) == 9


def test_a_fast_path_is_taken_only_if_it_always_applied():
    def quads(n):
        return n // 4 if sizes.always(n % 4 == 0) else (n + 3) // 4

    assert [traced(quads, (8,), (12,))(n) for n in (16, 17)] == [4, None]
    assert [traced(quads, (8,), (13,))(n) for n in (16, 17)] == [4, 5]


def test_a_capacity_is_guarded_and_a_typical_size_is_not():
    assert [traced(sizes.capacity, (8,), (12,), room=[(24,)])(n) for n in (24, 25)] == [24, None]
    assert [traced(lambda n: sizes.capacity(n, 20), (8,), room=[(24,)])(n) for n in (20, 21)] == [20, None]
    assert traced(sizes.typical, (8,), (12,), room=[(24,)])(1000) == 12


def test_a_size_that_does_not_fit_32_bits_fails_the_guards():
    assert [traced(lambda n: n * n, (9,))(n) for n in (46340, 46341)] == [46340**2, None]


def test_a_size_that_leaks_through_a_cache_is_a_constant_elsewhere():
    doubled, elsewhere = lru_cache(lambda n: 2 * n), []

    def function(n):
        doubled(n)
        thread = threading.Thread(target=lambda: elsewhere.append(doubled(9) + 1))
        thread.start()
        thread.join()
        return n

    assert traced(function, (9,))(10) is None
    assert [type(each) for each in elsewhere] == [int] and elsewhere == [19]
    assert traced(lambda n: n + doubled(9), (5,))(7) == 25


def variables_after(history, now):
    """Return the axes of (batch, *shape) that a plan takes as variables, and the plan."""
    planner = lambda specs: [not sizes.is_fixed(size) for size in specs[0].batched]  # noqa: E731
    return plan_for_range(planner, {0: Spec(now[1:], now[0])}, range_around(now, history, Room()))


def test_only_axes_that_changed_are_variables_and_never_one_of_size_one():
    assert variables_after([], (1, 3, 8)) is None
    assert variables_after([(1, 3, 8)], (4, 3, 8)) is None
    ranged = variables_after([(1, 3, 8)], (1, 3, 9))
    assert ranged.plan == [False, False, True]
    assert [ranged.actuals(point) for point in ((1, 3, 50), (1, 4, 50), (1, 3, 1))] == [(), None, None]


def test_axes_that_moved_in_step_must_go_on_so_until_they_part():
    assert variables_after([(1, 8, 9)], (1, 12, 13)).actuals((1, 20, 22)) is None
    assert variables_after([(1, 8, 9), (1, 12, 13)], (1, 20, 22)).actuals((1, 5, 30)) == ()


def test_a_plan_replaces_the_traced_ones_that_it_covers():
    cache, replaced = PlanCache(), []
    for size in (8, 9, 100):
        specs, planner = {0: Spec((size,))}, lambda specs: sizes.capacity(specs[0].shape[0])
        assert cache.find("key", sizes_of(specs)) is None
        ranged = plan_for_range(planner, specs, range_around(sizes_of(specs), cache.history("key"), Room(2)))
        replaced += cache.add("key", ranged or plan_for_one_size(planner, specs))
    assert (replaced, list(cache)) == ([18], [8, 200])
