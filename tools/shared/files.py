"""Array files, and writing that leaves a whole file or none."""

import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np

from ...core.errors import FormatError, UsageError
from ...core.tensor.spec import Array

ARRAY_SUFFIXES = (".npy", ".npz")


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Open a draft that takes the place of `path` once it is complete."""
    if path.exists() and not path.is_file():
        raise UsageError(f"{path} is not a regular file")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".vkncnn-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            yield file
        os.replace(draft, path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def read_arrays(path: Path) -> dict[str, Array]:
    """Return the arrays of a .npz by name, or that of a .npy under the empty name."""
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise FormatError(f"{path} is damaged, or is not a numpy file of plain arrays") from error
    if not arrays or not all(isinstance(array, np.ndarray) and array.dtype.kind in "biuf" for array in arrays.values()):
        raise FormatError(f"{path} does not hold arrays of real numbers")
    return arrays


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    if path.suffix.lower() == ".npy" and len(arrays) > 1:
        raise UsageError(f"{path} can hold one array, but there are {len(arrays)}: use .npz, or --extract one")
    with whole_file(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, next(iter(arrays.values())))
            return
        # np.savez takes names as keywords, and a blob may be called "file".
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)
