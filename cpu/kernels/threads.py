"""The threads of a numpy run.

numpy releases the GIL inside its loops, so a layer can share out whole bands of work: gathering, multiplying and
activating. BLAS is held to one thread meanwhile, because its own threads would spin on the same cores.
They would also stall a decoder, at each of its short products, whenever another program has one of those cores.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from math import prod
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ...core.option import Option
from ...core.tensor.spec import Array
from .workspace import WORKSPACE, Workspace

Part = TypeVar("Part")

# Between numpy calls the threads queue for the GIL, so many more would only wait.
MAX_THREADS = 16
# Waking a thread and sharing the GIL with it pays only for this many floating-point operations of BLAS.
FLOPS_A_THREAD = 16_000_000
# In the same unit, what a plain numpy loop costs for each value.
FLOPS_A_PASS = 16
# A band of about this many values stays in the cache.
BAND_VALUES = 1 << 18


class _Allowance(threading.local):
    threads = 1


_allowance = _Allowance()


def allow_threads(count: int) -> None:
    """Set how many threads the layers that this thread runs may use."""
    _allowance.threads = min(count, MAX_THREADS)


def allowed_threads() -> int:
    return _allowance.threads


def threads_for(flops: int) -> int:
    """Return how many threads to share so much work between."""
    return max(min(_allowance.threads, flops // FLOPS_A_THREAD), 1)


def threads_for_product(stack: int, rows: int, depth: int, columns: int) -> int:
    # With few rows, a product takes as long as it takes to read its right side.
    return threads_for(stack * depth * columns * max(2 * rows, FLOPS_A_PASS))


def even_slices(length: int, count: int, granule: int = 1) -> list[slice]:
    """Cut a range into at most `count` nearly equal slices that start at multiples of `granule`."""
    granules = -(-length // granule)
    count = max(min(count, granules), 1)
    edges = [min(granules * index // count * granule, length) for index in range(count + 1)]
    return [slice(*pair) for pair in pairwise(edges)]


def band_count(values: int, threads: int, most: int = BAND_VALUES) -> int:
    """Return how many bands keep each to `most` values and give every thread as many."""
    return -(-values // (most * threads)) * threads


class _Task(Generic[Part]):
    """Parts that threads take one by one. The caller never waits for a helper that has not begun.

    The caller takes from the front and the helpers from the back, so that a core finds in its cache the rows that it
    wrote for the layer before.
    """

    def __init__(self, work: Callable[[Part], object], parts: Sequence[Part]) -> None:
        self.work: Callable[[Part], object] | None = work
        self.parts = deque(parts)
        self.error: BaseException | None = None

    def drain(self, take: Callable[[], Part]) -> None:
        try:
            while work := self.work:
                try:
                    part = take()
                except IndexError:
                    return
                work(part)
        except BaseException as error:
            self.error, self.work = error, None


class _Helpers:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.requests: SimpleQueue[tuple[_Task[Any], threading.Lock]] = SimpleQueue()
        self.count = 0

    def ask(self, task: _Task[Any], count: int) -> "list[threading.Lock]":
        """Return a lock for each helper, which it holds while it works."""
        with suppress(RuntimeError):  # with no thread to be had, the caller does it all
            while self.count < count:
                threading.Thread(target=self.serve, name="vkncnn", daemon=True).start()
                self.count += 1
        locks = [threading.Lock() for _ in range(min(count, self.count))]
        for lock in locks:
            self.requests.put((task, lock))
        return locks

    def serve(self) -> None:
        np.seterr(all="ignore")
        while True:
            task, lock = self.requests.get()
            if lock.acquire(blocking=False):
                task.drain(task.parts.pop)
                lock.release()


def in_parallel(work: Callable[[Part], object], parts: Sequence[Part], threads: int) -> None:
    """Call `work` on every part, in any order. Work that is already shared out is not shared again."""
    helpers = min(threads, len(parts)) - 1
    if helpers < 1:
        for part in parts:
            work(part)
        return
    task, allowed = _Task(work, parts), _allowance.threads
    locks = _helpers.ask(task, helpers)
    _allowance.threads = 1
    try:
        task.drain(task.parts.popleft)
        for lock in locks:
            lock.acquire()
    finally:
        _allowance.threads, task.work = allowed, None
    if task.error:
        raise task.error


def matmul(a: Array, b: Array, out: Array | None = None) -> Array:
    """numpy's matmul for arrays of two or more axes, shared out if it is large."""
    if out is None:
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) if a.ndim + b.ndim > 4 else ()
        out = np.empty((*stack, a.shape[-2], b.shape[-1]), np.float32)
    threads = threads_for_product(prod(out.shape[:-2]), a.shape[-2], *b.shape[-2:])
    if threads == 1:
        return np.matmul(a, b, out=out)
    if out.ndim > 2 and len(out) >= threads and a.shape[:-2] == b.shape[:-2]:
        parts = [(a[part], b[part], out[part]) for part in even_slices(len(out), threads)]
    elif out.shape[-2] > out.shape[-1]:
        parts = [(a[..., part, :], b, out[..., part, :]) for part in even_slices(out.shape[-2], threads)]
    else:
        parts = [(a, b[..., part], out[..., part]) for part in even_slices(out.shape[-1], threads, 16)]
    in_parallel(lambda part: np.matmul(*part), parts, threads)
    return out


@cache
def blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS has one thread count for the process, so the first run to begin lowers it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.runs = 0
        self.saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self.runs:
                self.saved = [(library, library.num_threads) for library in blas_libraries().lib_controllers]
                for library, _ in self.saved:
                    library.set_num_threads(1)
            self.runs += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.runs -= 1
            if not self.runs:
                for library, count in self.saved:
                    library.set_num_threads(count)


@contextmanager
def running(option: Option) -> Iterator[None]:
    """The setting in which layers run: a workspace, our threads and not BLAS's, and no floating-point warnings."""
    allowed, outer = _allowance.threads, WORKSPACE.set(Workspace(option.workspace_allocator))
    try:
        allow_threads(option.num_threads)
        with _blas_limit, np.errstate(all="ignore"):
            yield
    finally:
        _allowance.threads = allowed
        WORKSPACE.reset(outer)


def _after_fork() -> None:
    _helpers.reset()
    _blas_limit.lock = threading.Lock()


_helpers, _blas_limit = _Helpers(), _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
