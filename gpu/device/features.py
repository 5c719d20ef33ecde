"""The optional features of Vulkan that kernels use: finding them on a device, and turning them on."""

from collections.abc import Collection
from typing import NamedTuple

from .driver import Handle, vk


class FeatureGroup(NamedTuple):
    struct: str
    extension: str | None  # None: part of Vulkan 1.1
    members: tuple[str, ...]


OPTIONAL_FEATURES = (
    FeatureGroup("PhysicalDevice16BitStorageFeatures", None, ("storageBuffer16BitAccess",)),
    FeatureGroup("PhysicalDevice8BitStorageFeatures", "VK_KHR_8bit_storage", ("storageBuffer8BitAccess",)),
    FeatureGroup(
        "PhysicalDeviceShaderFloat16Int8Features", "VK_KHR_shader_float16_int8", ("shaderFloat16", "shaderInt8")
    ),
    FeatureGroup(
        "PhysicalDeviceShaderSubgroupExtendedTypesFeatures",
        "VK_KHR_shader_subgroup_extended_types",
        ("shaderSubgroupExtendedTypes",),
    ),
    FeatureGroup(
        "PhysicalDeviceSubgroupSizeControlFeatures",
        "VK_EXT_subgroup_size_control",
        ("subgroupSizeControl", "computeFullSubgroups"),
    ),
    FeatureGroup(
        "PhysicalDeviceShaderIntegerDotProductFeatures",
        "VK_KHR_shader_integer_dot_product",
        ("shaderIntegerDotProduct",),
    ),
    FeatureGroup("PhysicalDeviceCooperativeMatrixFeaturesKHR", "VK_KHR_cooperative_matrix", ("cooperativeMatrix",)),
    FeatureGroup(
        "PhysicalDeviceVulkanMemoryModelFeatures",
        "VK_KHR_vulkan_memory_model",
        ("vulkanMemoryModel", "vulkanMemoryModelDeviceScope"),
    ),
)
# A cooperative matrix kernel needs all of these, and nothing else needs the memory model.
MATRIX_FEATURES = frozenset({"cooperativeMatrix", "vulkanMemoryModel", "vulkanMemoryModelDeviceScope"})
OPTIONAL_EXTENSIONS = ("VK_KHR_portability_subset", "VK_EXT_memory_budget")


def read_properties(physical: Handle, struct: str) -> Handle:
    """Return one of the structs that extend VkPhysicalDeviceProperties2. It needs Vulkan 1.1."""
    properties = vk.struct(struct)
    vk.GetPhysicalDeviceProperties2(physical, vk.struct("PhysicalDeviceProperties2", pNext=properties))
    return properties


def read_features(physical: Handle, extensions: Collection[str], has_vulkan_1_1: bool) -> frozenset[str]:
    """Return the features to turn on."""
    basic = vk.query("PhysicalDeviceFeatures", vk.GetPhysicalDeviceFeatures, physical)
    found = {"shaderInt16"} if basic.shaderInt16 else set()
    for struct, extension, members in OPTIONAL_FEATURES if has_vulkan_1_1 else ():
        if extension is None or extension in extensions:
            features = vk.struct(struct)
            vk.GetPhysicalDeviceFeatures2(physical, vk.struct("PhysicalDeviceFeatures2", pNext=features))
            found.update(member for member in members if getattr(features, member))
    return frozenset(found if found >= MATRIX_FEATURES else found - MATRIX_FEATURES)


def create_device(physical: Handle, queue_family: int, features: frozenset[str], offered: Collection[str]) -> Handle:
    """Return a VkDevice with one queue and these features. `offered` holds the names of the driver's extensions."""
    extensions = [name for name in OPTIONAL_EXTENSIONS if name in offered]
    chain = vk.NULL
    for struct, extension, members in OPTIONAL_FEATURES:
        if enabled := features.intersection(members):
            chain = vk.struct(struct, pNext=chain, **dict.fromkeys(enabled, 1))
            extensions += [extension] if extension else []
    queue = vk.struct("DeviceQueueCreateInfo", queueFamilyIndex=queue_family, queueCount=1, pQueuePriorities=[1.0])
    create_info = vk.struct(
        "DeviceCreateInfo",
        pNext=chain,
        queueCreateInfoCount=1,
        pQueueCreateInfos=queue,
        enabledExtensionCount=len(extensions),
        ppEnabledExtensionNames=extensions,
        pEnabledFeatures=vk.struct("PhysicalDeviceFeatures", shaderInt16="shaderInt16" in features),
    )
    return vk.output("VkDevice", vk.CreateDevice, physical, create_info, vk.NULL)
