"""A logical device, and the lifetime of everything on it.

All work happens inside `with context:`. Closing never waits for other threads: the last one to leave destroys the
device with all that is left on it. That makes it safe from any thread, from a signal handler and from a finalizer.
"""

import itertools
import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import TracebackType
from typing import Any, Protocol

from typing_extensions import Self

from ...core.arguments import show
from ...core.errors import DeviceError, UsageError
from ..plan.capabilities import Capabilities
from ..plan.pace import Pace
from ..plan.traits import traits_of
from .driver import DeviceLostError, Handle, Status, vk
from .driver_cache import DriverCache
from .features import create_device
from .info import VULKAN_1_1, GpuInfo
from .instance import Instance
from .switches import Switches

CLOSING_SECONDS = 5

logger = logging.getLogger(__name__)


class ClosedError(DeviceError):
    """The context was closed just before this thread could enter it."""


class Context:
    def __init__(self, instance: Instance, index: int, switches: Switches, pace: Pace) -> None:
        self.physical, self.info = instance.devices[index]
        self.switches = switches
        self.capabilities = switches.capabilities_of(self.info)
        self.traits = traits_of(self.info.capabilities)  # of the real device, whatever plans are made for
        self.pace = pace
        self.handle = create_device(self.physical, self.info.queue_family, self.info.features, self.info.extensions)
        self.closed = False
        self.destroyed = threading.Event()
        self.block_bytes: dict[object, tuple[int, int]] = {}  # the heap and the size of each allocation
        self._instance = instance
        instance.hold(self)
        self._queue = vk.output("VkQueue", vk.GetDeviceQueue, self.handle, self.info.queue_family, 0)
        self._queue_lock = threading.Lock()
        self._objects: dict[int, tuple[str, Handle]] = {}
        self._serials = itertools.count()
        self._gate = threading.RLock()
        self._users: list[int] = []  # a thread's id, once for each time that it has entered
        self._destroying = False
        self._deferred: deque[Callable[[], object]] = deque()
        self._driver_cache: DriverCache | None = None
        self._driver_cache_lock = threading.Lock()

    def __enter__(self) -> Self:
        vk.check_process()
        with self._gate:
            # Work that has begun may go on to its end.
            if self.closed and not self._users:
                raise ClosedError("the Vulkan device was lost or destroyed, with all that was on it")
            self._users.append(threading.get_ident())
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if isinstance(error, DeviceLostError):
                self.closed = True
            elif self._deferred and self._users.count(threading.get_ident()) == 1:
                self.collect()
        finally:
            with self._gate:
                self._users.remove(threading.get_ident())
            if self.closed:
                self.close()

    @property
    def used_by_others(self) -> bool:
        # Ctrl-C can leave this thread's own entry behind.
        return self._destroying or any(user != threading.get_ident() for user in list(self._users))

    def defer(self, release: Callable[[], object]) -> None:
        """Call `release` as soon as this thread holds none of our locks. A finalizer may interrupt anything."""
        if not self.closed and not vk.forked:
            self._deferred.append(release)
            with suppress(ClosedError), self:
                pass

    def collect(self) -> None:
        while not self.closed:
            try:
                release = self._deferred.popleft()
            except IndexError:
                return
            release()

    def adopt(self, kind: str, handle: Handle) -> Callable[[], None]:
        """Take charge of an object, and return the function that destroys it early."""
        serial = next(self._serials)
        self._objects[serial] = kind, handle
        return partial(self._destroy_object, serial)

    def _destroy_object(self, serial: int) -> None:
        kind, handle = self._objects.pop(serial)
        destroy = vk.FreeMemory if kind == "DeviceMemory" else getattr(vk, f"Destroy{kind}")
        destroy(self.handle, handle, vk.NULL)

    def driver_cache(self) -> DriverCache:
        """Return the one that all pipelines of this device are made with."""
        with self._driver_cache_lock:
            if self._driver_cache is None:
                self._driver_cache = DriverCache(self.handle, self.info)
                self.adopt("PipelineCache", self._driver_cache.handle)
            return self._driver_cache

    def execute(self, command_buffers: Sequence[Handle], fence: Handle) -> None:
        """Submit and wait. However this ends, the work has ended too, or else the context is closed."""
        seconds = self.traits.fence_seconds
        vk.ResetFences(self.handle, 1, [fence])
        try:
            if not self._submit_and_wait(command_buffers, fence, seconds):
                raise DeviceLostError(f"the device did not finish within {seconds} s")
        except DeviceLostError:
            self.closed = True
            raise
        except BaseException:
            settled = False
            try:
                settled = self._settle(seconds)
            finally:
                self.closed |= not settled
            raise

    def _submit_and_wait(self, command_buffers: Sequence[Handle], fence: Handle, seconds: float) -> bool:
        info = vk.struct("SubmitInfo", commandBufferCount=len(command_buffers), pCommandBuffers=list(command_buffers))
        with self._queue_lock:
            vk.QueueSubmit(self._queue, 1, info, fence)
        return vk.WaitForFences(self.handle, 1, [fence], True, int(seconds * 1e9)) != Status.TIMEOUT

    def _settle(self, seconds: float) -> bool:
        """Wait for all that was submitted. Return False if some of it still runs."""
        try:
            fence = vk.output("VkFence", vk.CreateFence, self.handle, vk.struct("FenceCreateInfo"), vk.NULL)
            destroy = self.adopt("Fence", fence)
            if not self._submit_and_wait([], fence, seconds):
                return False
            destroy()
        except DeviceError:
            with suppress(DeviceError), self._queue_lock:
                vk.DeviceWaitIdle(self.handle)  # which returns at once on a lost device
        return True

    def close(self) -> None:
        if vk.forked:
            return
        with self._gate:
            self.closed = True
            if self._users or self._destroying or self.destroyed.is_set():
                return
            self._destroying = True
        try:
            if self._settle(CLOSING_SECONDS):
                self._destroy()
            else:
                # To free what a running kernel uses would crash. The next close() tries again.
                logger.warning("%s is still busy, so its memory cannot be freed yet", self.info.device_name())
        finally:
            self._destroying = False

    def _destroy(self) -> None:
        self._deferred.clear()
        for serial in reversed(list(self._objects)):
            self._destroy_object(serial)
        try:
            vk.DestroyDevice(self.handle, vk.NULL)
            self._instance.release(self)
        finally:
            self.destroyed.set()

    def allocated_bytes(self, heap: int | None = None) -> int:
        return sum(size for owner, size in list(self.block_bytes.values()) if heap in (None, owner))

    def available_bytes(self, heap: int | None = None) -> int:
        """Return what is left of a heap, or by default of all that blobs may go to."""
        heaps = self.info.blob_heaps if heap is None else [heap]
        return sum(max(0, self.heap_budget(each) - self.allocated_bytes(each)) for each in heaps)

    def heap_budget(self, heap: int) -> int:
        """Return the bytes of a heap that this process may use."""
        if self.switches.heap_bytes is not None:
            return min(self.switches.heap_bytes, self.info.heaps[heap].size)
        if "VK_EXT_memory_budget" not in self.info.extensions or self.info.usable_version < VULKAN_1_1:
            return self.info.heaps[heap].size
        budget = vk.struct("PhysicalDeviceMemoryBudgetPropertiesEXT")
        vk.GetPhysicalDeviceMemoryProperties2(self.physical, vk.struct("PhysicalDeviceMemoryProperties2", pNext=budget))
        return budget.heapBudget[heap]


class Device(Protocol):
    """What allocators and pipeline caches know of the VulkanDevice that owns them."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def staging_allocator(self) -> Any: ...  # allocators come after this module

    def context(self) -> Context: ...

    def info(self) -> GpuInfo: ...


def require_device(vkdev: object) -> None:
    if not all(callable(getattr(vkdev, name, None)) for name in ("context", "info")):
        raise UsageError(f"vkdev must be a VulkanDevice, not {show(vkdev)}")


def _release_all(releases: list[Callable[[], object]]) -> None:
    while releases:
        releases.pop()()


class Scope:
    """Objects and memory that are released together, newest first: by close(), or else when the scope is garbage."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._releases: list[Callable[[], object]] = []

    def on_close(self, release: Callable[[], object]) -> None:
        self._releases.append(release)

    def adopt(self, kind: str, handle: Handle) -> Handle:
        self._releases.append(self.context.adopt(kind, handle))
        return handle

    def create(self, kind: str, /, **members: object) -> Handle:
        """Call vkCreate<kind> with a Vk<kind>CreateInfo of these members."""
        info = vk.struct(f"{kind}CreateInfo", **members)
        return self.adopt(
            kind, vk.output(f"Vk{kind}", getattr(vk, f"Create{kind}"), self.context.handle, info, vk.NULL)
        )

    def close(self) -> None:
        if not self.context.closed and not vk.forked:
            with suppress(ClosedError), self.context:
                _release_all(self._releases)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        if self._releases and not self.context.closed:
            self.context.defer(partial(_release_all, self._releases))
