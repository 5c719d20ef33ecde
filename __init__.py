"""Run ncnn models on any Vulkan GPU, and on numpy where there is none."""

import importlib
from typing import Any

from . import cpu as cpu  # registers the built-in layers
from .alias import install_as_ncnn
from .core import backend as _backend
from .core.backend import Placement
from .core.blob import Blob
from .core.errors import (
    DeviceError,
    Error,
    FallbackWarning,
    FileError,
    FormatError,
    LayerError,
    LimitError,
    ModelWarning,
    OutOfMemoryError,
    ParamError,
    PrecisionWarning,
    ShaderError,
    ShapeError,
    UsageError,
)
from .core.extractor import Extractor
from .core.formats.datareader import DataReader, DataReaderFromEmpty, DataReaderFromMemory, DataReaderFromStdio
from .core.formats.modelbin import ModelBin, ModelBinFromDataReader, ModelBinFromMatArray
from .core.formats.paramdict import ParamDict
from .core.functions import (
    BorderType,
    cast_bfloat16_to_float32,
    cast_float16_to_float32,
    cast_float32_to_bfloat16,
    cast_float32_to_float16,
    cast_int8_to_float32,
    convert_packing,
    copy_cut_border,
    copy_cut_border_3d,
    copy_make_border,
    copy_make_border_3d,
    flatten,
    quantize_to_int8,
    resize_bicubic,
    resize_bilinear,
    resize_nearest,
)
from .core.layer import Layer
from .core.migration import modules as _moved_modules
from .core.net import Net
from .core.option import Option
from .core.processor import (
    cpu_support_arm_asimdhp,
    cpu_support_arm_neon,
    cpu_support_arm_vfpv4,
    cpu_support_x86_avx,
    cpu_support_x86_avx2,
    get_big_cpu_count,
    get_cpu_count,
    get_cpu_powersave,
    get_kmp_blocktime,
    get_little_cpu_count,
    get_omp_dynamic,
    get_omp_num_threads,
    get_omp_thread_num,
    get_physical_big_cpu_count,
    get_physical_cpu_count,
    get_physical_little_cpu_count,
    set_cpu_powersave,
    set_kmp_blocktime,
    set_omp_dynamic,
    set_omp_num_threads,
)
from .core.registry import create_layer, layer_to_index
from .core.tensor.allocator import Allocator, PoolAllocator, UnlockedPoolAllocator
from .core.tensor.mat import Mat
from .cpu.runner import NumpyBackend as _NumpyBackend
from .loading import load

__version__ = "0.1.0"

# Imported at first use, so that a program that stays on numpy never loads the GPU code.
_LAZY_NAMES = {
    ".gpu.api": (
        "GpuInfo",
        "PipelineCache",
        "Profile",
        "VkAllocator",
        "VkBlobAllocator",
        "VkBufferMemory",
        "VkCompute",
        "VkImageMat",
        "VkImageMemory",
        "VkMat",
        "VkStagingAllocator",
        "VkWeightAllocator",
        "VkWeightStagingAllocator",
        "VulkanDevice",
        "create_gpu_instance",
        "destroy_gpu_instance",
        "get_default_gpu_index",
        "get_gpu_count",
        "get_gpu_device",
        "get_gpu_info",
        "profile",
    ),
    ".gpu.plan.shader_layer": ("ShaderLayer",),
    ".tools.tiling.tiling": ("Tiler",),
}
_LAZY_MODULES = {name: module for module, names in _LAZY_NAMES.items() for name in names}

__all__ = [
    "Allocator",
    "Blob",
    "BorderType",
    "DataReader",
    "DataReaderFromEmpty",
    "DataReaderFromMemory",
    "DataReaderFromStdio",
    "DeviceError",
    "Error",
    "Extractor",
    "FallbackWarning",
    "FileError",
    "FormatError",
    "Layer",
    "LayerError",
    "LimitError",
    "Mat",
    "ModelBin",
    "ModelBinFromDataReader",
    "ModelBinFromMatArray",
    "ModelWarning",
    "Net",
    "Option",
    "OutOfMemoryError",
    "ParamDict",
    "ParamError",
    "Placement",
    "PoolAllocator",
    "PrecisionWarning",
    "ShaderError",
    "ShapeError",
    "UnlockedPoolAllocator",
    "UsageError",
    "cast_bfloat16_to_float32",
    "cast_float16_to_float32",
    "cast_float32_to_bfloat16",
    "cast_float32_to_float16",
    "cast_int8_to_float32",
    "convert_packing",
    "copy_cut_border",
    "copy_cut_border_3d",
    "copy_make_border",
    "copy_make_border_3d",
    "cpu_support_arm_asimdhp",
    "cpu_support_arm_neon",
    "cpu_support_arm_vfpv4",
    "cpu_support_x86_avx",
    "cpu_support_x86_avx2",
    "create_layer",
    "flatten",
    "get_big_cpu_count",
    "get_cpu_count",
    "get_cpu_powersave",
    "get_kmp_blocktime",
    "get_little_cpu_count",
    "get_omp_dynamic",
    "get_omp_num_threads",
    "get_omp_thread_num",
    "get_physical_big_cpu_count",
    "get_physical_cpu_count",
    "get_physical_little_cpu_count",
    "install_as_ncnn",
    "layer_to_index",
    "load",
    "quantize_to_int8",
    "resize_bicubic",
    "resize_bilinear",
    "resize_nearest",
    "set_cpu_powersave",
    "set_kmp_blocktime",
    "set_omp_dynamic",
    "set_omp_num_threads",
]
__all__ += _LAZY_MODULES


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _vulkan_backend(graph: Any, device: Any) -> _backend.Backend:
    from .gpu.run.session import VulkanBackend

    return VulkanBackend(graph, device)


def _vulkan_device(index: int) -> Any:
    from .gpu import api

    if not api.get_gpu_count():
        return None
    if index >= api.get_gpu_count():
        raise UsageError(f"there is no Vulkan device {index}; the indexes go from 0 to {api.get_gpu_count() - 1}")
    return api.get_gpu_device(index if index >= 0 else api.get_default_gpu_index())


_moved_modules.install()
_backend.BACKENDS["cpu"] = lambda graph, device: _NumpyBackend(graph)
_backend.BACKENDS["vulkan"] = _vulkan_backend
_backend.DEVICE_FINDERS["vulkan"] = _vulkan_device
