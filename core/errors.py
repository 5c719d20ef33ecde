"""Everything that vkncnn raises or warns of."""

import functools
import sys
import warnings
from types import FrameType


class Error(Exception):
    """The base of every failure that vkncnn reports."""


class FileError(Error, OSError):
    """A file cannot be read."""


class MissingFileError(FileError, FileNotFoundError):
    """There is no such file."""


class FormatError(Error, ValueError):
    """A model file is not what it should be."""


class ParamError(FormatError):
    """A layer's parameters make no sense."""


class ShapeError(Error, ValueError):
    """A layer cannot take the blobs it was given."""


class UsageError(Error, ValueError):
    """The API was called with a wrong argument, or in a wrong order."""


class RankError(UsageError, RuntimeError):
    """A Mat cannot have that many axes. ncnn raises RuntimeError for this."""


class MatIndexError(UsageError, IndexError):
    """An index is outside a Mat."""


class LayerError(Error, RuntimeError):
    """A custom layer reported a failure, or broke its contract."""


class LimitError(Error, ValueError):
    """The input is larger than one of the stated limits."""


class DeviceError(Error, RuntimeError):
    """The Vulkan device failed, or there is none."""


class OutOfMemoryError(DeviceError, MemoryError):
    """An allocation failed."""


class ShaderError(DeviceError):
    """GLSL or a pipeline did not compile."""


class ModelWarning(UserWarning):
    """A model is odd, but usable."""


class FallbackWarning(UserWarning):
    """Work that was meant for Vulkan runs on numpy."""


class PrecisionWarning(UserWarning):
    """fp16 would have spoilt a blob, which is kept in fp32."""


class DriverWarning(UserWarning):
    """A driver offers something that it gets wrong."""


def misuse(message: str, like: type[Exception]) -> UsageError:
    """Return a UsageError that is also the built-in exception which programs catch for this mistake."""
    if issubclass(like, UsageError):
        return like(message)
    return _usage_error_like(next(base for base in like.__mro__ if base.__module__ == "builtins"))(message)


@functools.cache
def _usage_error_like(builtin: type[Exception]) -> type[UsageError]:
    if issubclass(UsageError, builtin):
        return UsageError
    members = {"__str__": Exception.__str__, "__reduce__": lambda error: (misuse, (str(error), builtin))}
    return type("UsageError", (UsageError, builtin), members)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called into vkncnn."""
    package = __name__.partition(".")[0]
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (package, "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
