"""Tells PyInstaller what vkncnn loads at run time: its layers, its shaders, the Vulkan binding and a compiler."""

import logging
import sys
from pathlib import Path

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

import vkncnn
from vkncnn.gpu.device.compiler_tools import PYPI_PREFIX, SLANG_PACKAGE, SlangGlslang, find_tools
from vkncnn.gpu.device.loader import MOLTENVK, library_paths

# These find their modules by listing their folders, or by a name in a pickle.
LISTED_PACKAGES = ("vkncnn.core", "vkncnn.cpu", "vkncnn.gpu")
# As the program names them. The folder holds each library under three names, and many that it does not need.
GLSLANG_LIBRARIES = (
    *(f"lib{name}{suffix}" for name in ("glslang*", "SPIRV") for suffix in (".so.[0-9][0-9]", ".[0-9][0-9].dylib")),
    "libSPIRV-Tools-shared.*",
)


def compiler_files() -> list[tuple[str, str]]:
    """Return the files of the compiler from pip, each with the folder in which `find_tools` looks for it."""
    for tool in find_tools():
        if isinstance(tool, SlangGlslang):
            return [(str(tool.path), SLANG_PACKAGE)]
        prefix = tool.path.parent.parent
        if prefix.name == PYPI_PREFIX:
            files = [tool.path, *(path for name in GLSLANG_LIBRARIES for path in prefix.glob(f"lib*/{name}"))]
            return [(str(path), str(Path(PYPI_PREFIX, path.parent.name))) for path in files]
    logging.getLogger("PyInstaller").warning("vkncnn has no compiler from pip, so the app needs one on its PATH")
    return []


def driver_files() -> list[tuple[str, str]]:
    """Return MoltenVK, which no Mac has by itself. Elsewhere, Vulkan comes with the user's GPU driver."""
    found = [path for path in library_paths() if path.name == MOLTENVK] if sys.platform == "darwin" else []
    return [(str(path), ".") for path in found[:1]]


def modules() -> list[str]:
    """Leave out the rest of the tools, which would bring in ncnn and other large packages that happen to be there."""
    public = {getattr(getattr(vkncnn, name), "__module__", "vkncnn") for name in vkncnn.__all__}
    listed = [module for package in LISTED_PACKAGES for module in collect_submodules(package)]
    return ["vulkan", "_cffi_backend", *sorted(public), *listed]


hiddenimports = modules()
datas = collect_data_files("vkncnn", includes=["__init__.pyi", "shaders/**/*.comp", "shaders/**/*.glsl"])
binaries = compiler_files() + driver_files()
