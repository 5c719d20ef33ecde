"""Gives `core` its two back ends, which it may not import. Vulkan's code is loaded when a Net first asks for it."""

from typing import Any

from .core.backend import BACKENDS, DEVICE_FINDERS, Backend
from .core.errors import UsageError
from .cpu.runner import NumpyBackend


def _vulkan_backend(graph: Any, device: Any) -> Backend:
    from .gpu.run.session import VulkanBackend

    return VulkanBackend(graph, device)


def _vulkan_device(index: int) -> Any:
    from .gpu import api

    if not api.get_gpu_count():
        return None
    if index >= api.get_gpu_count():
        raise UsageError(f"there is no Vulkan device {index}; the indexes go from 0 to {api.get_gpu_count() - 1}")
    return api.get_gpu_device(index if index >= 0 else api.get_default_gpu_index())


def register() -> None:
    BACKENDS["cpu"] = lambda graph, device: NumpyBackend(graph)
    BACKENDS["vulkan"] = _vulkan_backend
    DEVICE_FINDERS["vulkan"] = _vulkan_device
