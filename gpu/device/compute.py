"""ncnn's way of moving tensors to, from and within a device."""

from typing import Any

import numpy as np

from ...core.arguments import checked_methods, show
from ...core.errors import UsageError
from ...core.option import Option
from ...core.stored import Stored
from ...core.tensor.mat import Mat, as_mat
from .allocator import VkAllocator
from .device import VulkanDevice, get_gpu_device
from .vkmat import DeviceTensor


def _require(name: str, value: Any, kind: type, kind_name: str) -> None:
    if not isinstance(value, kind):
        raise UsageError(f"{name} must be {kind_name}, not {show(value)}")


@checked_methods
class VkCompute(Stored):
    """Whatever ends on the device takes effect at once, as an Extractor does. What ends in a Mat waits for a submit."""

    def __init__(self, vkdev: VulkanDevice | None = None) -> None:
        self.vkdev = vkdev or get_gpu_device()
        _require("vkdev", self.vkdev, VulkanDevice, "a VulkanDevice")
        self._downloads: list[tuple[DeviceTensor, Mat]] = []

    def record_upload(self, src: Any, dst: DeviceTensor, opt: Option | None = None) -> None:
        """Fill a VkMat or a VkImageMat from a Mat or an array."""
        _require("dst", dst, DeviceTensor, "a VkMat or a VkImageMat to upload to")
        try:
            value = as_mat(src)._value()
        except UsageError as error:
            raise type(error)(f"src cannot be uploaded: {error}") from None
        if value.dtype not in (np.int8, np.int32):
            value = value.astype(np.float32, copy=False)
        dst._become(dst.upload(value, self._allocator(opt)))

    def record_download(self, src: DeviceTensor, dst: Mat, opt: Option | None = None) -> None:
        _require("src", src, DeviceTensor, "a VkMat or a VkImageMat to download")
        _require("dst", dst, Mat, "a Mat to download to")
        recorded = type(src)()
        recorded._become(src)  # so that `src` may be filled again meanwhile
        self._downloads.append((recorded, dst))

    def record_clone(self, src: Any, dst: Any, opt: Option | None = None) -> None:
        """Copy between any two of Mat, VkMat and VkImageMat, of which one is on the device."""
        if not isinstance(src, DeviceTensor):
            self.record_upload(src, dst, opt)
        elif not isinstance(dst, DeviceTensor):
            self.record_download(src, dst, opt)
        else:
            dst._become(dst.copy_of(src, self._allocator(opt)))

    def submit_and_wait(self) -> int:
        downloads, self._downloads = self._downloads, []
        for source, mat in downloads:
            mat._become(Mat() if source.empty() else Mat._of_value(source.download()))
        return 0

    def reset(self) -> int:
        """Forget the downloads that were not submitted."""
        self._downloads = []
        return 0

    def _allocator(self, opt: Option | None) -> VkAllocator:
        allocator = (opt and opt.blob_vkallocator) or self.vkdev.blob_allocator
        _require("opt.blob_vkallocator", allocator, VkAllocator, "a VkAllocator")
        return allocator
