"""What a physical device says of itself."""

import hashlib
from dataclasses import replace
from enum import IntEnum

from ...core.arguments import checked_methods
from ...core.errors import DeviceError
from ..plan.capabilities import Capabilities, DeviceClass, MatrixShape
from .driver import Handle, vk
from .features import read_features, read_properties
from .heaps import Heap, MemoryType, ranked_types
from .quirks import objection_to_matrices

VULKAN_1_0, VULKAN_1_1, VULKAN_1_2, VULKAN_1_3 = (1 << 22 | minor << 12 for minor in range(4))
SUBGROUP_OPERATIONS = ("basic", "vote", "ballot", "shuffle", "arithmetic")


class GpuType(IntEnum):
    """ncnn's numbering, which is also the order of preference."""

    DISCRETE = 0
    INTEGRATED = 1
    VIRTUAL = 2
    CPU = 3
    OTHER = 4


_TYPE_BY_VULKAN_NUMBER = {1: GpuType.INTEGRATED, 2: GpuType.DISCRETE, 3: GpuType.VIRTUAL, 4: GpuType.CPU}
_CLASS_BY_TYPE: dict[GpuType, DeviceClass] = {GpuType.DISCRETE: "discrete", GpuType.CPU: "software"}


@checked_methods
class GpuInfo:
    """A device's identity and limits. It is plain data, and outlives the instance."""

    def __init__(self, physical: Handle, instance_version: int, instance: Handle) -> None:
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

        families = vk.listing("VkQueueFamilyProperties", vk.GetPhysicalDeviceQueueFamilyProperties, physical)
        computing = [index for index, family in enumerate(families) if family.queueFlags & vk.QUEUE_COMPUTE_BIT]
        # A queue that does not draw leaves the desktop responsive.
        self.queue_family = min(computing, key=lambda i: families[i].queueFlags & vk.QUEUE_GRAPHICS_BIT, default=-1)
        self.timestamp_bits = families[self.queue_family].timestampValidBits if computing else 0
        self.timestamp_seconds = self._properties.limits.timestampPeriod * 1e-9
        self.max_volume_size = self._properties.limits.maxImageDimension3D

        self.features = read_features(physical, self.extensions, self.usable_version >= VULKAN_1_1)
        self.driver_name = ""
        claimed = self._read_limits()
        if self.usable_version >= VULKAN_1_1:
            claimed = self._with_driver(claimed, physical)
            claimed = self._with_subgroups(claimed, physical)
            claimed = self._with_matrices(claimed, physical, instance)
        self.claimed_capabilities = claimed  # with every multiplier that the driver offers, fast or not
        self.capabilities = self._without_slow_multipliers(claimed, physical)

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

    def ranked_memory_types(self, for_host: bool, allowed: int = -1) -> list[int]:
        discrete = self.type() is GpuType.DISCRETE
        return ranked_types(self.memory_types, self.heaps, discrete=discrete, for_host=for_host, allowed=allowed)

    @property
    def blob_heaps(self) -> list[int]:
        """The heaps that blobs and weights may go to."""
        return [self.memory_types[index].heap for index in self.ranked_memory_types(for_host=False)]

    @property
    def memory_bytes(self) -> int:
        return sum(self.heaps[heap].size for heap in self.blob_heaps)

    def _read_limits(self) -> Capabilities:
        limits = self._properties.limits
        driver = f"{self.device_name()} {self.driver_version()} {self.api_version()} {self.pipeline_cache_uuid().hex()}"
        largest_int = (1 << 31) - 1  # kernels index with signed numbers
        return Capabilities(
            name=self.device_name(),
            identity=f"{self.vendor_id():04x}-{self.device_id():04x}-{hashlib.sha256(driver.encode()).hexdigest()[:12]}",
            device_class=_CLASS_BY_TYPE.get(self.type(), "integrated"),
            vendor_id=self.vendor_id(),
            device_id=self.device_id(),
            max_shared_bytes=limits.maxComputeSharedMemorySize,
            max_group_threads=min(limits.maxComputeWorkGroupInvocations, limits.maxComputeWorkGroupSize[0]),
            max_groups=min(limits.maxComputeWorkGroupCount[0], largest_int),
            max_storage_buffers=limits.maxPerStageDescriptorStorageBuffers,
            max_storage_images=limits.maxPerStageDescriptorStorageImages,
            max_sampled_images=limits.maxPerStageDescriptorSampledImages,
            max_storage_range=min(limits.maxStorageBufferRange, 1 << 31),
            max_texel_elements=min(limits.maxTexelBufferElements, largest_int),
            max_image_size=limits.maxImageDimension2D,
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
            integer_dot="shaderIntegerDotProduct" in self.features,
            timestamps=self.timestamp_bits > 0,
        )

    def _with_driver(self, device: Capabilities, physical: Handle) -> Capabilities:
        maintenance = read_properties(physical, "PhysicalDeviceMaintenance3Properties")
        device = replace(device, max_allocation=min(maintenance.maxMemoryAllocationSize, 1 << 32))
        if self.usable_version >= VULKAN_1_2 or "VK_KHR_driver_properties" in self.extensions:
            driver = read_properties(physical, "PhysicalDeviceDriverProperties")
            self.driver_name = f"{vk.text(driver.driverName)} {vk.text(driver.driverInfo)}".strip()
            device = replace(device, driver_id=driver.driverID)
        if "VK_AMD_shader_core_properties2" in self.extensions:
            cores = read_properties(physical, "PhysicalDeviceShaderCoreProperties2AMD")
            device = replace(device, compute_units=cores.activeComputeUnitCount)
        elif "VK_NV_shader_sm_builtins" in self.extensions:
            cores = read_properties(physical, "PhysicalDeviceShaderSMBuiltinsPropertiesNV")
            device = replace(device, compute_units=cores.shaderSMCount)
        return device

    def _with_subgroups(self, device: Capabilities, physical: Handle) -> Capabilities:
        subgroups = read_properties(physical, "PhysicalDeviceSubgroupProperties")
        if not subgroups.supportedStages & vk.SHADER_STAGE_COMPUTE_BIT:
            return device
        operations = frozenset(
            name
            for name in SUBGROUP_OPERATIONS
            if subgroups.supportedOperations & getattr(vk, f"SUBGROUP_FEATURE_{name.upper()}_BIT")
        )
        device = replace(device, subgroup_operations=operations)
        # Without size control, some drivers run fewer lanes than they report.
        if "computeFullSubgroups" not in self.features:
            return replace(device, subgroup_size=subgroups.subgroupSize if self.type() is GpuType.CPU else 0)
        control = read_properties(physical, "PhysicalDeviceSubgroupSizeControlProperties")
        smallest, largest = control.minSubgroupSize, control.maxSubgroupSize
        if smallest == largest:
            return replace(device, subgroup_size=smallest, subgroup_sizes=(smallest,))
        if "subgroupSizeControl" in self.features and control.requiredSubgroupSizeStages & vk.SHADER_STAGE_COMPUTE_BIT:
            sizes = tuple(1 << bits for bits in range(smallest.bit_length() - 1, largest.bit_length()))
            return replace(device, subgroup_size=subgroups.subgroupSize, subgroup_sizes=sizes)
        return device

    def _with_matrices(self, device: Capabilities, physical: Handle, instance: Handle) -> Capabilities:
        if "cooperativeMatrix" not in self.features:
            return device
        stages = read_properties(physical, "PhysicalDeviceCooperativeMatrixPropertiesKHR")
        if not stages.cooperativeMatrixSupportedStages & vk.SHADER_STAGE_COMPUTE_BIT or not device.subgroup_sizes:
            return replace(device, no_matrices_because="the driver cannot run them on whole subgroups of a known size")
        try:
            list_shapes = vk.extension(instance, "GetPhysicalDeviceCooperativeMatrixPropertiesKHR")
            shapes = usable_shapes(vk.listing("VkCooperativeMatrixPropertiesKHR", list_shapes, physical), device)
        except DeviceError as error:  # as with a loader that is older than the extension
            return replace(device, no_matrices_because=str(error))
        reason = "the driver lists no cooperative matrix that sums fp16 in fp32, or int8 in int32"
        return replace(device, matrix_shapes=shapes, no_matrices_because=reason)

    def _without_slow_multipliers(self, device: Capabilities, physical: Handle) -> Capabilities:
        mixed_sign_dots = False
        if device.integer_dot:
            dots = read_properties(physical, "PhysicalDeviceShaderIntegerDotProductProperties")
            mixed_sign_dots = bool(dots.integerDotProduct4x8BitPackedMixedSignednessAccelerated)
            if not dots.integerDotProduct4x8BitPackedSignedAccelerated:
                reason = "the driver only emulates integer dot products"
                device = replace(device, integer_dot=False, no_integer_dot_because=reason)
        if device.matrix_shapes and (objection := objection_to_matrices(device, mixed_sign_dots)):
            device = replace(device, matrix_shapes=(), no_matrices_because=objection)
        return device


def usable_shapes(listed: Handle, device: Capabilities) -> tuple[MatrixShape, ...]:
    """Pick from a driver's VkCooperativeMatrixPropertiesKHR those whose sums round as the plain kernels' do."""
    halves = (vk.COMPONENT_TYPE_FLOAT16_KHR,) * 2 + (vk.COMPONENT_TYPE_FLOAT32_KHR,) * 2
    signed_bytes = (vk.COMPONENT_TYPE_SINT8_KHR,) * 2 + (vk.COMPONENT_TYPE_SINT32_KHR,) * 2
    shapes = []
    for each in listed:
        if each.scope != vk.SCOPE_SUBGROUP_KHR or each.saturatingAccumulation:
            continue
        types = each.AType, each.BType, each.CType, each.ResultType
        if types == halves and device.fp16_storage and device.fp16_arithmetic:
            shapes.append(MatrixShape(each.MSize, each.NSize, each.KSize, "fp16"))
        elif types == signed_bytes and device.int8_storage and device.int8_arithmetic:
            shapes.append(MatrixShape(each.MSize, each.NSize, each.KSize, "int8"))
    return tuple(dict.fromkeys(shapes))
