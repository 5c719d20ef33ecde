"""The one table that says what suits each kind of device. `vkncnn tune` overrides it from measurements."""

from typing import NamedTuple

from .capabilities import DeviceClass
from .program import Access

# lavapipe silently ends a thread's loops after 65,535 iterations in all. Kernels keep to half of that.
MAX_LOOPS = 32768


class Traits(NamedTuple):
    gemm: tuple[str, ...]  # GEMM cores, best first; the first that the device and the options allow is taken
    reads: Access  # the fastest way to load from a buffer
    busy_threads: int  # about this many threads keep the device busy
    quads_a_thread: int  # for kernels that compute each quad alone
    heavy_group: int  # threads a group, for kernels whose threads run long
    strip_taps: int  # the largest depthwise kernel whose window fits a thread's registers
    cache_period: int  # rows a multiple of this many bytes apart crowd into the same cache sets; 0 if unknown


# The first two rows follow what ggml, ncnn and ExecuTorch converge on. Only the last is measured.
DEVICE_CLASSES: dict[DeviceClass, Traits] = {
    "discrete": Traits(("shared", "registers"), Access.BUFFER, 32768, 1, 64, 9, 0),
    "integrated": Traits(("registers",), Access.BUFFER, 8192, 1, 64, 9, 0),
    "software": Traits(("shuffle", "registers"), Access.STORAGE_TEXEL, 256, 16, 8, 49, 1024),
}
