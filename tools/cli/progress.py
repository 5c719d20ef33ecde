"""One progress bar for all the files, frames and tiles of a run."""

import threading
from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

from rich.progress import Progress

from ..shared.console import printable
from .sources import Source

Item = TypeVar("Item")

LONGEST_NAME = 30


class RunProgress:
    """A file counts by its bytes, which is the best guess at its work that costs nothing."""

    def __init__(self, bars: Progress, sources: Sequence[Source]) -> None:
        self._bars, self._lock = bars, threading.Lock()
        self._weights = dict.fromkeys(sources, 1)
        for source in sources:
            with suppress(OSError):
                self._weights[source] += source.path.stat().st_size
        self._total, self._files_done = sum(self._weights.values()), 0
        self._bar = bars.add_task("", total=self._total)

    def advance(self, source: Source, share: float, detail: str = "") -> None:
        files = f"{self._files_done}/{len(self._weights)} files, " if len(self._weights) > 1 else ""
        description = f"{files}{printable(source.name.name[-LONGEST_NAME:])} {detail}".rstrip()
        self._bars.update(self._bar, advance=share * self._weights[source], description=description)

    def finish(self, source: Source, unworked_share: float) -> None:
        """What was skipped leaves the total, so that it does not flatter the estimate."""
        with self._lock:
            self._files_done += 1
            self._total -= round(unworked_share * self._weights[source])
            self._bars.update(self._bar, total=self._total)
        self.advance(source, 0)


class FileProgress:
    def __init__(self, run: RunProgress, source: Source) -> None:
        self._run, self._source = run, source
        self._lock = threading.Lock()
        self._frames_done, self._frames, self._share = 0, 1, 0.0

    def show_tiles(self, done: int, total: int) -> None:
        self._reach(self._frames_done + done / total)

    def count_frames(self, frames: Iterable[Item], expected: int) -> Generator[Item, None, None]:
        self._frames = expected
        self._reach(0)
        for frame in frames:
            self._frames_done += 1
            self._reach(self._frames_done)
            yield frame

    def finish(self, worked: bool) -> None:
        if worked:
            self._reach(self._frames)
        self._run.finish(self._source, 1 - self._share)

    def _reach(self, frames: float) -> None:
        detail = f"frame {self._frames_done}/{max(self._frames, self._frames_done)}" if self._frames > 1 else ""
        with self._lock:
            share = max(min(frames / self._frames, 1), self._share)
            self._run.advance(self._source, share - self._share, detail)
            self._share = share
