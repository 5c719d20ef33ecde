"""Name the outputs, so that none takes the place of an input, of another output or of a file of the user's."""

import os
import shutil
import sys
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from ...core.errors import UsageError, warn
from ..media.picture_writer import picture_format
from ..media.video_formats import MUXERS
from ..shared.files import ARRAY_SUFFIXES
from ..shared.whole_files import remove_abandoned_drafts, whole_file
from .ledger import Ledger
from .sources import PIPE, Skip, Source, identity

DEFAULT_ENDING = "_out"


class Destination:
    """A file, a folder, standard output, or else NAME_out in the current folder."""

    def __init__(self, output: str | None, suffix: str | None, ledger: Ledger, overwrite: bool) -> None:
        self._ledger, self._overwrite = ledger, overwrite
        self.file: Path | None = None
        self.folder: Path | None = None
        self.suffix = suffix and "." + suffix.lower().lstrip(".")
        self.was_asked_for = bool(output or suffix)
        self._stems: dict[Source, str] = {}
        self._inputs: set[object] = set()
        if output == "-":
            self.file = PIPE
        elif output:
            self._parse(output)
        if self.suffix and self.suffix not in (*ARRAY_SUFFIXES, *MUXERS) and not picture_format(self.suffix):
            raise UsageError(
                f"{self.file or '*' + self.suffix}: name a picture format such as .png or .jpg, "
                "a video format such as .mp4 or .mkv, or .npy or .npz"
            )

    def _parse(self, output: str) -> None:
        path = Path(output)
        if path.suffix and not path.is_dir() and not output.endswith(("/", os.sep)):
            if self.suffix and _format_of(self.suffix) != _format_of(path.suffix.lower()):
                warn(f"--format is for folders and pipes; {path} is written as its name says", UserWarning)
            self.file, self.suffix = path, path.suffix.lower()
        elif path.exists() and not path.is_dir():
            raise UsageError(f"{path} is a file, and has no suffix that says what to write")
        else:
            self.folder = path

    def without_earlier_outputs(self, sources: Sequence[Source], skip: Skip) -> list[Source]:
        """Leave out what was made of another of the sources, or was made earlier in the place where outputs go."""
        real_paths = {os.path.realpath(source.path) for source in sources}
        usual_names = {_key(source.name.with_name(source.path.stem + DEFAULT_ENDING)) for source in sources}

        def is_earlier_output(source: Source) -> bool:
            origins = self._ledger.sources_of(source.path)
            if origins & real_paths - {os.path.realpath(source.path)}:
                return True
            folder = self._folder_for(source)
            in_place = folder.is_dir() and identity(folder) == identity(source.path.parent)
            named_so = self.folder is None and _key(source.name.with_name(source.path.stem)) in usual_names
            return in_place and (named_so or (bool(origins) and source.folder is not None))

        kept = []
        for source in sources:
            if is_earlier_output(source):
                skip(source.name, "it is an earlier output; name it alone to run on it")
            else:
                kept.append(source)
        return kept

    def expect(self, names: Sequence[Path]) -> None:
        """Settle what follows from the inputs as they were typed."""
        if self.file and (len(set(names)) > 1 or any(name != PIPE and name.is_dir() for name in names)):
            if self.file == PIPE:
                raise UsageError("standard output takes one result; several inputs need a folder for --output")
            hint = f"for one of that name: {self.file}/"
            raise UsageError(f"a folder or several inputs need a folder for --output; {hint}")
        if not self.file and not self.folder and list(names) == [PIPE]:
            self.file = PIPE

    def prepare(self, sources: Sequence[Source], other_inputs: Iterable[Path]) -> None:
        self._stems = _stems(sources)
        self._inputs = {identity(path) for path in (*(each.path for each in sources), *other_inputs) if path.exists()}
        for folder in {self._folder_for(source) for source in sources}:
            remove_abandoned_drafts(folder)

    def _folder_for(self, source: Source) -> Path:
        return self.file.parent if self.file else (self.folder or Path()) / (source.folder or "")

    def suffix_for(self, source: Source, usual: str) -> str:
        """In a folder that has both, a format for pictures leaves the videos alone, and the other way round."""
        mismatch = self.suffix not in ARRAY_SUFFIXES and (self.suffix in MUXERS) != source.is_video
        return usual if not self.suffix or (mismatch and source.folder) else self.suffix

    def path_for(self, source: Source, suffix: str) -> Path:
        ending = "" if self.folder else DEFAULT_ENDING
        return self.file or self._folder_for(source) / f"{self._stems[source]}{ending}{suffix}"

    def is_done(self, path: Path) -> bool:
        return path != PIPE and path.is_file() and path.stat().st_size > 0 and identity(path) not in self._inputs

    def is_own(self, path: Path) -> bool:
        return bool(self._ledger.sources_of(path))

    def check(self, path: Path) -> None:
        """Raise an error unless the path may be written."""
        if path == PIPE:
            if sys.stdout.isatty():
                raise UsageError("standard output is a terminal; pipe it onward, or name a file with --output")
        elif path.exists():
            if identity(path) in self._inputs:
                raise UsageError(f"{path} is an input, and is never overwritten; choose another --output")
            if self.is_done(path) and not self._overwrite and not self.is_own(path):
                raise UsageError(f"{path} exists, and is no known output of vkncnn; --overwrite replaces it")

    @contextmanager
    def open(self, path: Path, source: Source) -> Iterator[BinaryIO]:
        def accept(draft: Path) -> None:
            self.check(path)  # again, since a video may have taken hours
            self._ledger.add(draft, source.path)

        self.check(path)
        if path != PIPE:
            with whole_file(path, accept) as file:
                yield file
            return
        with tempfile.TemporaryFile() as draft:
            yield cast(BinaryIO, draft)  # on Windows it is a wrapper
            draft.seek(0)
            shutil.copyfileobj(draft, sys.stdout.buffer)
            sys.stdout.buffer.flush()


def _format_of(suffix: str) -> str:
    return picture_format(suffix) or suffix


def _key(path: Path) -> str:
    """Names with the same key are one file on Windows or macOS."""
    return unicodedata.normalize("NFD", str(path)).casefold()


def _stems(sources: Sequence[Source]) -> dict[Source, str]:
    """Return a name of its own for each file: its stem, or else its whole name, or else that with a number."""

    def key(source: Source, name: str) -> str:
        return _key((source.folder or Path()) / name)

    counts = Counter(key(source, source.path.stem) for source in sources)
    stems: dict[Source, str] = {}
    used: set[str] = set()
    for source in sources:
        stem = base = source.path.stem if counts[key(source, source.path.stem)] == 1 else source.path.name
        number = 1
        while key(source, stem) in used:
            number += 1
            stem = f"{base}_{number}"
        used.add(key(source, stem))
        stems[source] = stem
    return stems
