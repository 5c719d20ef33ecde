"""Turn what a user gives as an input into a blob's value."""

from typing import Any

import numpy as np

from . import limits
from .backend import Value
from .errors import UsageError
from .graph import Graph
from .mat import as_mat
from .spec import FLOAT32, Array

# Layers that hand values on as they are, whatever their type.
CARRIERS = {"Split", "Noop", "Reshape", "Flatten", "Squeeze", "ExpandDims", "Permute", "Crop", "Slice", "Concat"}
INTEGER_READERS = {"Embed", "Dequantize", "Requantize"}


def as_value(graph: Graph, blob: int, given: Any) -> Value:
    """Return a device's blob as it is, and anything else as an array of a type that the blob's readers take."""
    if hasattr(given, "download"):
        return given
    array = as_mat(given)._value()
    limits.require_within(array.size, limits.BLOB_ELEMENTS, "values in a blob")
    if not len(array):
        raise UsageError("an input needs at least one sample")
    if array.dtype not in (FLOAT32, np.int32, np.int8):
        array = _converted(array, _final_readers(graph, blob))
    view = np.require(array, requirements="A").view()
    view.flags.writeable = False
    return view


def _converted(array: Array, readers: set[str]) -> Array:
    if array.itemsize == 2 and "Cast" in readers:
        return array  # fp16 or bf16, which the layer decodes
    if array.dtype.kind in "iu" and readers & INTEGER_READERS:
        narrow = array.astype(np.int32)
        if not np.array_equal(narrow, array):
            raise UsageError("the input has integers that do not fit 32 bits")
        return narrow
    with np.errstate(over="ignore"):
        return array.astype(np.float32)


def _final_readers(graph: Graph, blob: int) -> set[str]:
    """Return the types of the layers that compute with a blob's values."""
    seen: set[int] = set()
    pending = list(graph.readers[blob])
    while pending:
        index = pending.pop()
        if index not in seen and graph.layers[index].type in CARRIERS:
            pending += (reader for top in graph.layers[index].tops for reader in graph.readers[top])
        seen.add(index)
    return {graph.layers[index].type for index in seen}
