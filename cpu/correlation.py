"""The arithmetic of a convolution."""

from math import prod

import numpy as np

from ..core.spec import Array, Shape
from .windows import windows


def correlate(image: Array, weight: Array, groups: int, stride: Shape, dilation: Shape) -> Array:
    outputs, inputs, *kernel = weight.shape
    patches = windows(image, tuple(kernel), stride, dilation)
    size = patches.shape[: len(kernel) + 1]
    rows = patches.reshape(prod(size), prod(kernel), groups, inputs).transpose(2, 0, 1, 3)
    matrix = weight.astype(np.float32).reshape(groups, -1, inputs, prod(kernel)).transpose(0, 3, 2, 1)
    y = rows.reshape(groups, prod(size), -1) @ matrix.reshape(groups, -1, outputs // groups)
    return y.transpose(1, 0, 2).reshape(*size, outputs)
