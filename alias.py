"""Stand in for the ncnn package, for libraries that import it by name."""

import importlib.metadata
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .core.errors import warn

# The release of ncnn's Python binding whose API this package has.
NCNN_VERSION = "1.0.20261020"


class _Distribution(importlib.metadata.Distribution):
    def read_text(self, filename: str) -> str | None:
        return f"Metadata-Version: 2.1\nName: ncnn\nVersion: {NCNN_VERSION}\n" if filename == "METADATA" else None

    def locate_file(self, path: str | os.PathLike[str]) -> Any:
        return Path(__file__).parent / path


class _DistributionFinder(importlib.metadata.DistributionFinder):
    """Says that ncnn is installed. Some libraries run pip if it is not."""

    def find_spec(self, *args: Any, **named: Any) -> None:
        return None

    def find_distributions(self, context: Any = None) -> Iterator[_Distribution]:
        if context is not None and context.name == "ncnn":
            yield _Distribution()


def install_as_ncnn() -> None:
    """Make every later `import ncnn` in this process give vkncnn."""
    package = sys.modules[__name__.partition(".")[0]]
    if sys.modules.get("ncnn") not in (None, package):
        warn("ncnn was imported before install_as_ncnn(); modules that already hold it keep it", RuntimeWarning)
    sys.modules["ncnn"] = sys.modules["ncnn.ncnn"] = package
    vars(package)["ncnn"] = package
    if not any(isinstance(finder, _DistributionFinder) for finder in sys.meta_path):
        sys.meta_path.append(_DistributionFinder())
