"""The keys or the values of an attention layer, in a buffer with room to grow."""

import threading
import weakref
from typing import Any

import numpy as np

from .spec import Array, Spec

# The value of a cache that is not fed.
EMPTY_CACHE = np.broadcast_to(np.float32(0), (1, 0))

LEAST_CAPACITY = 128
# A hint is followed only this far ahead, so that a generous one does not exhaust the memory.
MOST_HINTED_GROWTH = 64


def capacity_for(length: int, hint: int = 0) -> int:
    """Return the positions to allocate for a cache of this length: 128, 256, 384, 512, 768, 1024, 1536..."""
    granule = max(LEAST_CAPACITY, 1 << length.bit_length() >> 2)
    capacity = -(-length // granule) * granule
    return min(hint, MOST_HINTED_GROWTH * capacity) if hint >= length else capacity


class CacheBuffer:
    """Memory for `capacity` positions, which the caches of one sequence share. A subclass says where it is.

    Where the heads of a cache come in runs of `repeats` equal ones, the buffer holds one head of each run.
    """

    def __init__(self, capacity: int, repeats: int) -> None:
        self.capacity = capacity
        self.repeats = repeats
        self._filled = 0
        self._caches: weakref.WeakSet[KVCache] = weakref.WeakSet()
        self._lock = threading.Lock()

    def claim(self, kept: int, spec: Spec) -> "KVCache | None":
        """Return a cache that keeps the first `kept` positions, and whose others the caller must write.

        Return None if it does not fit, or if a longer cache that is still in use has those positions.
        """
        length = spec.shape[1]
        if length > self.capacity:
            return None
        with self._lock:
            if kept != self._filled and any(cache.length > kept for cache in self._caches):
                return None
            self._filled = length
            cache = KVCache(self, spec)
            self._caches.add(cache)
        return cache

    def start(self, spec: Spec) -> "KVCache":
        """Return the first cache of a new buffer. The caller must write all its positions."""
        cache = self.claim(0, spec)
        assert cache is not None
        return cache

    def read(self, spec: Spec) -> Array:
        """Return the first positions as (batch, distinct heads, length, features). It may be a view."""
        raise NotImplementedError


class KVCache:
    """A blob of (heads, length, features) at the start of a buffer. Its numbers never change."""

    __slots__ = ("__weakref__", "buffer", "length", "repeats", "spec")

    def __init__(self, buffer: CacheBuffer, spec: Spec) -> None:
        self.buffer = buffer
        self.spec = spec
        self.length = spec.shape[1]
        self.repeats = buffer.repeats

    def continued(self, spec: Spec, repeats: int) -> "KVCache | None":
        """Return a cache of `spec` that begins with this one, in the same buffer. None if that takes a copy."""
        if spec.batch != self.spec.batch or repeats != self.repeats:
            return None
        return self if spec.shape[1] == self.length else self.buffer.claim(self.length, spec)

    def download(self) -> Array:
        """Return a copy on the host, with the batch as its first axis."""
        return np.repeat(self.buffer.read(self.spec), self.repeats, axis=1)


def distinct_heads(past: Any, spec: Spec, repeats: int) -> Array:
    """Return the past that a cache of `spec` continues, as an array (batch, distinct heads, length, features)."""
    if isinstance(past, KVCache) and past.repeats == repeats:
        return past.buffer.read(past.spec)
    assert repeats == 1, "only a cache knows that its heads repeat"
    numbers: Array = past if isinstance(past, np.ndarray) else past.download()
    return numbers.reshape(len(numbers), spec.shape[0], -1, spec.shape[2])
