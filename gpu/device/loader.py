"""Opening the Vulkan loader, also where the system does not look for it."""

import importlib
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...core.errors import DeviceError

MACOS_PREFIXES = ("/opt/homebrew", "/usr/local", "/opt/local")  # Homebrew on Arm; it on Intel, and the SDK; MacPorts
MOLTENVK = "libMoltenVK.dylib"  # a driver that can stand in for the loader


def how_to_install() -> str:
    """Return the sentence that gets this system a loader and a driver."""
    if sys.platform == "darwin":
        return "Run: brew install molten-vk vulkan-loader"
    if sys.platform == "win32":
        return "Install the GPU maker's driver, which brings Vulkan with it."
    return "On Debian or Ubuntu: apt install libvulkan1 mesa-vulkan-drivers. For an NVIDIA card, install its driver."


def library_paths() -> list[Path]:
    """Return the loaders that a bare name does not find, best first."""
    prefixes = [*filter(None, [os.environ.get("VULKAN_SDK")]), sys.prefix]
    folders = [Path(prefix, "lib") for prefix in prefixes]
    if sys.platform != "darwin":
        return [path for folder in folders if (path := folder / "libvulkan.so.1").is_file()]
    folders += [Path(prefix, "lib") for prefix in MACOS_PREFIXES]
    paths = [folder / name for name in ("libvulkan.1.dylib", MOLTENVK) for folder in folders]
    # An SDK that was only unpacked has a loader that cannot find its driver.
    paths += sorted(Path(os.path.expanduser("~/VulkanSDK")).glob(f"*/macOS/lib/{MOLTENVK}"), reverse=True)
    if bundle := getattr(sys, "_MEIPASS", None):  # PyInstaller's folder
        paths.insert(0, Path(bundle, MOLTENVK))
    return [path for path in paths if path.is_file()]


class _Redirected:
    """A cffi FFI that opens one library, whichever it is asked for."""

    def __init__(self, ffi: Any, library: Path) -> None:
        self._ffi = ffi
        self._library = library

    def dlopen(self, name: str) -> Any:
        return self._ffi.dlopen(str(self._library))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._ffi, name)


def import_binding() -> Any:
    """Return the `vulkan` package, which opens the loader by its bare name while it is imported."""
    try:
        return importlib.import_module("vulkan")
    except ImportError as error:
        raise DeviceError("the `vulkan` package is not installed: pip install vulkan") from error
    except OSError as error:
        # The failed import leaves behind the module from which the package takes its FFI.
        declarations = sys.modules.get("vulkan._vulkancache")
        for library in library_paths() if declarations else ():
            with suppress(OSError):
                return _import_with(declarations, library)
        raise DeviceError(f"the Vulkan loader is not installed. {how_to_install()}") from error


def _import_with(declarations: Any, library: Path) -> Any:
    ffi = declarations.ffi
    declarations.ffi = _Redirected(ffi, library)
    try:
        binding: Any = importlib.import_module("vulkan")
    finally:
        declarations.ffi = ffi
    binding.ffi = binding._vulkan.ffi = ffi
    return binding
