"""Vulkan itself: the loader, devices, memory, the compiler, pipelines and commands."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Unversioned pickles of a VulkanDevice look for this function here."""
    if name != "get_gpu_device":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.device").get_gpu_device
