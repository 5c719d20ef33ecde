"""The Vulkan instance, its physical devices and its validation messages."""

import logging
import os
from collections import deque
from functools import cache

from ...core.errors import DeviceError
from .driver import Handle, vk
from .info import VULKAN_1_0, VULKAN_1_3, GpuInfo
from .loader import how_to_install

VALIDATION_LAYER = "VK_LAYER_KHRONOS_validation"
PORTABILITY = "VK_KHR_portability_enumeration"  # without it the loader hides MoltenVK

logger = logging.getLogger("vkncnn.gpu.instance")  # the manual names it
validation_messages: deque[str] = deque(maxlen=1000)


@cache
def _message_callback() -> Handle:
    def report(severity: int, kind: int, data: Handle, user: Handle) -> int:
        text, rule = vk.text(data.pMessage), vk.text(data.pMessageIdName) if data.pMessageIdName else ""
        validation_messages.append(text if rule in text else f"[{rule}] {text}")  # newer layers leave the rule out
        logger.warning("%s", validation_messages[-1])
        return 0

    return vk.ffi.callback("PFN_vkDebugUtilsMessengerCallbackEXT", report)


def _loader_version() -> int:
    if not vk.GetInstanceProcAddr(vk.NULL, b"vkEnumerateInstanceVersion"):
        return VULKAN_1_0
    return vk.output("uint32_t", vk.EnumerateInstanceVersion)


def has_validation_layer() -> bool:
    layers = vk.listing("VkLayerProperties", vk.EnumerateInstanceLayerProperties)
    return any(vk.text(layer.layerName) == VALIDATION_LAYER for layer in layers)


class Instance:
    """Destroyed when the last of those who hold it lets go."""

    def __init__(self, validation: bool) -> None:
        self.version = min(_loader_version(), VULKAN_1_3)
        self.handle = self._create(validation)
        self._messenger = self._create_messenger() if validation else None
        self._holders: set[object] = {self}
        self._alive = [True]
        try:
            self.devices = self._find_devices()
        except BaseException:
            self.release(self)
            raise

    def hold(self, holder: object) -> None:
        self._holders.add(holder)

    def release(self, holder: object) -> None:
        self._holders.discard(holder)
        if self._holders:
            return
        try:
            self._alive.pop()  # of two threads that get here, one wins
        except IndexError:
            return
        if self._messenger:
            vk.extension(self.handle, "DestroyDebugUtilsMessengerEXT")(self.handle, self._messenger, vk.NULL)
        vk.DestroyInstance(self.handle, vk.NULL)

    def _create(self, validation: bool) -> Handle:
        available = vk.listing("VkExtensionProperties", vk.EnumerateInstanceExtensionProperties, vk.NULL)
        portable = any(vk.text(extension.extensionName) == PORTABILITY for extension in available)
        extensions = [PORTABILITY] if portable else []
        layers = []
        features = vk.NULL
        if validation:
            if not has_validation_layer():
                raise DeviceError("the Khronos validation layer is not installed: apt install vulkan-validationlayers")
            layers.append(VALIDATION_LAYER)
            # Newer versions of the layer ignore what shaders read and write, unless they are asked.
            os.environ.setdefault("VK_KHRONOS_VALIDATION_SYNCVAL_SHADER_ACCESSES_HEURISTIC", "true")
            extensions += ["VK_EXT_debug_utils", "VK_EXT_validation_features"]
            features = vk.struct(
                "ValidationFeaturesEXT",
                enabledValidationFeatureCount=1,
                pEnabledValidationFeatures=[vk.VALIDATION_FEATURE_ENABLE_SYNCHRONIZATION_VALIDATION_EXT],
            )
        info = vk.struct(
            "InstanceCreateInfo",
            pNext=features,
            flags=vk.INSTANCE_CREATE_ENUMERATE_PORTABILITY_BIT_KHR if portable else 0,
            pApplicationInfo=vk.struct("ApplicationInfo", pEngineName=b"vkncnn", apiVersion=self.version),
            enabledLayerCount=len(layers),
            ppEnabledLayerNames=layers,
            enabledExtensionCount=len(extensions),
            ppEnabledExtensionNames=extensions,
        )
        try:
            return vk.output("VkInstance", vk.CreateInstance, info, vk.NULL)
        except DeviceError as error:
            raise DeviceError(f"no Vulkan driver could be started ({error}). {how_to_install()}") from error

    def _create_messenger(self) -> Handle:
        info = vk.struct(
            "DebugUtilsMessengerCreateInfoEXT",
            messageSeverity=vk.DEBUG_UTILS_MESSAGE_SEVERITY_WARNING_BIT_EXT
            | vk.DEBUG_UTILS_MESSAGE_SEVERITY_ERROR_BIT_EXT,
            messageType=vk.DEBUG_UTILS_MESSAGE_TYPE_VALIDATION_BIT_EXT
            | vk.DEBUG_UTILS_MESSAGE_TYPE_PERFORMANCE_BIT_EXT,
            pfnUserCallback=_message_callback(),
        )
        create = vk.extension(self.handle, "CreateDebugUtilsMessengerEXT")
        return vk.output("VkDebugUtilsMessengerEXT", create, self.handle, info, vk.NULL)

    def _find_devices(self) -> list[tuple[Handle, GpuInfo]]:
        try:
            handles = list(vk.listing("VkPhysicalDevice", vk.EnumeratePhysicalDevices, self.handle))
        except DeviceError as error:
            raise DeviceError(f"no Vulkan driver found a device ({error}). {how_to_install()}") from error
        described = [(handle, GpuInfo(handle, self.version, self.handle)) for handle in handles]
        devices = [(handle, info) for handle, info in described if info.queue_family >= 0]
        if not devices:
            raise DeviceError(f"no Vulkan driver found a device that can compute. {how_to_install()}")
        return devices
