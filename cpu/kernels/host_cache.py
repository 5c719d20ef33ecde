"""KV caches in the host's memory."""

import numpy as np

from ...core.backend import Value
from ...core.tensor.cache import CacheBuffer, KVCache, capacity_for, distinct_heads
from ...core.tensor.spec import Array, Spec


class HostBuffer(CacheBuffer):
    """The positions of each head are contiguous, as BLAS wants them."""

    def __init__(self, spec: Spec, capacity: int, repeats: int) -> None:
        super().__init__(capacity, repeats)
        heads, _, features = spec.shape
        self.array = np.empty((spec.batch, heads // repeats, capacity, features), np.float32)

    def read(self, spec: Spec) -> Array:
        return self.array[:, :, : spec.shape[1]]


def extended(past: Value, kept: int, fresh: Array | None, spec: Spec, repeats: int, hint: int) -> KVCache:
    """Return the cache of `spec`: the `kept` positions of `past`, and then the `fresh` ones, without repeated heads.

    Only the fresh positions are written, wherever that leaves every other cache as it is.
    """
    cache = None
    if isinstance(past, KVCache) and isinstance(past.buffer, HostBuffer):
        cache = past.continued(spec, repeats)
    if cache is None:
        buffer = HostBuffer(spec, capacity_for(spec.shape[1], hint), repeats)
        cache = buffer.start(spec)
        if kept:
            buffer.array[:, :, :kept] = distinct_heads(past, spec, repeats)
    if fresh is not None:
        cache.buffer.read(spec)[:, :, kept:] = fresh
    return cache
