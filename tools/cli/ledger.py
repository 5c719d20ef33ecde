"""Remember which files `vkncnn run` made, and from what.

Files are known by their content. One that was moved is still known, and one that was edited is the user's.
A ledger that is lost or cannot be written only makes the command more careful.
"""

import hashlib
import logging
import os
import sqlite3
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...gpu.device.disk_cache import cache_folder, distrust

logger = logging.getLogger(__name__)

MOST_ENTRIES = 1_000_000
BLOCK_BYTES = 1 << 20
SCHEMA = "CREATE TABLE IF NOT EXISTS outputs (size INTEGER, digest BLOB, source BLOB, UNIQUE (size, digest, source))"


class Ledger:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._path = cache_folder() / "outputs.sqlite"
        self._database: sqlite3.Connection | None = None

    def close(self) -> None:
        with self._lock:
            if self._database:
                self._database.close()
                self._database = None

    def add(self, output: Path, source: Path) -> None:
        entry = (output.stat().st_size, _digest(output), os.fsencode(os.path.realpath(source)))
        self._execute("INSERT OR REPLACE INTO outputs VALUES (?, ?, ?)", entry)
        self._execute("DELETE FROM outputs WHERE rowid <= last_insert_rowid() - ?", (MOST_ENTRIES,))

    def sources_of(self, path: Path) -> set[str]:
        """Return the real paths of the inputs that gave a file with this content."""
        with suppress(OSError):
            if rows := self._execute("SELECT digest, source FROM outputs WHERE size = ?", (path.stat().st_size,)):
                own = _digest(path)
                return {os.fsdecode(source) for digest, source in rows if digest == own}
        return set()

    def _execute(self, statement: str, values: tuple[Any, ...]) -> list[Any]:
        with self._lock:
            try:
                self._database = self._database or self._open()
                return self._database.execute(statement, values).fetchall()
            except (OSError, sqlite3.Error) as error:
                logger.info("%s cannot be used: %s", self._path, error)
                if type(error) is sqlite3.DatabaseError:  # damaged, so the next use starts a new one
                    self._database = None
                    with suppress(OSError):
                        self._path.unlink()
                return []

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
        # A forged entry would let a run replace a file of the user's.
        if reason := distrust(self._path):
            raise PermissionError(reason)
        database = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        try:
            database.execute("PRAGMA synchronous = OFF")
            database.execute(SCHEMA)
        except sqlite3.Error:
            database.close()
            raise
        return database


def _digest(path: Path) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            digest.update(block)
    return digest.digest()[:16]
