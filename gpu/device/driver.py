"""The one module that wraps Vulkan.

`vk.CreateBuffer` is the checked vkCreateBuffer, and `vk.SHARING_MODE_EXCLUSIVE` is the constant. The loader is
opened at the first use. cffi frees the GIL for the length of every call.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cache, cached_property
from typing import Any

from ...core.errors import DeviceError, OutOfMemoryError
from .loader import import_binding

Handle = Any  # a Vulkan handle, or any other cffi value


class Status(IntEnum):
    """The VkResults that matter here."""

    SUCCESS = 0
    TIMEOUT = 2
    OUT_OF_HOST_MEMORY = -1
    OUT_OF_DEVICE_MEMORY = -2
    INITIALIZATION_FAILED = -3
    DEVICE_LOST = -4
    MEMORY_MAP_FAILED = -5
    LAYER_NOT_PRESENT = -6
    EXTENSION_NOT_PRESENT = -7
    FEATURE_NOT_PRESENT = -8
    INCOMPATIBLE_DRIVER = -9
    TOO_MANY_OBJECTS = -10
    FORMAT_NOT_SUPPORTED = -11
    UNKNOWN = -13


_OUT_OF_MEMORY = (
    Status.OUT_OF_HOST_MEMORY,
    Status.OUT_OF_DEVICE_MEMORY,
    Status.MEMORY_MAP_FAILED,
    Status.TOO_MANY_OBJECTS,
)
# Given a function's name without its prefix, a fault says what to report instead of calling it, or None to call it.
Fault = Callable[[str], Status | None]


class DeviceLostError(DeviceError):
    """The device was lost or hangs. Nothing on it can be trusted, but a new one may work."""


def _error(function: str, status: int) -> DeviceError:
    name = next((known.name for known in Status if known == status), status)
    message = f"vk{function} failed: {name}"
    if status in _OUT_OF_MEMORY:
        return OutOfMemoryError(message)
    return DeviceLostError(message) if status == Status.DEVICE_LOST else DeviceError(message)


class Driver:
    def __init__(self) -> None:
        self.calls: defaultdict[str, int] = defaultdict(int)  # that succeeded, by function
        self.forked = False
        self._fault: Fault | None = None

    @cached_property
    def _binding(self) -> Any:
        return import_binding()

    @cached_property
    def ffi(self) -> Any:
        return self._binding.ffi

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "NULL":
            value = self.ffi.NULL
        elif name.split("_")[0].isupper():
            value = getattr(self._binding, f"VK_{name}")
        else:
            value = self._checked(name, getattr(self._binding.lib, f"vk{name}"))
        setattr(self, name, value)
        return value

    def _checked(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        calls = self.calls
        can_fail = self.ffi.typeof(function).result.kind == "enum"

        def command(*arguments: Any) -> Any:
            calls[name] += 1
            return function(*arguments)

        def checked(*arguments: Any) -> int:
            injected = self._fault(name) if self._fault else None
            status = function(*arguments) if injected is None else injected
            if status < 0:
                raise _error(name, status)
            calls[name] += 1
            return status

        return checked if can_fail else command

    def extension(self, instance: Handle, name: str) -> Callable[..., Any]:
        """Return a function that the loader does not export."""
        address = self.GetInstanceProcAddr(instance, f"vk{name}".encode())
        if not address:
            raise DeviceError(f"the Vulkan driver has no vk{name}")
        return self._checked(name, self.ffi.cast(f"PFN_vk{name}", address))

    @cache  # noqa: B019 (there is one Driver, and it lives for ever)
    def _layout(self, name: str) -> tuple[Any, dict[str, int], dict[str, Any]]:
        """Return a struct's pointer type, its sType, and the types of its pointer members."""
        pointer = self.ffi.typeof(f"Vk{name}*")
        fields = {key: field.type for key, field in pointer.item.fields}
        tag = {"sType": getattr(self._binding, f"Vk{name}").__defaults__[0]} if "sType" in fields else {}
        return pointer, tag, {key: kind for key, kind in fields.items() if kind.kind == "pointer"}

    def struct(self, name: str, /, **members: Any) -> Handle:
        """Return a pointer to a new struct, which keeps alive all that it points to. A list becomes an array."""
        pointer, tag, pointers = self._layout(name)
        for key, value in members.items():
            if key in pointers and isinstance(value, list | bytes):
                members[key] = self._array_of(pointers[key].item, value)
        return self._holding(self.ffi.new(pointer, tag | members), members)

    def _array_of(self, item: Any, values: list[Any] | bytes) -> Handle:
        if isinstance(values, bytes):
            return self.ffi.new("char[]", values)
        values = [self.ffi.new("char[]", value.encode()) if isinstance(value, str) else value for value in values]
        return self._holding(self.ffi.new(self.ffi.getctype(item, "[]"), values), values)

    def _holding(self, pointer: Handle, held: object) -> Handle:
        return self.ffi.gc(pointer, lambda _: held)

    def array(self, item: str, values: list[Any] | int) -> Handle:
        return self.ffi.new(f"{item}[]", values)

    def output(self, item: str, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Call a function that writes one handle or number to its last argument."""
        result = self.ffi.new(f"{item}*")
        function(*arguments, result)
        return result[0]

    def query(self, name: str, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Call a function that fills the struct that is its last argument."""
        result = self.struct(name)
        function(*arguments, result)
        return result

    def listing(self, item: str, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Call a function once for a count and once for the array, whose items live only as long as it does."""
        count = self.ffi.new("uint32_t*")
        function(*arguments, count, self.NULL)
        tag = self._layout(item.removeprefix("Vk"))[1] if self.ffi.typeof(item).kind == "struct" else {}
        items = self.array(item, [tag] * count[0] if tag else count[0])
        function(*arguments, count, items)
        return items

    def text(self, characters: Handle) -> str:
        return self.ffi.string(characters).decode(errors="replace")

    def check_process(self) -> None:
        """Refuse to go on in a forked child, where the driver's threads are gone and its locks may be held."""
        if self.forked:
            raise DeviceError(
                "Vulkan cannot be used in a process that was forked after its parent had used it. "
                'Start workers with multiprocessing.get_context("spawn").'
            )

    def live_objects(self) -> int:
        """Count the objects that were created and not yet destroyed."""
        calls = dict(self.calls)
        made = sum(count for name, count in calls.items() if name.startswith(("Create", "AllocateMemory")))
        return made - sum(count for name, count in calls.items() if name.startswith(("Destroy", "FreeMemory")))

    @contextmanager
    def injecting(self, fault: Fault) -> Iterator[None]:
        self._fault = fault
        try:
            yield
        finally:
            self._fault = None


vk = Driver()


def _after_fork() -> None:
    vk.forked = vk.calls["CreateInstance"] > 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
