"""The public GPU API. Importing it does not start Vulkan."""

from .device.allocator import (
    VkAllocator,
    VkBlobAllocator,
    VkBufferMemory,
    VkImageMemory,
    VkStagingAllocator,
    VkWeightAllocator,
    VkWeightStagingAllocator,
)
from .device.compute import VkCompute
from .device.device import (
    VulkanDevice,
    create_gpu_instance,
    destroy_gpu_instance,
    get_default_gpu_index,
    get_gpu_count,
    get_gpu_device,
    get_gpu_info,
)
from .device.info import GpuInfo
from .device.pipeline import PipelineCache
from .device.vkmat import VkImageMat, VkMat
from .run.profile import Profile, profile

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
