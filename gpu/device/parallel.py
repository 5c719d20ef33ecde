"""Work on every core. Unlike concurrent.futures, this still works after the main thread has ended."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

Item = TypeVar("Item")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def taken(pending: deque[Item]) -> Iterator[Item]:
    """Take items from the front of a queue that other threads take from too."""
    while True:
        try:
            item = pending.popleft()
        except IndexError:
            return
        yield item


@contextmanager
def helpers(count: int, work: Callable[[], object], stop: Callable[[], object]) -> Iterator[None]:
    """Run `work` on other threads during the block, if any can be started. Then call `stop` and wait for them."""
    threads = []
    try:
        with suppress(RuntimeError):
            for _ in range(count):
                thread = threading.Thread(target=work, name="vkncnn-compile")
                thread.start()
                threads.append(thread)
        yield
    finally:
        stop()
        for thread in threads:
            thread.join()


def for_each(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `work` on every item, with the calling thread as one of the workers. The first failure ends it."""
    pending = deque(items)
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            for item in taken(pending):
                work(item)
        except BaseException as error:
            errors.append(error)
            pending.clear()

    with helpers(min(core_count(), len(pending)) - 1, drain, pending.clear):
        drain()
    if errors:
        raise errors.pop(0)
