"""What is done in place to a fresh channels-last result, while it is in the cache."""

import numpy as np

from ...core.tensor.spec import Array

# numpy broadcasts a row of at least this many values at full speed, and a shorter one at half or less.
LONG_ROW = 8192


class ChannelVector:
    """A value for each channel, repeated into a long row."""

    def __init__(self, values: Array) -> None:
        self._row = np.tile(values, -(-LONG_ROW // len(values)))

    def combine(self, operation: np.ufunc, flat: Array) -> None:
        """Combine whole pixels, flattened, with the vector."""
        rest = len(flat) % len(self._row)
        if rest < len(flat):
            rows = flat[rest:].reshape(-1, len(self._row))
            operation(rows, self._row, out=rows)
        if rest:
            operation(flat[:rest], self._row[:rest], out=flat[:rest])
