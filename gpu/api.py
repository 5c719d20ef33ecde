"""The public GPU API. Importing it does not start Vulkan."""

from .allocator import (
    VkAllocator,
    VkBlobAllocator,
    VkBufferMemory,
    VkImageMemory,
    VkStagingAllocator,
    VkWeightAllocator,
    VkWeightStagingAllocator,
)
from .compute import VkCompute
from .device import (
    VulkanDevice,
    create_gpu_instance,
    destroy_gpu_instance,
    get_default_gpu_index,
    get_gpu_count,
    get_gpu_device,
    get_gpu_info,
)
from .info import GpuInfo
from .pipeline import PipelineCache
from .profile import Profile, profile
from .vkmat import VkImageMat, VkMat

__all__ = [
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
]
