"""What stands in for each class that an unversioned pickle names."""

import importlib
from typing import Any

from ..formats.paramdict import Word
from ..registry import LAYERS
from ..stored import FORMAT_VERSION, PRIVATE_KINDS, find_kind
from ..tensor.pixels import PixelType
from .modules import PACKAGE
from .weights import Remains

_KEPT = {"Word": Word, "PixelType": PixelType}


def find(module: str, name: str) -> Any:
    """Return what a moved module of the first release held under this name."""
    if name.startswith("__"):
        raise AttributeError(name)
    root = importlib.import_module(PACKAGE)
    if module.startswith(f"{PACKAGE}.cpu."):
        if name == "Packing" and module.endswith(".convolution"):  # packed weights, named as a layer type is
            return Remains
        return next((layer for layer in LAYERS.values() if layer.__name__ == name), Remains)
    if name in root.__all__ or name in PRIVATE_KINDS:
        return find_kind(FORMAT_VERSION, name)
    return _KEPT.get(name, Remains)
