"""Writing that leaves a whole file or none, even if the process is killed."""

import os
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ...core.errors import UsageError

DRAFTS = ".vkncnn-*.part"
# Windows cannot replace a file that is open, and virus scanners and indexers open new files for a moment.
RETRY_SECONDS = (0.05, 0.1, 0.25, 0.5, 1.0) if sys.platform == "win32" else ()

_open_drafts: set[Path] = set()


@contextmanager
def whole_file(path: Path, check: Callable[[Path], None] | None = None) -> Iterator[BinaryIO]:
    """Open a draft that takes the place of `path` once it is complete. `check` sees it then, and may refuse."""
    if path.exists() and not path.is_file():
        raise UsageError(f"{path} is not a regular file")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(DRAFTS.replace("*", secrets.token_hex(6)))
    _open_drafts.add(draft)
    try:
        with ExitStack() as until_replaced:
            with draft.open("x+b") as file:
                if sys.platform != "win32":
                    until_replaced.callback(os.close, held := os.dup(file.fileno()))
                    with suppress(OSError):  # some network file systems have no locks
                        _lock(held)
                yield file
                file.flush()
                os.fsync(file.fileno())
            if check:
                check(draft)
            _replace(draft, path)
    except OSError as error:
        if error.strerror and error.filename in (None, str(draft)):
            error.filename = str(path)
        raise
    finally:
        _remove(draft)
        _open_drafts.discard(draft)


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove what killed runs left. A draft in use is locked, or on Windows open, and so stays."""
    with suppress(OSError):
        for draft in folder.glob(DRAFTS):
            with suppress(OSError):
                with draft.open("r+b") as file:
                    _lock(file.fileno())
                draft.unlink()


def remove_own_drafts() -> None:
    """For a process that is about to end without unwinding."""
    for draft in list(_open_drafts):
        _remove(draft)


def _lock(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _replace(draft: Path, path: Path) -> None:
    for seconds in RETRY_SECONDS:
        try:
            return os.replace(draft, path)
        except PermissionError:
            time.sleep(seconds)
    os.replace(draft, path)


def _remove(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()
