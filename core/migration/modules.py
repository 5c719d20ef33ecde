"""Answers for the modules that unversioned pickles name, and that have since moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = __name__.partition(".")[0]
_MOVED = {
    "core": "allocator datareader expression mat modelbin paramdict paramfile params pixels spec",
    "cpu": """activations affine anchors arithmetic attention convolution correlation deconvolution deformable dense
        detection einsum elementwise embedding epilogue filter fused_activation linear movement normalization padding
        panels patches plumbing pooling quantization rearranging recurrent reduction regions resampling reshaping
        slicing spectrogram windows winograd""",
    "gpu": "allocator compute pipeline profile shader_layer",
    "tools": "geometry",
}
MOVED_MODULES = frozenset(f"{PACKAGE}.{folder}.{name}" for folder, names in _MOVED.items() for name in names.split())


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        classes = importlib.import_module(f"{__package__}.classes")
        vars(module)["__getattr__"] = lambda name: classes.find(module.__name__, name)


def install() -> None:
    """Add the finder, last, so that it never hides a real module."""
    sys.meta_path.append(_Finder())
