"""How much work goes into one submission. A driver's watchdog resets a GPU whose submission takes two seconds.

A budget counts estimated seconds, at the slowest rates of the device's class. The estimate errs differently for every
kernel, so each program starts with a small budget, and earns a larger one by its own measured times.
"""

from collections.abc import Sequence
from typing import NamedTuple

FIRST_SHARE = 1 / 16  # of the time allowed; ggml gives its smallest cards about as much work
LARGEST_SHARE = 8  # beyond this, the cost of submitting is lost in the work
SMALLEST_BUDGET = 1e-3
SHRINKAGE_AFTER_LOSS = 4


class Timed(NamedTuple):
    """The seconds of one submission."""

    estimated: float
    measured: float


class Pace:
    """Belongs to a device, and outlives its loss."""

    def __init__(self, allowed_seconds: float, has_watchdog: bool) -> None:
        self._allowed_seconds = allowed_seconds
        self._has_watchdog = has_watchdog
        self._smallest = min(SMALLEST_BUDGET, allowed_seconds)
        self._largest = allowed_seconds * LARGEST_SHARE if has_watchdog else allowed_seconds
        self._usual_first = max(self._smallest, allowed_seconds * FIRST_SHARE) if has_watchdog else allowed_seconds
        self.first_budget = self._usual_first  # for a program that has not run yet

    def next_budget(self, budget: float, submissions: Sequence[Timed]) -> float:
        """Return the budget for a program's next run. It changes only where cutting the work anew is worth it."""
        longest = max(each.measured for each in submissions)
        largest = max(each.estimated for each in submissions)
        # Aim at half of the time allowed, as the next cut may pack the slow kernels more tightly.
        suitable = min(budget, largest) * self._allowed_seconds / 2 / max(longest, 1e-9)
        suitable = min(max(suitable, self._smallest), self._largest)
        if longest > self._allowed_seconds and self._has_watchdog:
            return min(budget, suitable)
        if len(submissions) > 1 and suitable >= 2 * budget:
            self.first_budget = max(self.first_budget, min(suitable, self._usual_first))
            return suitable
        return budget

    def note_loss(self, estimated: float) -> None:
        """The device was lost in a submission of this size. If the watchdog did it, the same cut would fail again."""
        self.first_budget = max(self._smallest, min(self.first_budget, estimated) / SHRINKAGE_AFTER_LOSS)
