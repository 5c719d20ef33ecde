"""End quietly on Ctrl-C and its relatives, and leave no half-written file."""

import os
import signal
import threading
from contextlib import suppress
from types import FrameType
from typing import Any

from ..shared.whole_files import remove_own_drafts

SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
GRACE_SECONDS = 3
SHOW_CURSOR = b"\x1b[?25h\n"  # a progress bar hides it


class Interrupts:
    """Within it, a signal raises KeyboardInterrupt. A second one, or unwinding that takes long, ends the process."""

    def __init__(self) -> None:
        self.status: int | None = None  # as a shell reports the signal that came
        self._earlier: dict[int, Any] = {}
        self._unwound = threading.Event()

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            # A signal that the caller ignores, as nohup does, or handles itself, stays so.
            for number in SIGNALS:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._earlier[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *error: object) -> None:
        self._unwound.set()
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.status is not None:
            self._end_now()
        self.status = 128 + number
        threading.Thread(target=self._end_unless_unwound, daemon=True).start()
        raise KeyboardInterrupt

    def _end_unless_unwound(self) -> None:
        if not self._unwound.wait(GRACE_SECONDS):
            self._end_now()

    def _end_now(self) -> None:
        remove_own_drafts()
        with suppress(OSError):
            if os.isatty(2):
                os.write(2, SHOW_CURSOR)
        os._exit(self.status or 1)
