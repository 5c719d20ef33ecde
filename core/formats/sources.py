"""Open whatever a model is given as: a path, an open file, bytes or a DataReader."""

import contextlib
import io
import mmap
import os
import stat
import sys
import time
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Annotated, Any

from .. import limits
from ..errors import FileError, FormatError, MissingFileError, UsageError
from . import foreign
from .datareader import DataReader, DataReaderFromMemory, DataReaderFromStdio, is_buffer

MAP_ABOVE_BYTES = 32 << 20
# Windows lets nobody replace or delete a mapped file, so a loaded Net would lock its model there.
MAPS_FILES = sys.platform != "win32"
# A file system stamps writes with a coarse clock. Within one tick, a second write would go unnoticed.
STAMP_TICK_NS = 20_000_000
LONGEST_PATH = 4096


def _is_source(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | DataReader) or hasattr(source, "read") or is_buffer(source)


Source = Annotated[Any, _is_source, "a path, an open file, bytes or a DataReader"]


class MappedFile:
    """A weight file in memory. Touching a page that was cut off kills the process, so `check` comes first."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._name = name
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        if 0 <= (age := time.time_ns() - self._read_stamp()[1]) < STAMP_TICK_NS:
            time.sleep((STAMP_TICK_NS - age) / 1e9)
        self._stamp = self._read_stamp()
        self.memory = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)

    def _read_stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def check(self) -> None:
        if self._read_stamp() != self._stamp:
            raise FormatError(
                f"{self._name} has changed since it was loaded, and the weights are mapped from it. Call load_model "
                "again. To update a model that is in use, write a new file and rename it over the old one"
            )


@dataclass
class WeightSource:
    name: str
    reader: DataReader
    head: bytes = b""  # the first bytes, where they can be had without consuming them
    mapped: MappedFile | None = None
    whole: bool = True  # False for a stream, which may hold more than this model


def read_param(source: Any) -> tuple[bytes | str, str]:
    """Return the contents of a param file, up to just past the limit, and a name for messages."""
    size, source = limits.PARAM_FILE_BYTES + 1, _path_if_it_is_one(source)
    if isinstance(source, str | os.PathLike):
        with _open(source) as file:
            return _refuse_large_weights(file.read(size), os.fsdecode(source))
    if isinstance(source, io.TextIOBase):
        try:
            return source.read(size), _name_of(source)
        except UnicodeError as error:
            raise FormatError(f'cannot read {_name_of(source)} as text; open it with "rb": {error}') from None
    if isinstance(source, DataReader) or hasattr(source, "read"):
        reader = source if isinstance(source, DataReader) else DataReaderFromStdio(source)
        return _refuse_large_weights(reader._take(size).tobytes(), _name_of(source))
    return _refuse_large_weights(_bytes_of(source)[:size], "the param data")


def _refuse_large_weights(data: bytes, name: str) -> tuple[bytes, str]:
    """Cut a large file that is something else, so that it is refused for what it is and not for its size."""
    wrong = len(data) > limits.PARAM_FILE_BYTES and not foreign.is_param(data)
    return data[: foreign.HEAD_BYTES] if wrong else data, name


@contextlib.contextmanager
def open_weights(source: Any) -> Iterator[WeightSource]:
    source = _path_if_it_is_one(source)
    if isinstance(source, DataReader):
        yield WeightSource("the DataReader", source, whole=False)
    elif isinstance(source, str | os.PathLike):
        with _open(source) as file:
            yield _weight_file(file, os.fsdecode(source))
    elif isinstance(source, io.TextIOBase):
        raise UsageError(f'{_name_of(source)} is open as text; open it with "rb"')
    elif hasattr(source, "read"):
        yield WeightSource(_name_of(source), DataReaderFromStdio(source), _peek(source))
    else:
        data = _bytes_of(source)
        yield WeightSource("the weight data", DataReaderFromMemory(data), data[: foreign.HEAD_BYTES])


def _path_if_it_is_one(source: Any) -> Any:
    """ncnn takes bytes as a path, and we take them as contents. No model's contents name a file."""
    is_path = isinstance(source, bytes) and len(source) < LONGEST_PATH and os.path.isfile(source)
    return os.fsdecode(source) if is_path else source


def _weight_file(file: IO[bytes], name: str) -> WeightSource:
    status = os.fstat(file.fileno())
    limits.require_within(status.st_size, limits.WEIGHT_FILE_BYTES, f"bytes in {name}")
    if MAPS_FILES and status.st_size > MAP_ABOVE_BYTES and stat.S_ISREG(status.st_mode):
        with contextlib.suppress(OSError):  # some file systems cannot map, and are read instead
            mapped = MappedFile(file, name)
            return WeightSource(name, DataReaderFromMemory(mapped.memory), _peek(file), mapped)
    return WeightSource(name, DataReaderFromStdio(file), _peek(file))


def _peek(file: Any) -> bytes:
    if not hasattr(file, "seekable") or not file.seekable():
        return b""
    position = file.tell()
    head = file.read(foreign.HEAD_BYTES)
    file.seek(position)
    return head


def _open(path: str | os.PathLike[str]) -> IO[bytes]:
    name = os.fsdecode(path)
    if name.lstrip().startswith(str(foreign.MAGIC)) and "\n" in name:
        raise UsageError("this is the text of a param file and not a path; pass it to load_param_mem")
    try:
        return open(path, "rb")
    except FileNotFoundError:
        raise MissingFileError(f"there is no file {name} (looked for {os.path.abspath(name)})") from None
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None


def _name_of(file: Any) -> str:
    name = getattr(file, "name", None)
    return name if isinstance(name, str) else f"the {type(file).__name__}"


def _bytes_of(source: Any) -> bytes:
    """Return bytes as they are, and a copy of any buffer that could change later."""
    try:
        return source if isinstance(source, bytes) else memoryview(source).tobytes()
    except TypeError:
        raise UsageError(
            f"a path, an open file, bytes or a DataReader is needed, not a {type(source).__name__}"
        ) from None
