"""The parts of a pickled Net that take more than a copy: its param file and its custom types."""

import copy
import functools
import pickle
from collections.abc import Iterable, Mapping
from typing import Any

from .builder import CustomType
from .formats.paramfile import LayerRecord, ParamFile
from .layer import Layer
from .operator import Operator
from .registry import type_key
from .stored import State


def store_file(file: Any) -> State | None:
    """Take a ParamFile, of this release or of an unversioned pickle."""
    if file is None:
        return None
    layers = [(each.where, each.type, each.name, each.bottoms, each.tops, each.params) for each in file.layers]
    return {"source": file.source, "layers": layers, "blob_names": file.blob_names}


def restore_file(state: State | None) -> ParamFile | None:
    if state is None:
        return None
    return ParamFile(state["source"], [LayerRecord(*fields) for fields in state["layers"]], state["blob_names"])


def store_custom_types(types: Mapping[str | int, CustomType]) -> dict[str | int, tuple[Any, ...]]:
    """Leave out the types whose functions cannot be pickled, such as lambdas. Their layers are stored all the same."""
    return {key: tuple(custom) for key, custom in types.items() if _can_be_pickled(tuple(custom))}


def restore_custom_types(
    stored: Mapping[str | int, tuple[Any, Any]], file: ParamFile | None, layers: Iterable[Layer]
) -> dict[str | int, CustomType]:
    """A type whose creator was not stored makes copies of one of its layers."""
    types = {key: CustomType(*functions) for key, functions in stored.items()}
    for record, layer in zip(file.layers if file else (), layers, strict=True):
        if not isinstance(layer, Operator):
            types.setdefault(type_key(record.type), CustomType(functools.partial(copy.deepcopy, layer)))
    return types


def _can_be_pickled(thing: Any) -> bool:
    try:
        pickle.dumps(thing)
    except Exception:  # an object may refuse with any exception
        return False
    return True
