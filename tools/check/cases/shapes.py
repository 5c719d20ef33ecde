"""Shapes that the families share."""

from ....core.tensor.spec import Shape

# One of each rank, with no size a multiple of 4.
RANKS: list[Shape] = [(13,), (7, 9), (5, 6, 7), (5, 2, 3, 7)]
