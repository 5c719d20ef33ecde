"""The matrices of Winograd's method, from the points at which it evaluates its polynomials."""

from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from ...core.tensor.spec import Array

# By the side of the output tile. Infinity is one more. Points near 1, with their reciprocals, round least.
POINTS = {
    2: (0, 1, -1),
    4: (0, sqrt(0.5), -sqrt(0.5), sqrt(2), -sqrt(2)),
    6: (0, 1, -1, 2, -2, 0.5, -0.5),
}


class Transforms(NamedTuple):
    """Along one axis, three taps g over tile + 2 samples d give output @ ((kernel @ g) * (input @ d))."""

    input: Array
    kernel: Array
    output: Array


@cache
def transforms(tile: int) -> Transforms:
    def evaluation(coefficients: int) -> Array:
        return np.vstack([np.vander(POINTS[tile], coefficients, increasing=True), np.eye(coefficients)[-1]])

    interpolation = np.linalg.inv(evaluation(tile + 2)).round(12) + 0.0
    return Transforms(interpolation.T, evaluation(3), evaluation(tile).T)
