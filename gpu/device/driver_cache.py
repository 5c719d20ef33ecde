"""The driver's own cache of machine code."""

import struct
from contextlib import suppress

from ...core.errors import DeviceError, OutOfMemoryError
from . import disk_cache
from .driver import DeviceLostError, Handle, Status, vk
from .info import GpuInfo
from .quirks import SLOWED_BY_A_STORED_CACHE

LARGEST_STORED = 64 << 20


class DriverCache:
    """A logical device's VkPipelineCache, which starts from the disk and goes back there."""

    def __init__(self, device: Handle, info: GpuInfo) -> None:
        self._device = device
        self._name = f"pipelines/{info.capabilities.identity}"
        self._is_stored = info.capabilities.driver_id not in SLOWED_BY_A_STORED_CACHE
        stored = (disk_cache.load(self._name) or b"") if self._is_stored else b""
        # Drivers should refuse another's data, but some crash on it.
        owner = struct.pack("<II", info.vendor_id(), info.device_id()) + info.pipeline_cache_uuid()
        if stored[8:32] != owner or len(stored) > LARGEST_STORED:
            stored = b""
        try:
            self.handle = self._create(stored)
        except DeviceError as error:
            if not stored or isinstance(error, DeviceLostError):
                raise
            stored = b""
            self.handle = self._create(stored)
        self._stored_size = len(stored)

    def _create(self, data: bytes) -> Handle:
        info = vk.struct("PipelineCacheCreateInfo", initialDataSize=len(data), pInitialData=data)
        return vk.output("VkPipelineCache", vk.CreatePipelineCache, self._device, info, vk.NULL)

    def save(self) -> None:
        """Store the cache, if the driver has added to it."""
        if not self._is_stored:
            return
        size = vk.array("size_t", 1)
        with suppress(OutOfMemoryError):
            vk.GetPipelineCacheData(self._device, self.handle, size, vk.NULL)
            if size[0] == self._stored_size:
                return
            data = vk.array("char", size[0])
            if vk.GetPipelineCacheData(self._device, self.handle, size, data) == Status.SUCCESS:
                disk_cache.store(self._name, vk.ffi.buffer(data, size[0])[:])
                self._stored_size = size[0]
