"""Everything that vkncnn raises or warns of."""


class Error(Exception):
    """The base of every failure that vkncnn reports."""


class FormatError(Error, ValueError):
    """A model file is not what it should be."""


class ParamError(FormatError):
    """A layer's parameters make no sense."""


class ShapeError(Error, ValueError):
    """A layer cannot take the blobs it was given."""


class UsageError(Error, ValueError):
    """The API was called with a wrong argument, or in a wrong order."""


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
    """A blob did not fit fp16 and is kept in fp32."""
