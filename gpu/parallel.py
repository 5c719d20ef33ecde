"""Work on every core. Unlike concurrent.futures, this still works after the main thread has ended."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

Item = TypeVar("Item")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_each(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `work` on every item, with the calling thread as one of the workers. The first failure ends it."""
    pending = deque(items)
    errors: list[BaseException] = []

    def drain() -> None:
        while not errors:
            try:
                item = pending.popleft()
            except IndexError:
                return
            try:
                work(item)
            except BaseException as error:
                errors.append(error)

    helpers = []
    try:
        with suppress(RuntimeError):  # no more threads can be started
            for _ in range(min(core_count(), len(pending)) - 1):
                helper = threading.Thread(target=drain, name="vkncnn-compile")
                helper.start()
                helpers.append(helper)
        drain()
    finally:
        pending.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors.pop(0)
