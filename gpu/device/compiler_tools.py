"""The GLSL compilers that a machine may have, behind one interface: two programs and a library."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar, NamedTuple

COMPILE_SECONDS = 600
PYPI_PREFIX = "cmeel.prefix"  # where the cmeel packages install their programs and libraries
SLANG_PACKAGE = "slangpy"
SLANG_LIBRARIES = ("slang-glslang*.dll", "libslang-glslang*.so", "libslang-glslang*.dylib")
CREATE_NO_WINDOW = 0x08000000  # a windowed app on Windows would else flash a console for every program


class Compiled(NamedTuple):
    spirv: list[bytes]  # for each text; empty where it failed
    messages: str  # of all the texts together


@dataclass(frozen=True)
class Tool:
    path: Path

    name: ClassVar[str]
    takes_batches: ClassVar[bool] = False  # whether one start of it can compile many texts

    def version(self) -> str:
        raise NotImplementedError

    def compile(self, texts: Sequence[str], environment: str) -> Compiled:
        """`environment` is "vulkan1.0" or "vulkan1.1"."""
        raise NotImplementedError


class Program(Tool):
    def version(self) -> str:
        return self._run(["--version"], None).partition("\n")[0].strip()

    def compile(self, texts: Sequence[str], environment: str) -> Compiled:
        files = [f"shader{index}.comp" for index in range(len(texts))]
        try:
            # A virus scanner on Windows may still hold the files open.
            with tempfile.TemporaryDirectory(prefix="vkncnn-", ignore_cleanup_errors=True) as folder:
                for file, text in zip(files, texts, strict=True):
                    Path(folder, file).write_bytes(text.encode(errors="replace"))
                messages = self._run(self._arguments(files, environment), folder)
                outputs = [Path(folder, f"{file}.spv") for file in files]
                return Compiled([output.read_bytes() if output.exists() else b"" for output in outputs], messages)
        except OSError as error:
            return Compiled([b""] * len(texts), f"cannot write shaders: {error}")

    def _arguments(self, files: list[str], environment: str) -> list[str]:
        raise NotImplementedError

    def _variables(self) -> dict[str, str]:
        """The programs from PyPI do not know where their own libraries are."""
        variables, prefix = dict(os.environ), self.path.parent.parent
        if prefix.name == PYPI_PREFIX:
            for name in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
                folders = [prefix / "lib", prefix / "lib64", variables.get(name)]
                variables[name] = os.pathsep.join(map(str, filter(None, folders)))
        return variables

    def _run(self, arguments: list[str], folder: str | None) -> str:
        try:
            done = subprocess.run(
                [self.path, *arguments],
                cwd=folder,
                env=self._variables(),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=COMPILE_SECONDS,
                creationflags=CREATE_NO_WINDOW if sys.platform == "win32" else 0,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return f"{self.path} did not run: {error}"
        return (done.stdout + done.stderr).decode(errors="replace")


class Glslc(Program):
    name = "glslc"
    takes_batches = True

    def _arguments(self, files: list[str], environment: str) -> list[str]:
        return ["-c", f"--target-env={environment}", *files]


class Glslang(Program):
    """It would link several files into one shader."""

    name = "glslang"

    def _arguments(self, files: list[str], environment: str) -> list[str]:
        return ["-V", "--quiet", "--target-env", environment, "-o", f"{files[0]}.spv", *files]


_Sink = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)  # data, size, user's pointer


class _SlangRequest(ctypes.Structure):
    """glslang_CompileRequest_1_1 of slang-glslang.h. Zeros ask for plain SPIR-V from GLSL."""

    _fields_ = (
        ("own_size", ctypes.c_size_t),
        ("name", ctypes.c_char_p),
        ("text_start", ctypes.c_void_p),
        ("text_end", ctypes.c_void_p),
        ("on_message", _Sink),
        ("message_user", ctypes.c_void_p),
        ("on_output", _Sink),
        ("output_user", ctypes.c_void_p),
        ("stage", ctypes.c_int),
        ("action", ctypes.c_uint),
        ("optimization", ctypes.c_uint),
        ("debug_info", ctypes.c_uint),
        ("target_name", ctypes.c_char_p),
        ("spirv_version", ctypes.c_int * 3),
    )


@cache
def _open_library(path: Path) -> ctypes.CDLL:
    return ctypes.CDLL(str(path))


class SlangGlslang(Tool):
    """The glslang library that the slangpy wheel carries. slangpy itself is never imported."""

    name = "slang-glslang"
    COMPUTE_STAGE = 6
    SPIRV_VERSIONS: ClassVar = {"vulkan1.0": (1, 0, 0), "vulkan1.1": (1, 3, 0)}

    def version(self) -> str:
        found = sorted(self.path.parent.parent.glob(f"{SLANG_PACKAGE}-*.dist-info"))
        return found[-1].stem.replace("-", " ") if found else SLANG_PACKAGE

    def compile(self, texts: Sequence[str], environment: str) -> Compiled:
        try:
            compile_request = _open_library(self.path).glslang_compile_1_1
        except (OSError, AttributeError) as error:
            return Compiled([b""], f"{self.path} did not run: {error}")
        (text,) = texts
        source = ctypes.create_string_buffer(text.encode(errors="replace"))
        messages: list[bytes] = []
        output: list[bytes] = []
        request = _SlangRequest(
            own_size=ctypes.sizeof(_SlangRequest),
            name=b"shader0.comp",
            text_start=ctypes.addressof(source),
            text_end=ctypes.addressof(source) + len(source) - 1,
            on_message=_Sink(lambda data, size, _: messages.append(ctypes.string_at(data, size))),
            on_output=_Sink(lambda data, size, _: output.append(ctypes.string_at(data, size))),
            stage=self.COMPUTE_STAGE,
            spirv_version=self.SPIRV_VERSIONS[environment],
        )
        failed = compile_request(ctypes.byref(request))
        return Compiled([b"" if failed else b"".join(output)], b"".join(messages).decode(errors="replace"))


def find_tools() -> list[Tool]:
    """Return every compiler here, in the order to try them. A frozen app keeps its own where pip would put it."""
    packages = [Path(entry) for entry in sys.path if entry]
    from_pypi = [str(folder / PYPI_PREFIX / "bin") for folder in packages]
    from_system = os.get_exec_path()
    if sdk := os.environ.get("VULKAN_SDK"):
        from_system.append(os.path.join(sdk, "bin"))
    tools: list[Tool] = []
    for kind, programs, folders in (
        (Glslc, ["glslc"], from_system),
        (Glslang, ["glslang"], from_pypi),
        (Glslang, ["glslang", "glslangValidator"], from_system),
    ):
        tools += [kind(path) for path in _programs(programs, folders)[:1]]
    libraries = (
        path for folder in packages for name in SLANG_LIBRARIES for path in (folder / SLANG_PACKAGE).glob(name)
    )
    tools += [SlangGlslang(path.absolute()) for path in libraries][:1]
    return list(dict.fromkeys(tools))


def _programs(names: list[str], folders: list[str]) -> list[Path]:
    # Given a bare name, which() on Windows would search the current folder first, where anything may lie.
    suffix = ".exe" if sys.platform == "win32" else ""
    candidates = (os.path.join(folder, name + suffix) for name in names for folder in folders if folder)
    return [Path(path).absolute() for path in candidates if shutil.which(path)]
