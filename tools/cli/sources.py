"""Find the files to run on, and say what is passed over."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from PIL import Image

from ...core.errors import UsageError
from ..media.picture_reader import HEIF_SUFFIXES, formats_by_suffix, is_picture_name
from ..media.video_formats import is_video_name
from ..shared.files import ARRAY_SUFFIXES
from ..shared.whole_files import DRAFTS

Skip = Callable[[Path, str], None]  # told what is passed over, and why

PIPE = Path("-")
# What a pipe holds if it is no picture: a suffix, and the bytes at an offset that tell it.
SIGNATURES = [
    (".npy", 0, b"\x93NUMPY"),
    (".npz", 0, b"PK\3\4"),
    (".mkv", 0, b"\x1a\x45\xdf\xa3"),
    (".mov", 4, b"ftypqt"),
    (".mp4", 4, b"ftyp"),
    (".avi", 8, b"AVI "),
    (".y4m", 0, b"YUV4MPEG"),
    (".ts", 0, b"\x47\x40"),
]


class Source(NamedTuple):
    name: Path  # as the user knows it
    path: Path  # where it can be read: for a pipe, a copy
    folder: Path | None = None  # where it lies below the folder that was named, if it was found in one

    @property
    def is_array(self) -> bool:
        return self.path.suffix.lower() in ARRAY_SUFFIXES

    @property
    def is_video(self) -> bool:
        return is_video_name(self.path)


def identity(path: Path) -> object:
    """The same for every name and link of one file. Some network file systems number no files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


class Finder:
    """`unreadable` counts the folders and files that should have been searched or run, and could not."""

    def __init__(self, recursive: bool, output_folder: Path | None, scratch: Callable[[], Path], skip: Skip) -> None:
        self._recursive, self._scratch, self._skip = recursive, scratch, skip
        self._output_folder = identity(output_folder) if output_folder and output_folder.is_dir() else None
        self._seen: set[object] = set()
        self.unreadable = 0

    def find(self, names: Sequence[Path]) -> list[Source]:
        found: dict[Path, Source] = {}
        for name in dict.fromkeys(names):
            for source in self._sources_of(name):
                found.setdefault(Path(os.path.abspath(source.path)), source)
        return list(found.values())

    def _sources_of(self, name: Path) -> list[Source]:
        if name == PIPE:
            if sys.stdin is None or sys.stdin.isatty():
                raise UsageError("- reads standard input, but nothing is piped into it")
            return [Source(name, self._copy(sys.stdin.buffer, "stdin"))]
        if name.is_file():
            return [Source(name, name)]
        if not name.is_dir():
            with name.open("rb") as pipe:
                return [Source(name, self._copy(pipe, name.stem))]
        self._seen = {identity(name)}
        return list(self._search(name, Path(), sorted(name.iterdir())))

    def _search(self, root: Path, below: Path, entries: list[Path]) -> Iterator[Source]:
        for path in entries:
            try:
                if path.match(DRAFTS):
                    continue
                if reason := self._reason_to_skip(path):
                    self._skip(path, reason)
                elif path.is_dir():
                    self._seen.add(identity(path))
                    yield from self._search(root, below / path.name, sorted(path.iterdir()))
                else:
                    yield Source(path, path, below)
            except OSError as error:
                self.unreadable += 1
                self._skip(path, f"it cannot be read: {error.strerror}")

    def _reason_to_skip(self, path: Path) -> str | None:
        if path.name.startswith("."):
            return "it is hidden"
        if path.is_dir():
            if identity(path) == self._output_folder:
                return "it is the output folder"
            if not self._recursive:
                return "it is a subfolder; see --recursive"
            return "it leads to a folder that is searched already" if identity(path) in self._seen else None
        if not path.is_file():
            return "it is a broken link, or no regular file"
        if is_picture_name(path) or is_video_name(path) or path.suffix.lower() in ARRAY_SUFFIXES:
            return None
        if path.suffix.lower() in HEIF_SUFFIXES:
            return "HEIC needs `pip install pillow-heif`"
        return "its suffix is that of no known picture, video or array"

    def _copy(self, pipe: BinaryIO, stem: str) -> Path:
        """Decoders need to seek, so a pipe goes to a file, whose suffix says what it holds."""
        copy = self._scratch() / "pipe"
        with copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        if not copy.stat().st_size:
            raise UsageError(f"nothing came through the pipe ({stem})")
        return copy.rename(copy.with_name(stem + _suffix_of(copy)))


def _suffix_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(16)
        try:
            name = Image.open(file, formats=[*dict.fromkeys(formats_by_suffix().values()).keys() & Image.OPEN]).format
        except Exception:  # whatever is wrong, the reader will say it
            return next((suffix for suffix, at, mark in SIGNATURES if head.startswith(mark, at)), ".unknown")
    return f".{str(name).lower()}"
