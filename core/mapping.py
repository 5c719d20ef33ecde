"""Work through a stream of items in order, with two of them under way at once."""

import itertools
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np

from .errors import UsageError
from .picture_input import refuse_pil_image
from .tensor.mat import Mat, as_numbers
from .tensor.picture import Picture

Result = TypeVar("Result")
Task = Callable[[], Result]

# While the GPU works for one thread, the other downloads the item before and uploads the item after.
OVERLAPPING_THREADS = 2
# A finalizer may interrupt a thread that holds a lock which the workers need, so it never waits for long.
FINALIZER_SECONDS = 10.0


class OrderedMap(Generic[Result]):
    """An iterator over the results of items. `next` raises an item's error in its place, and can be called again.

    `prepare(index, item)` gives a task. It runs in the caller's thread, as the iterable does, and copies what it needs
    of the item, since a source may fill one buffer again and again. At most `threads + 1` items are held; without
    threads, each task runs when its result is asked for. `stopped` is set when the tasks under way are not wanted.
    """

    def __init__(
        self,
        prepare: Callable[[int, Any], Task[Result]],
        items: Iterable[Any],
        threads: int,
        stopped: threading.Event | None = None,
    ) -> None:
        try:
            self._items = iter(items)
        except TypeError:
            raise UsageError(f"map takes an iterable of inputs, not a {type(items).__name__}") from None
        self._prepare = prepare
        self._indexes = itertools.count()
        self._depth = threads + 1
        self._workers = _Workers(threads, stopped or threading.Event())
        self._futures: deque[Future[Result]] = deque()
        weakref.finalize(self, self._workers.stop, FINALIZER_SECONDS)

    def __iter__(self) -> "OrderedMap[Result]":
        return self

    def __next__(self) -> Result:
        while len(self._futures) < self._depth and self._start_next_item():
            pass
        if not self._futures:
            self.close()
            raise StopIteration
        # Waits without taking the item, so that Ctrl-C loses none.
        if isinstance(self._futures[0].exception(), StopIteration):
            raise RuntimeError("the work on an item raised StopIteration") from self._futures.popleft().exception()
        return self._futures.popleft().result()

    def __enter__(self) -> "OrderedMap[Result]":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop the items that have not begun, and wait for the others. Dropping the iterator does the same."""
        self._items = iter(())
        self._futures.clear()
        self._workers.stop()

    def _start_next_item(self) -> bool:
        try:
            task = self._prepare(next(self._indexes), next(self._items))
        except StopIteration:
            self._items = iter(())
            return False
        except Exception as error:
            self._futures.append(Future())
            self._futures[-1].set_exception(error)
        else:
            self._futures.append(self._workers.submit(task))
        return True


class _Workers:
    """Threads that start with the first task. Unlike an executor's, they can be stopped from a finalizer."""

    def __init__(self, count: int, stopped: threading.Event) -> None:
        self._count = count
        self._stopped = stopped
        self._threads: list[threading.Thread] = []
        self._queue: SimpleQueue[tuple[Task[Any], Future[Any]] | None] = SimpleQueue()

    def submit(self, task: Task[Result]) -> "Future[Result]":
        future: Future[Result] = Future()
        if not self._count:
            _fulfil(task, future, Exception)
            return future
        if len(self._threads) < self._count:
            thread = threading.Thread(target=self._serve, name="vkncnn-map", daemon=True)
            thread.start()
            self._threads.append(thread)
        self._queue.put((task, future))
        return future

    def stop(self, seconds: float | None = None) -> None:
        self._stopped.set()
        for _ in self._threads:
            self._queue.put(None)
        if threading.current_thread() not in self._threads:
            while self._threads:
                self._threads[-1].join(seconds)
                self._threads.pop()

    def _serve(self) -> None:
        while work := self._queue.get():
            if self._stopped.is_set():
                work[1].cancel()
            else:
                _fulfil(*work, BaseException)
            del work  # an idle thread holds no picture


def _fulfil(task: Task[Result], future: "Future[Result]", caught: type[BaseException]) -> None:
    try:
        future.set_result(task())
    except caught as error:
        future.set_exception(error)
        del future  # the traceback holds this frame, and the future holds the traceback


def copied_inputs(item: Any) -> tuple[Any, ...]:
    """Return the arguments of a Net's call for an item, which is one input, a tuple of them or a dict."""
    if isinstance(item, Mapping):
        return ({key: _copied(value) for key, value in item.items()},)
    return tuple(map(_copied, item if isinstance(item, tuple) else (item,)))


def _copied(value: Any) -> Any:
    refuse_pil_image(value)
    if isinstance(value, Picture):
        return Picture(value.pixels.copy(), value.size, *value.conversion)
    if isinstance(value, Mat):
        return value.clone()
    return value if hasattr(value, "download") else np.array(as_numbers(value))
