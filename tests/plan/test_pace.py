"""Submissions start small, grow by measured time, and shrink after a loss."""

from math import ceil

from hypothesis import given
from hypothesis import strategies as st

from vkncnn.gpu.plan.pace import LARGEST_SHARE, SMALLEST_BUDGET, Pace, Timed

ALLOWED = 0.5
WATCHDOG_SECONDS = 2


def run(budget, work, slowness):
    """Time `work` estimated seconds on a GPU that takes `slowness` times the estimate."""
    count = ceil(work / budget)
    return [Timed(work / count, slowness * work / count)] * count


@given(st.floats(0.001, 60), st.floats(0.01, 100))
def test_any_gpu_stays_clear_of_the_watchdog_and_soon_keeps_one_cut(slowness, work):
    pace = Pace(ALLOWED, has_watchdog=True)
    budgets = [pace.first_budget]
    for _ in range(4):
        submissions = run(budgets[-1], work, slowness)
        assert submissions[0].measured < WATCHDOG_SECONDS
        budgets.append(pace.next_budget(budgets[-1], submissions))
    assert budgets[1:] == budgets[1:2] * 4
    assert submissions[0].measured <= ALLOWED
    is_largest = budgets[-1] == ALLOWED * LARGEST_SHARE
    assert len(submissions) == 1 or is_largest or submissions[0].measured > ALLOWED / 8


def test_what_one_program_earned_is_not_granted_to_another():
    pace = Pace(ALLOWED, has_watchdog=True)
    first = pace.first_budget
    assert pace.next_budget(first, run(first, 10, slowness=0.01)) > 100 * first
    assert pace.first_budget == first


def test_a_loss_shrinks_the_work_until_measurements_earn_it_back():
    pace = Pace(ALLOWED, has_watchdog=True)
    usual = pace.first_budget
    pace.note_loss(estimated=usual / 2)
    assert pace.first_budget == usual / 8
    for _ in range(10):
        pace.note_loss(estimated=usual)
    assert pace.first_budget == SMALLEST_BUDGET
    pace.next_budget(pace.first_budget, run(pace.first_budget, 1, slowness=1))
    assert pace.first_budget == usual


def test_without_a_watchdog_a_slow_first_run_changes_nothing():
    pace = Pace(ALLOWED, has_watchdog=False)
    assert pace.first_budget == ALLOWED
    for slowness in (0.01, 100):
        assert pace.next_budget(ALLOWED, run(ALLOWED, 10, slowness)) == ALLOWED
