"""The one table that says what suits each kind of device. `vkncnn tune` overrides it from measurements."""

from typing import NamedTuple

from ..capabilities import DeviceClass

# lavapipe silently ends a thread's loops after 65,535 iterations in all. Kernels keep to half of that.
MAX_LOOPS = 32768


class Traits(NamedTuple):
    gemm: tuple[str, ...]  # GEMM cores, best first; the first that the device and the options allow is taken
    prefers_texels: bool  # loads through texel buffers beat loads from storage buffers
    busy_threads: int  # about this many threads keep the device busy
    quads_a_thread: int  # for kernels that compute each quad alone
    heavy_group: int  # threads a group, for kernels whose threads run long
    strip_taps: int  # the largest depthwise kernel whose window fits a thread's registers


# The first two rows follow what ggml, ncnn and ExecuTorch converge on. Only the last is measured.
DEVICE_CLASSES: dict[DeviceClass, Traits] = {
    "discrete": Traits(("shared", "registers"), False, 32768, 1, 64, 9),
    "integrated": Traits(("registers",), False, 8192, 1, 64, 9),
    "software": Traits(("shuffle", "registers"), True, 256, 16, 8, 49),
}
