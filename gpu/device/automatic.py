"""What `device="auto"` takes, and why."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...core.errors import DeviceError, FallbackWarning, warn
from ..plan.capabilities import VendorId
from .compiler import find_compiler
from .device import create_gpu_instance, get_default_gpu_index, get_gpu_info
from .info import GpuType
from .loader import how_to_install
from .quirks import SLOWER_THAN_THE_CPU

ROOT = Path("/")
PCI_DISPLAY_CLASS = "0x03"
# The kernel's drivers for GPUs that are part of a chip, and so on no PCI bus.
EMBEDDED_GPU_DRIVERS = frozenset({"asahi", "msm", "msm_dpu", "panfrost", "panthor", "v3d"})
WINDOWS_DISPLAY_ADAPTERS = r"SYSTEM\CurrentControlSet\Control\Class\{4d36e968-e325-11ce-bfc1-08002be10318}"

_warned_of: set[str] = set()


class Verdict(NamedTuple):
    device: int | None  # its index; None for numpy
    reason: str = ""  # for numpy
    loses_a_gpu: bool = False  # numpy is taken although the machine seems to have a GPU


def judge() -> Verdict:
    try:
        create_gpu_instance()
    except DeviceError as error:
        return Verdict(None, str(error), seems_to_have_a_gpu())
    index = get_default_gpu_index()
    info = get_gpu_info(index)
    if info.type() is GpuType.CPU:
        reason = f"Vulkan has only a software device, {info.device_name()}, and numpy is faster."
        has_gpu = seems_to_have_a_gpu()
        return Verdict(
            None, f"{reason} The GPU has no Vulkan driver. {how_to_install()}" if has_gpu else reason, has_gpu
        )
    if info.capabilities.driver_id in SLOWER_THAN_THE_CPU:
        reason = f"{info.device_name()} is reported to be slower than the CPU."
        return Verdict(None, reason, True)
    try:
        find_compiler()
    except DeviceError as error:
        return Verdict(None, str(error), True)
    return Verdict(index)


def choose_device() -> int | None:
    """Return the index of the device for "auto", or None for numpy. A GPU that goes unused is warned of once."""
    index, reason, loses_a_gpu = judge()
    if loses_a_gpu and reason not in _warned_of:
        _warned_of.add(reason)
        warn(f"models run on numpy although this machine seems to have a GPU, because {reason}", FallbackWarning)
    return index


def seems_to_have_a_gpu() -> bool:
    """Ask the system, not Vulkan. The display adapters of servers and virtual machines do not count."""
    if sys.platform == "darwin":
        return True
    return _windows_lists_a_gpu() or _linux_lists_a_gpu()


def _linux_lists_a_gpu() -> bool:
    for device in ROOT.glob("sys/bus/pci/devices/*"):
        with suppress(OSError, ValueError):
            kind, vendor = ((device / name).read_text(encoding="ascii") for name in ("class", "vendor"))
            if kind.startswith(PCI_DISPLAY_CLASS) and int(vendor, 16) in list(VendorId):
                return True
    drivers = {link.resolve().name for link in ROOT.glob("sys/class/drm/renderD*/device/driver")}
    return bool(drivers & EMBEDDED_GPU_DRIVERS) or (ROOT / "dev/dxg").exists()  # WSL's way to the GPU


def _windows_lists_a_gpu() -> bool:
    if sys.platform != "win32":
        return False
    import winreg

    makers = [f"ven_{vendor:04x}" for vendor in VendorId] + ["qcom"]
    with suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, WINDOWS_DISPLAY_ADAPTERS) as adapters:
        for position in range(winreg.QueryInfoKey(adapters)[0]):
            with suppress(OSError), winreg.OpenKey(adapters, winreg.EnumKey(adapters, position)) as adapter:
                hardware = str(winreg.QueryValueEx(adapter, "MatchingDeviceId")[0]).lower()
                if any(maker in hardware for maker in makers):
                    return True
    return False
