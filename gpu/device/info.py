"""What a physical device says of itself."""

import hashlib
from enum import IntEnum
from typing import NamedTuple

from ..plan.capabilities import Capabilities, DeviceClass
from .driver import Handle, vk

VULKAN_1_0, VULKAN_1_1, VULKAN_1_2, VULKAN_1_3 = (1 << 22 | minor << 12 for minor in range(4))
SUBGROUP_OPERATIONS = ("basic", "vote", "ballot", "shuffle", "arithmetic")
SIZE_CONTROL = "VK_EXT_subgroup_size_control"
# The features to enable wherever they exist: their struct, its extension, and the members.
OPTIONAL_FEATURES = (
    ("PhysicalDevice16BitStorageFeatures", None, ("storageBuffer16BitAccess",)),
    ("PhysicalDevice8BitStorageFeatures", "VK_KHR_8bit_storage", ("storageBuffer8BitAccess",)),
    ("PhysicalDeviceShaderFloat16Int8Features", "VK_KHR_shader_float16_int8", ("shaderFloat16", "shaderInt8")),
    (
        "PhysicalDeviceShaderSubgroupExtendedTypesFeatures",
        "VK_KHR_shader_subgroup_extended_types",
        ("shaderSubgroupExtendedTypes",),
    ),
    ("PhysicalDeviceSubgroupSizeControlFeatures", SIZE_CONTROL, ("subgroupSizeControl", "computeFullSubgroups")),
)


class GpuType(IntEnum):
    """ncnn's numbering, which is also the order of preference."""

    DISCRETE = 0
    INTEGRATED = 1
    VIRTUAL = 2
    CPU = 3
    OTHER = 4


_TYPE_BY_VULKAN_NUMBER = {1: GpuType.INTEGRATED, 2: GpuType.DISCRETE, 3: GpuType.VIRTUAL, 4: GpuType.CPU}
_CLASS_BY_TYPE: dict[GpuType, DeviceClass] = {GpuType.DISCRETE: "discrete", GpuType.CPU: "software"}


class MemoryType(NamedTuple):
    flags: int
    heap: int


class Heap(NamedTuple):
    size: int
    device_local: bool


class GpuInfo:
    """A device's identity and limits. It is plain data, and outlives the instance."""

    def __init__(self, physical: Handle, instance_version: int) -> None:
        self._properties = vk.query("PhysicalDeviceProperties", vk.GetPhysicalDeviceProperties, physical)
        self.usable_version = min(instance_version, self._properties.apiVersion)
        extensions = vk.listing("VkExtensionProperties", vk.EnumerateDeviceExtensionProperties, physical, vk.NULL)
        self.extensions = frozenset(vk.text(extension.extensionName) for extension in extensions)

        memory = vk.query("PhysicalDeviceMemoryProperties", vk.GetPhysicalDeviceMemoryProperties, physical)
        self.memory_types = [
            MemoryType(kind.propertyFlags, kind.heapIndex) for kind in memory.memoryTypes[0 : memory.memoryTypeCount]
        ]
        self.heaps = [
            Heap(heap.size, bool(heap.flags & vk.MEMORY_HEAP_DEVICE_LOCAL_BIT))
            for heap in memory.memoryHeaps[0 : memory.memoryHeapCount]
        ]
        self.memory_bytes = max(heap.size for heap in self.heaps if heap.device_local)

        families = vk.listing("VkQueueFamilyProperties", vk.GetPhysicalDeviceQueueFamilyProperties, physical)
        computing = [index for index, family in enumerate(families) if family.queueFlags & vk.QUEUE_COMPUTE_BIT]
        # A queue that does not draw leaves the desktop responsive.
        self.queue_family = min(computing, key=lambda i: families[i].queueFlags & vk.QUEUE_GRAPHICS_BIT, default=-1)
        self.timestamp_bits = families[self.queue_family].timestampValidBits if computing else 0
        self.timestamp_seconds = self._properties.limits.timestampPeriod * 1e-9
        self.max_volume_size = self._properties.limits.maxImageDimension3D

        self.features = self._read_features(physical)
        self.pins_subgroup_size = False
        self.capabilities = self._read_capabilities(physical)

    def api_version(self) -> int:
        return self._properties.apiVersion

    def driver_version(self) -> int:
        return self._properties.driverVersion

    def vendor_id(self) -> int:
        return self._properties.vendorID

    def device_id(self) -> int:
        return self._properties.deviceID

    def device_name(self) -> str:
        return vk.text(self._properties.deviceName)

    def pipeline_cache_uuid(self) -> memoryview:
        return memoryview(bytes(self._properties.pipelineCacheUUID))

    def type(self) -> GpuType:
        return _TYPE_BY_VULKAN_NUMBER.get(self._properties.deviceType, GpuType.OTHER)

    def __repr__(self) -> str:
        return f"<GpuInfo {self.device_name()}, {self.type().name.lower()}>"

    def _read_features(self, physical: Handle) -> frozenset[str]:
        basic = vk.query("PhysicalDeviceFeatures", vk.GetPhysicalDeviceFeatures, physical)
        found = {"shaderInt16"} if basic.shaderInt16 else set()
        for struct, extension, members in OPTIONAL_FEATURES if self.usable_version >= VULKAN_1_1 else ():
            if extension is None or extension in self.extensions:
                features = vk.struct(struct)
                vk.GetPhysicalDeviceFeatures2(physical, vk.struct("PhysicalDeviceFeatures2", pNext=features))
                found.update(member for member in members if getattr(features, member))
        return frozenset(found)

    @staticmethod
    def _read_properties(physical: Handle, struct: str) -> Handle:
        properties = vk.struct(struct)
        vk.GetPhysicalDeviceProperties2(physical, vk.struct("PhysicalDeviceProperties2", pNext=properties))
        return properties

    def _read_subgroups(self, physical: Handle) -> tuple[int, frozenset[str]]:
        subgroups = self._read_properties(physical, "PhysicalDeviceSubgroupProperties")
        if not subgroups.supportedStages & vk.SHADER_STAGE_COMPUTE_BIT:
            return 0, frozenset()
        operations = frozenset(
            name
            for name in SUBGROUP_OPERATIONS
            if subgroups.supportedOperations & getattr(vk, f"SUBGROUP_FEATURE_{name.upper()}_BIT")
        )
        # Without size control, some drivers run fewer lanes than they report.
        if "computeFullSubgroups" not in self.features:
            return (subgroups.subgroupSize if self.type() is GpuType.CPU else 0), operations
        control = self._read_properties(physical, "PhysicalDeviceSubgroupSizeControlProperties")
        if control.minSubgroupSize == control.maxSubgroupSize:
            return control.minSubgroupSize, operations
        self.pins_subgroup_size = "subgroupSizeControl" in self.features and bool(
            control.requiredSubgroupSizeStages & vk.SHADER_STAGE_COMPUTE_BIT
        )
        return (subgroups.subgroupSize if self.pins_subgroup_size else 0), operations

    def _read_capabilities(self, physical: Handle) -> Capabilities:
        limits = self._properties.limits
        subgroup_size, subgroup_operations = 0, frozenset[str]()
        max_allocation = Capabilities.max_allocation
        if self.usable_version >= VULKAN_1_1:
            subgroup_size, subgroup_operations = self._read_subgroups(physical)
            maintenance = self._read_properties(physical, "PhysicalDeviceMaintenance3Properties")
            max_allocation = maintenance.maxMemoryAllocationSize
        driver = f"{self.device_name()} {self.driver_version()} {self.api_version()} {self.pipeline_cache_uuid().hex()}"
        largest_int = (1 << 31) - 1  # kernels index with signed numbers
        return Capabilities(
            name=self.device_name(),
            identity=f"{self.vendor_id():04x}-{self.device_id():04x}-{hashlib.sha256(driver.encode()).hexdigest()[:12]}",
            device_class=_CLASS_BY_TYPE.get(self.type(), "integrated"),
            max_shared_bytes=limits.maxComputeSharedMemorySize,
            max_group_threads=min(limits.maxComputeWorkGroupInvocations, limits.maxComputeWorkGroupSize[0]),
            max_groups=min(limits.maxComputeWorkGroupCount[0], largest_int),
            max_storage_buffers=limits.maxPerStageDescriptorStorageBuffers,
            max_storage_images=limits.maxPerStageDescriptorStorageImages,
            max_sampled_images=limits.maxPerStageDescriptorSampledImages,
            max_storage_range=min(limits.maxStorageBufferRange, 1 << 31),
            max_texel_elements=min(limits.maxTexelBufferElements, largest_int),
            max_image_size=limits.maxImageDimension2D,
            max_allocation=min(max_allocation, 1 << 32),
            offset_alignment=max(
                16,
                limits.minStorageBufferOffsetAlignment,
                limits.minUniformBufferOffsetAlignment,
                limits.minTexelBufferOffsetAlignment,
            ),
            fp16_storage="storageBuffer16BitAccess" in self.features,
            fp16_arithmetic="shaderFloat16" in self.features,
            int8_storage="storageBuffer8BitAccess" in self.features,
            int8_arithmetic="shaderInt8" in self.features,
            cooperative_matrix=bool({"VK_KHR_cooperative_matrix", "VK_NV_cooperative_matrix"} & self.extensions),
            timestamps=self.timestamp_bits > 0,
            subgroup_size=subgroup_size,
            subgroup_operations=subgroup_operations,
        )
