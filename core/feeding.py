"""Turn what a user gives as an input into a blob's value."""

from typing import Any

import numpy as np

from . import limits
from .backend import Value
from .errors import UsageError
from .graph import Graph
from .layer import Layer
from .operator import Operator
from .tensor.cache_mat import CacheMat
from .tensor.mat import Mat
from .tensor.spec import FLOAT32, Array

INTEGER_READERS = {"Embed", "Dequantize", "Requantize"}


def as_value(graph: Graph, blob: int, given: Any) -> Value:
    """Return a device's blob as it is, and anything else as an array of a type that the blob's readers take."""
    if isinstance(given, CacheMat) and (cache := given.unread):
        return cache
    if hasattr(given, "download"):
        return given
    array = (given if isinstance(given, Mat) else Mat(graph.numbers_for(blob, given)))._value()
    limits.require_within(array.size, limits.BLOB_ELEMENTS, "values in a blob")
    if not len(array):
        raise UsageError("an input needs at least one sample")
    if array.dtype != FLOAT32:
        array = _converted(array, _final_readers(graph, blob))
    view = array.view() if array.flags.aligned else array.copy()
    view.flags.writeable = False
    return view


def _converted(array: Array, readers: list[Layer]) -> Array:
    types = {reader.type for reader in readers}
    if array.dtype in (np.int32, np.int8) and all(reader.takes_any_type for reader in readers):
        return array
    if array.itemsize == 2 and "Cast" in types:
        return array  # fp16 or bf16, which the layer decodes
    if array.dtype.kind in "iu" and types & INTEGER_READERS:
        narrow = array.astype(np.int32)
        if not np.array_equal(narrow, array):
            raise UsageError("the input has integers that do not fit 32 bits")
        return narrow
    with np.errstate(over="ignore"):
        return array.astype(np.float32)


def _final_readers(graph: Graph, blob: int) -> list[Layer]:
    """Return the layers that compute with a blob's values, looking past those that only hand them on."""
    readers, seen, pending = [], {blob}, [blob]
    while pending:
        current = pending.pop()
        for layer in (graph.layers[index] for index in graph.readers[current]):
            if _hands_on(layer, current):
                pending += (top for top in layer.tops if top not in seen)
                seen.update(layer.tops)
            else:
                readers.append(layer)
    return readers


def _hands_on(layer: Layer, blob: int) -> bool:
    decodes = layer.type in INTEGER_READERS or layer.type == "Cast" or layer.support_int8_storage
    is_data = blob == layer.bottoms[0] or layer.type == "Concat"  # further inputs are sizes or references
    return isinstance(layer, Operator) and layer.takes_any_type and is_data and not decodes
