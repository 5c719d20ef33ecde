"""Files under the user's cache folder. One that is missing, damaged or cannot be written is only a miss."""

import hashlib
import logging
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

CHECKSUM_BYTES = 32

logger = logging.getLogger(__name__)


def cache_folder() -> Path:
    if home := os.environ.get("XDG_CACHE_HOME"):
        return Path(home, "vkncnn")
    return platformdirs.user_cache_path("vkncnn", appauthor=False)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file so that a reader sees all of the old one or all of the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise


def _checksum(name: str, payload: bytes) -> bytes:
    # The name is covered too, so a sound file in the wrong place is refused.
    return hashlib.sha256(name.encode() + b"\0" + payload).digest()


def load(name: str) -> bytes | None:
    try:
        content = (cache_folder() / name).read_bytes()
    except OSError:
        return None
    payload = content[CHECKSUM_BYTES:]
    if content[:CHECKSUM_BYTES] != _checksum(name, payload):
        logger.info("the cached %s is damaged, and will be made again", name)
        return None
    return payload


def store(name: str, payload: bytes) -> None:
    try:
        write_atomically(cache_folder() / name, _checksum(name, payload) + payload)
    except OSError as error:
        logger.info("%s cannot be cached: %s", name, error)
