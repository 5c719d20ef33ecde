"""Run ncnn models on any Vulkan GPU, and on numpy where there is none."""

from . import _ctrl_c as _ctrl_c  # must come before anything slow

# isort: split
from typing import Any

import lazy_loader

from . import backends as _backends
from .core.migration import modules as _moved_modules

__version__ = "0.1.0"

# The public names are listed once, in __init__.pyi.
_import_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    globals()[name] = _import_name(name)
    return globals()[name]


_backends.register()
_moved_modules.install()
