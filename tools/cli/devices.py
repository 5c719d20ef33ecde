"""Share work among devices: each has a thread and a model of its own, and takes the next item when it has room."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

Model = TypeVar("Model")
TileProgress = Callable[[int, int], None]  # done, total
# Given a model, items and progress(index, done, total), it returns an iterator that goes on after an item's error.
Operation = Callable[[Any, Iterator[Any], Callable[[int, int, int], None]], Iterator[Any]]

ITEMS_A_DEVICE = 4  # one each that is uploaded, computed and downloaded, and one that waits


@dataclass
class _Request:
    operation: Operation
    item: Any
    progress: TileProgress
    result: Future[Any] = field(default_factory=Future)


class Devices(Generic[Model]):
    def __init__(self, models: Sequence[Model]) -> None:
        self.models = models
        self._queue: deque[_Request] = deque()
        self._changed = threading.Condition()
        self._idle = len(models)
        self._closed = False
        self._threads = [threading.Thread(target=self._serve, args=(model,), daemon=True) for model in models]
        for thread in self._threads:
            thread.start()

    def map(self, operation: Operation, items: Iterable[Any], progress: TileProgress) -> Iterator[tuple[Any, int]]:
        """Yield each item's result in order, with the index of the model that made it. Any thread may call this."""
        pending: deque[Future[Any]] = deque()
        try:
            for item in items:
                pending.append(self._submit(_Request(operation, item, progress)))
                if len(pending) >= ITEMS_A_DEVICE * len(self.models):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for result in pending:
                result.cancel()

    def close(self) -> None:
        """Cancel what waits, and stop each device after its current tile."""
        with self._changed:
            self._closed = True
            while self._queue:
                self._queue.pop().result.cancel()
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _submit(self, request: _Request) -> Future[Any]:
        with self._changed:
            if self._closed:
                raise CancelledError
            self._queue.append(request)
            self._changed.notify()
        return request.result

    def _serve(self, model: Model) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closed)
                if self._closed:
                    return
                first = self._queue.popleft()
                self._idle -= 1
            self._run_while_busy(model, first)
            with self._changed:
                self._idle += 1

    def _take_ahead(self, operation: Operation) -> _Request | None:
        """Return a waiting request that no idle device is about to take."""
        with self._changed:
            spare = len(self._queue) > self._idle and self._queue[0].operation is operation
            return self._queue.popleft() if spare else None

    def _run_while_busy(self, model: Model, first: _Request) -> None:
        """A model's `map` reads ahead, so its items end when none waits. Waiting would hold back finished results."""
        started: dict[int, _Request] = {}  # by index, the oldest first

        def items() -> Iterator[Any]:
            request, index = first, 0
            while True:
                if request.result.set_running_or_notify_cancel():
                    started[index] = request
                    index += 1
                    item, request.item = request.item, None
                    yield item
                if (following := self._take_ahead(first.operation)) is None:
                    return
                request = following

        def progress(index: int, done: int, total: int) -> None:
            if self._closed:
                raise CancelledError
            started[index].progress(done, total)

        try:
            results = first.operation(model, items(), progress)
        except Exception as error:
            if first.result.set_running_or_notify_cancel():
                first.result.set_exception(error)
            return
        while True:
            try:
                result = next(results)
            except StopIteration:
                return
            except BaseException as error:
                started.pop(next(iter(started))).result.set_exception(error)
            else:
                started.pop(next(iter(started))).result.set_result((result, self.models.index(model)))
