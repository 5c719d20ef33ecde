"""Finding and opening devices."""

import atexit
import logging
import operator
import threading
import time
from functools import cached_property
from typing import Any

from ...core.arguments import checked, checked_methods, require
from ...core.errors import DeviceError, OutOfMemoryError, UsageError
from ...core.stored import as_call
from ..plan.capabilities import Capabilities
from ..plan.pace import Pace
from ..plan.traits import traits_of
from .allocator import VkAllocator, VkBlobAllocator, VkStagingAllocator, VkWeightAllocator
from .context import Context
from .driver import vk
from .info import GpuInfo, GpuType
from .instance import Instance
from .pipeline import PipelineCache
from .quirks import SLOWER_THAN_THE_CPU, TRANSLATION_LAYERS
from .switches import Switches

EXIT_SECONDS = 60

logger = logging.getLogger(__name__)


class _Registry:
    """What is open in this process."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.instances: dict[bool, Instance] = {}  # by whether they validate
        self.contexts: list[Context] = []
        self.devices: dict[tuple[int, Switches], VulkanDevice] = {}
        self.switches: Switches | None = None  # for shared devices, in place of the environment's
        self.exiting = False

    def default_switches(self) -> Switches:
        return self.switches or Switches.from_environment()

    def instance(self, validation: bool) -> Instance:
        vk.check_process()
        with self.lock:
            if self.exiting and threading.current_thread() is not threading.main_thread():
                raise SystemExit  # ends a daemon thread quietly, before the driver is unloaded under it
            if validation not in self.instances:
                self.instances[validation] = Instance(validation)
            return self.instances[validation]

    def infos(self) -> list[GpuInfo]:
        return [info for _, info in self.instance(self.default_switches().validation).devices]

    def open(self, index: int, switches: Switches, pace: Pace) -> Context:
        with self.lock:
            try:
                context = self._open(index, switches, pace)
            except OutOfMemoryError:
                raise
            except DeviceError:
                # After a reset, some drivers open the device again only from a new instance.
                if stale := self.instances.pop(switches.validation, None):
                    stale.release(stale)
                context = self._open(index, switches, pace)
            self.contexts = [*(other for other in self.contexts if not other.destroyed.is_set()), context]
            return context

    def _open(self, index: int, switches: Switches, pace: Pace) -> Context:
        instance, opening = self.instance(switches.validation), object()
        instance.hold(opening)
        try:
            if index >= len(instance.devices):
                raise DeviceError(f"Vulkan device {index} is gone")
            return Context(instance, index, switches, pace)
        finally:
            instance.release(opening)

    def close(self) -> None:
        if vk.forked:
            return
        with self.lock:
            instances, self.instances = self.instances, {}
            for context in self.contexts:
                context.close()
            for instance in instances.values():
                instance.release(instance)

    def exit(self) -> None:
        """Let running work end: the driver's own exit handlers would pull its code from under it."""
        if vk.forked:
            return
        self.exiting = True
        self.close()
        deadline = time.monotonic() + EXIT_SECONDS
        for context in self.contexts:
            if context.used_by_others:
                context.destroyed.wait(deadline - time.monotonic())


registry = _Registry()
atexit.register(registry.exit)


def _rank(info: GpuInfo) -> tuple[int, ...]:
    """Return what orders devices, best first."""
    driver = info.capabilities.driver_id
    drawbacks = info.type() is GpuType.CPU, driver in SLOWER_THAN_THE_CPU, driver in TRANSLATION_LAYERS
    return (*drawbacks, info.type(), -info.memory_bytes)


def _checked_index(index: int | None) -> int:
    infos = registry.infos()
    if index is None:
        return min(range(len(infos)), key=lambda index: _rank(infos[index]))
    if not hasattr(index, "__index__") or not 0 <= index < len(infos):
        names = ", ".join(f"{index} ({info.device_name()})" for index, info in enumerate(infos))
        raise UsageError(f"there is no Vulkan device {index!r}; device_index must be one of {names}")
    return operator.index(index)


@checked_methods
class VulkanDevice:
    """A device with its allocators and pipelines. If it is lost or destroyed, it opens again at its next use."""

    def __init__(self, device_index: int | None = None, switches: Switches | None = None) -> None:
        require("switches", switches, Switches | None, like=AttributeError)
        self.index = _checked_index(device_index)
        self.switches = switches or registry.default_switches()
        self._info = registry.infos()[self.index]
        self._context: Context | None = None
        self._pace = Pace(self.switches.submission_seconds, traits_of(self._info.capabilities).has_watchdog)

    def info(self) -> GpuInfo:
        return self._info

    @property
    def capabilities(self) -> Capabilities:
        return self.switches.capabilities_of(self._info)

    def context(self) -> Context:
        vk.check_process()
        if self._context is None or self._context.closed:
            with registry.lock:
                if self._context is None or self._context.closed:
                    self._context = registry.open(self.index, self.switches, self._pace)
        return self._context

    @cached_property
    def blob_allocator(self) -> VkBlobAllocator:
        return VkBlobAllocator(self)

    @cached_property
    def weight_allocator(self) -> VkWeightAllocator:
        return VkWeightAllocator(self)

    @cached_property
    def staging_allocator(self) -> VkStagingAllocator:
        return VkStagingAllocator(self)

    @cached_property
    def pipeline_cache(self) -> PipelineCache:
        return PipelineCache(self)

    def acquire_blob_allocator(self) -> VkBlobAllocator:
        return VkBlobAllocator(self)

    def acquire_staging_allocator(self) -> VkStagingAllocator:
        return VkStagingAllocator(self)

    def reclaim_blob_allocator(self, vkallocator: VkAllocator) -> None:
        if getattr(vkallocator, "vkdev", None) is not self:
            raise UsageError("vkallocator must be one that was acquired from this device")
        vkallocator.clear()

    reclaim_staging_allocator = reclaim_blob_allocator

    def get_heap_budget(self) -> int:
        """Return the MiB of device memory that this process may use."""
        with self.context() as context:
            return sum(map(context.heap_budget, self._info.blob_heaps)) >> 20

    def close(self) -> None:
        """Free all that is on the device."""
        if self._context:
            self._context.close()

    def __del__(self) -> None:
        if (context := getattr(self, "_context", None)) and not context.closed:
            context.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return as_call("get_gpu_device", self.index)

    def __repr__(self) -> str:
        return f"<VulkanDevice {self.index}: {self._info.device_name()}>"


@checked
def create_gpu_instance(driver_path: str | None = None) -> int:
    """Start Vulkan now and return 0, or raise a DeviceError that says what is missing. Any use starts it too."""
    if driver_path is not None:
        raise UsageError(
            "driver_path must be None, as the loader chooses the driver: set VK_DRIVER_FILES to its manifest"
        )
    registry.infos()
    return 0


@checked
def destroy_gpu_instance() -> None:
    """Free all that is on any device. Nets stay usable, and start Vulkan again; VkMats do not."""
    registry.close()


@checked
def get_gpu_count() -> int:
    try:
        return len(registry.infos())
    except DeviceError as error:
        logger.info("%s", error)
        return 0


@checked
def get_default_gpu_index() -> int:
    """Return the best device, or -1: native drivers first, then discrete before integrated, then the most memory."""
    return _checked_index(None) if get_gpu_count() else -1


@checked
def get_gpu_info(device_index: int | None = None) -> GpuInfo:
    return registry.infos()[_checked_index(device_index)]


@checked
def get_gpu_device(device_index: int | None = None) -> VulkanDevice:
    """Return the device that all Nets share. Without an index, the default one."""
    index, switches = _checked_index(device_index), registry.default_switches()
    with registry.lock:
        if (index, switches) not in registry.devices:
            registry.devices[index, switches] = VulkanDevice(index, switches)
        return registry.devices[index, switches]
