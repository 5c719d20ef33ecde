"""The Mat as which a KV cache is extracted."""

from functools import cached_property

import numpy as np

from .allocator import Allocator
from .cache import KVCache
from .layout import aligned_count
from .mat import NOTHING, Mat
from .spec import Array


class _Contents:
    """What the Mats that share a cache have in common: the cache, until one of them reads it, and then its numbers."""

    __slots__ = ("cache", "numbers")
    numbers: Array

    def __init__(self, cache: KVCache) -> None:
        self.cache: KVCache | None = cache

    def read(self, allocator: Allocator | None) -> Array:
        if cache := self.cache:
            self.numbers = Mat._of_value(cache.download(), allocator)._data
            self.cache = None
        return self.numbers


class CacheMat(Mat):
    """Leaves the cache where it is, and tells its sizes, until its numbers are asked for.

    From then on it is an ordinary Mat, because whoever has the numbers may change them.
    """

    _contents: _Contents | None = None

    @classmethod
    def of(cls, cache: KVCache, allocator: Allocator | None = None) -> "CacheMat":
        mat = cls.__new__(cls)
        mat._contents, mat._has_memory, mat.elempack, mat.allocator, mat.refcount = (
            _Contents(cache),
            True,
            1,
            allocator,
            1,
        )
        return mat

    @property
    def unread(self) -> KVCache | None:
        """The cache, if it still stands for this Mat."""
        return self._contents.cache if self._contents and "_data" not in self.__dict__ else None

    @cached_property
    def _data(self) -> Array:  # type: ignore[override]
        return self._contents.read(self.allocator) if self._contents else NOTHING

    @property
    def _extent(self) -> Array:
        cache = self.unread
        return np.broadcast_to(NOTHING, cache.spec.batched) if cache else self._data

    @property
    def cstep(self) -> int:
        return aligned_count(self.w * self.h, self.elemsize) if self.unread else super().cstep

    def _share_with(self, other: Mat) -> None:
        if type(other) in (Mat, CacheMat):
            other.__class__, other.__dict__ = CacheMat, dict(self.__dict__)
        else:  # a user's subclass keeps its class, so it needs the numbers now
            other.__dict__ = {name: value for name, value in vars(self).items() if name != "_contents"}
            other._data = self._data

    def clone(self, allocator: Allocator | None = None) -> Mat:
        cache = self.unread
        return CacheMat.of(cache, allocator) if cache else super().clone(allocator)
