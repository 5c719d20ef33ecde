"""Tensors that live on the device."""

from collections.abc import Callable
from math import prod
from typing import Any, cast

import numpy as np
from typing_extensions import Self

from ...core.arguments import checked_methods
from ...core.errors import DeviceError, UsageError
from ...core.tensor.interchange import DLPACK_CPU, to_dlpack
from ...core.tensor.spec import Array, Spec
from ..plan.memory_plan import aligned
from ..plan.program import Format
from . import transfer
from .allocator import VkAllocator
from .commands import Commands, run_once
from .context import Context, Scope
from .device import VulkanDevice, get_gpu_device
from .memory import Image, Span

EMPTY = Spec((0,))


@checked_methods
class DeviceTensor:
    """A Mat's shape over device memory, which is freed when the last reference to it goes."""

    elemsize = 4
    elempack = 1

    def __init__(self, *sizes: Any, allocator: VkAllocator | None = None) -> None:
        """Make an empty one, or one of zeros from (w), (w, h), (w, h, c) or (w, h, d, c)."""
        self.release()
        if sizes:
            self.create(*sizes, allocator=allocator)

    def create(self, *sizes: Any, allocator: VkAllocator | None = None) -> None:
        if not 1 <= len(sizes) <= 4 or not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
            raise UsageError(f"{type(self).__name__} takes one to four positive sizes, not {sizes}")
        shape = tuple(map(int, reversed(sizes)))
        self._become(self.upload(np.broadcast_to(np.float32(0), (1, *shape)), allocator))

    def release(self) -> None:
        self._spec = EMPTY
        self._scope: Scope | None = None
        self._recompute: Callable[[], Array] | None = None  # gives the numbers once the device is lost
        self.allocator: VkAllocator | None = None

    def _become(self, other: "DeviceTensor") -> None:
        """Share another's memory, or copy it from a buffer to an image or back."""
        if type(other) is not type(self):
            other = self.copy_of(other)
        self.__dict__.update(other.__dict__)

    @classmethod
    def upload(cls, value: Array, allocator: VkAllocator | None = None) -> Self:
        """Copy an array whose first axis is the batch. Its numbers become fp32, and its type is remembered."""
        allocator = allocator or get_gpu_device().blob_allocator
        with allocator.vkdev.context() as context:
            tensor = cls.allocate(context, Spec.of(value), allocator)
            if value.size:
                tensor._write(transfer.as_bytes(np.asarray(value, np.float32)))
        return tensor

    @classmethod
    def copy_of(cls, source: "DeviceTensor", allocator: VkAllocator | None = None) -> Self:
        """Copy a VkMat or a VkImageMat within its device."""
        if source.empty():
            return cls()
        allocator = allocator or source.vkdev.blob_allocator
        if allocator.vkdev is not source.vkdev:
            return cls.upload(source.download(), allocator)
        with source.context() as context, Scope(context) as scope:
            copy = cls.allocate(context, source.spec, allocator)
            # An image takes whole texels, so the numbers pass through a buffer that is rounded up.
            buffer = allocator.buffer(scope, aligned(4 * source.total(), Format.FP32.quad_bytes))
            with run_once(context) as commands:
                commands.fill(buffer, 0)
                source._copy_to(commands, buffer)
                copy._copy_from(commands, buffer)
        return copy

    @classmethod
    def allocate(cls, context: Context, spec: Spec, allocator: VkAllocator) -> Self:
        """Return one whose numbers are not set yet."""
        tensor = cls()
        tensor._spec, tensor._scope, tensor.allocator = spec, Scope(context), allocator
        tensor._allocate(tensor._scope, allocator)
        return tensor

    def download(self) -> Array:
        """Return a copy on the host, with the batch as its first axis."""
        if self.empty():
            return np.zeros(self._spec.batched, self._spec.dtype)
        if self._recompute and self._scope and self._scope.context.closed:
            return self._recompute()
        with self.context():
            numbers = self._read().view(np.float32)[: self.total()]
        return numbers.reshape(self._spec.batched).astype(self._spec.dtype, copy=False)

    def numpy(self) -> Array:
        """Return a copy on the host. It has a batch axis only if there are several samples."""
        value = self.download()
        return value[0] if self.n == 1 else value

    def __dlpack__(self, **request: Any) -> Any:
        """Hand a copy on the host to another library, since none of them can use this memory."""
        if request.get("copy") is False:
            raise BufferError(f"a {type(self).__name__} leaves its device only as a copy")
        return to_dlpack(self.numpy(), **request)

    def __dlpack_device__(self) -> tuple[int, int]:
        return DLPACK_CPU, 0

    def context(self) -> Context:
        if self._scope is None:
            raise UsageError(f"this {type(self).__name__} is empty")
        if self._scope.context.closed:
            raise DeviceError(f"this {type(self).__name__} went with its device, which was lost or destroyed")
        return self._scope.context

    def lives_in(self, context: Context) -> bool:
        return self._scope is not None and self._scope.context is context

    @property
    def vkdev(self) -> VulkanDevice:
        if self.allocator is None:
            raise UsageError(f"this {type(self).__name__} is empty")
        return cast(VulkanDevice, self.allocator.vkdev)

    @property
    def spec(self) -> Spec:
        return self._spec

    @property
    def shape(self) -> tuple[int, ...]:
        return self._spec.shape

    @property
    def dims(self) -> int:
        return 0 if self._scope is None else len(self.shape)

    @property
    def w(self) -> int:
        return self.shape[-1]

    @property
    def h(self) -> int:
        return self.shape[-2] if self.dims > 1 else self.dims

    @property
    def d(self) -> int:
        return self.shape[1] if self.dims == 4 else min(self.dims, 1)

    @property
    def c(self) -> int:
        return self.shape[0] if self.dims > 2 else min(self.dims, 1)

    @property
    def n(self) -> int:
        return self._spec.batch

    def total(self) -> int:
        return prod(self._spec.batched)

    def empty(self) -> bool:
        return self.total() == 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__} w={self.w} h={self.h} d={self.d} c={self.c} n={self.n} dims={self.dims}>"

    def __reduce__(self) -> Any:
        raise UsageError(f"a {type(self).__name__} cannot be pickled or copied; use its numpy(), or VkCompute")

    def _allocate(self, scope: Scope, allocator: VkAllocator) -> None:
        raise NotImplementedError

    def _write(self, data: Array) -> None:
        raise NotImplementedError

    def _read(self) -> Array:
        raise NotImplementedError

    def _copy_to(self, commands: Commands, buffer: Span) -> None:
        raise NotImplementedError

    def _copy_from(self, commands: Commands, buffer: Span) -> None:
        raise NotImplementedError


class VkMat(DeviceTensor):
    """Dense fp32 numbers in a buffer. Extractors take and give these."""

    span: Span

    def _allocate(self, scope: Scope, allocator: VkAllocator) -> None:
        self.span = allocator.buffer(scope, 4 * self.total())

    def _write(self, data: Array) -> None:
        transfer.write(self.span, data, self.vkdev.staging_allocator)

    def _read(self) -> Array:
        return transfer.read(self.span, self.vkdev.staging_allocator)

    def _copy_to(self, commands: Commands, buffer: Span) -> None:
        commands.copy(self.span, buffer.part(0, self.span.size))

    def _copy_from(self, commands: Commands, buffer: Span) -> None:
        commands.copy(buffer.part(0, self.span.size), self.span)


class VkImageMat(DeviceTensor):
    """The same numbers in a 2-D RGBA image, four to a texel and row by row."""

    image: Image

    def _allocate(self, scope: Scope, allocator: VkAllocator) -> None:
        quads, limit = max(1, -(-self.total() // 4)), scope.context.capabilities.max_image_size
        width = min(quads, limit)
        if quads > width * limit:
            raise UsageError(f"{self.total():,} numbers do not fit an image of {limit}x{limit}; use a VkMat")
        self.image = allocator.image(scope, Format.FP32, width, -(-quads // width))

    def _write(self, data: Array) -> None:
        transfer.write_image(self.context(), self.image, data, self.vkdev.staging_allocator)

    def _read(self) -> Array:
        return transfer.read_image(self.context(), self.image, self.vkdev.staging_allocator)

    def _copy_to(self, commands: Commands, buffer: Span) -> None:
        commands.copy_from_image(self.image, buffer)

    def _copy_from(self, commands: Commands, buffer: Span) -> None:
        commands.prepare(self.image)
        commands.copy_to_image(buffer, self.image)
