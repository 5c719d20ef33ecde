"""Stand in for the ncnn package, for libraries that import it by name."""

import importlib.metadata
import importlib.util
import os
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from .core.arguments import checked
from .core.errors import warn

# The release of ncnn's Python binding whose API this package has.
NCNN_VERSION = "1.0.20261020"
# ncnn_vulkan is a fork of the binding. Some upscalers use the GPU only if they find it.
ALIASES = ("ncnn", "ncnn_vulkan")
PURE_PYTHON_PARTS = ("utils", "model_zoo")


class _Distribution(importlib.metadata.Distribution):
    def __init__(self, name: str) -> None:
        self._metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {NCNN_VERSION}\n"

    def read_text(self, filename: str) -> str | None:
        return self._metadata if filename == "METADATA" else None

    def locate_file(self, path: str | os.PathLike[str]) -> Any:
        return Path(__file__).parent / path


class _Finder(importlib.metadata.DistributionFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Find `ncnn.utils` and `ncnn.model_zoo` in the real package, if that is installed."""
        parent, _, part = name.partition(".")
        if parent not in ALIASES or part not in PURE_PYTHON_PARTS:
            return None
        installed = PathFinder.find_spec(parent) or PathFinder.find_spec("ncnn")
        return installed and PathFinder.find_spec(name, installed.submodule_search_locations or [])

    def find_distributions(self, context: Any = None) -> Iterator[_Distribution]:
        """Say that ncnn is installed. Some libraries run pip if it is not."""
        if context is not None and str(context.name).lower().replace("-", "_") in ALIASES:
            yield _Distribution(context.name)


@checked
def install_as_ncnn() -> None:
    """Make every later `import ncnn` in this process give vkncnn, which then has ncnn's `__version__`."""
    package = sys.modules[__name__.partition(".")[0]]
    for alias in ALIASES:
        if sys.modules.get(alias) not in (None, package):
            warn(f"{alias} was imported before install_as_ncnn(); modules that already hold it keep it", RuntimeWarning)
        sys.modules[alias] = sys.modules[f"{alias}.ncnn"] = package
    if any(isinstance(finder, _Finder) for finder in sys.meta_path):
        return
    sys.meta_path.append(_Finder())
    public_name = vars(package)["__getattr__"]

    def find_name(name: str) -> Any:
        """`from ncnn import utils` asks the package for the name, and then looks under the package's real name."""
        if name in PURE_PYTHON_PARTS and importlib.util.find_spec(f"ncnn.{name}"):
            return importlib.import_module(f"ncnn.{name}")
        return public_name(name)

    vars(package).update(ncnn=package, __version__=NCNN_VERSION, __getattr__=find_name)
