"""Files of numpy arrays."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np

from ...core.errors import FormatError, UsageError
from ...core.tensor.spec import Array
from .whole_files import whole_file

ARRAY_SUFFIXES = (".npy", ".npz")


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
    with whole_file(path) as file:
        save_arrays(file, path.suffix.lower(), arrays)


def save_arrays(file: BinaryIO, suffix: str, arrays: Mapping[str, Array]) -> None:
    if suffix == ".npy":
        if len(arrays) > 1:
            raise UsageError(f"a .npy can hold one array, but there are {len(arrays)}: use .npz, or --extract one")
        return np.save(file, next(iter(arrays.values())))
    # np.savez takes names as keywords, and a blob may be called "file".
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
