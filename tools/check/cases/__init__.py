"""Seeded layer cases, one family a file. ncnn judges the numpy layers by them, and the numpy layers judge the GPU."""

import importlib
import pkgutil
from collections import Counter
from functools import cache

from .case import Case, Input

__all__ = ["Case", "Input", "all_cases"]


@cache
def all_cases() -> dict[str, Case]:
    """Return every case by its name, such as `padding-Padding-3`: family, layer type and a count."""
    cases = {}
    for family in sorted(module.name for module in pkgutil.iter_modules(__path__)):
        seen: Counter[str] = Counter()
        for case in getattr(importlib.import_module(f"{__name__}.{family}"), "CASES", ()):
            cases[f"{family}-{case.type}-{seen[case.type]}"] = case
            seen[case.type] += 1
    return cases
