"""How a KV cache lies in device memory: position after position, so that no stride depends on its capacity."""

from typing import NamedTuple

from ...core.tensor.spec import Shape
from .program import Format, Storage, View
from .views import packed, permuted, quads_of


class CacheLayout(NamedTuple):
    """A position holds one row of whole quads for each sample and distinct head."""

    format: Format
    repeats: int  # heads come in runs of this many equal ones

    def position_shape(self, shape: Shape) -> Shape:
        """Return the numbers of one position, padding included, of a cache of (batch, heads, length, features)."""
        batch, heads, _, features = shape
        return batch, heads // self.repeats, 4 * quads_of(features)

    def position_quads(self, shape: Shape) -> int:
        batch, heads, lanes = self.position_shape(shape)
        return batch * heads * (lanes // 4)

    def view(self, storage: Storage, shape: Shape) -> View:
        """Return the cache as (batch, distinct heads, length, features)."""
        batch, heads, length, features = shape
        return permuted(packed(storage, (length, batch, heads // self.repeats, features), 3), (1, 2, 0, 3))
