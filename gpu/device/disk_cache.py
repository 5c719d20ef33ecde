"""Files under the user's cache folder. One that is missing, damaged or cannot be written is only a miss.

The GPU's driver runs what is kept here, so nothing is read that another account could have written.
"""

import hashlib
import logging
import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

CHECKSUM_BYTES = 32

logger = logging.getLogger(__name__)


def cache_folder() -> Path:
    if home := os.environ.get("XDG_CACHE_HOME"):
        return Path(home, "vkncnn")
    return platformdirs.user_cache_path("vkncnn", appauthor=False)


if sys.platform == "win32":

    def _is_private(path: Path, status: os.stat_result) -> bool:
        """By default, Windows keeps other accounts out of the user's profile, and lets them write everywhere else."""
        profile = Path(os.path.expanduser("~")), platformdirs.user_cache_path()
        return any(path.resolve().is_relative_to(folder.resolve()) for folder in profile)

else:
    import grp
    import pwd

    def _is_private(path: Path, status: os.stat_result) -> bool:
        if status.st_uid not in (os.geteuid(), 0) or status.st_mode & stat.S_IWOTH:
            return False
        return not status.st_mode & stat.S_IWGRP or _is_own_group(status.st_gid)

    def _is_own_group(number: int) -> bool:
        """Many systems give each user a group of their own, and let it write to all that the user makes."""
        try:
            user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
        except KeyError:
            return False
        return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


@cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


def distrust(path: Path) -> str:
    """Say why a file or a folder in the cache cannot be trusted, if it cannot."""
    for each in dict.fromkeys((cache_folder(), path)):
        with suppress(OSError):
            if not _is_private(each, each.stat()):
                return f"other accounts can write to {each}"
    return ""


def _require_trust(folder: Path) -> None:
    if reason := distrust(folder):
        _warn_once(f"vkncnn's cache is not used, because {reason}. Make that private, or set XDG_CACHE_HOME.")
        raise PermissionError(0, reason)


def read_trusted(path: Path) -> bytes:
    """Return the content of a file in the cache, or raise an OSError."""
    _require_trust(path.parent)
    with path.open("rb") as file:
        # The open file is checked, as the folders might have been swapped by now.
        if not _is_private(path, os.fstat(file.fileno())):
            raise PermissionError(0, f"other accounts can write to {path}")
        return file.read()


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file in the cache so that a reader sees all of the old one or all of the new one."""
    for folder in (cache_folder(), path.parent):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_trust(folder)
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
        content = read_trusted(cache_folder() / name)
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
