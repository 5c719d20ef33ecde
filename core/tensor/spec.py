"""What is known of a blob before it is computed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Outermost first, as numpy has it: (w,), (h, w), (c, h, w) or (c, d, h, w).
Shape = tuple[int, ...]

FLOAT32 = np.dtype(np.float32)


class Spec(NamedTuple):
    """The shape of one sample, the number of samples and their type."""

    shape: Shape
    batch: int = 1
    dtype: np.dtype[Any] = FLOAT32

    @classmethod
    def of(cls, value: Array) -> "Spec":
        """Describe a blob's value, whose first axis is always the batch."""
        return cls(value.shape[1:], value.shape[0], value.dtype)

    @property
    def batched(self) -> Shape:
        return (self.batch, *self.shape)
