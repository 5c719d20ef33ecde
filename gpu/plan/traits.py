"""The one table of the choices that depend on the device. Each field is named for its cause.

Only the software row is measured. The others follow the vendors' manuals and the machine code of their compilers,
and `vkncnn tune` overrides the kernels that they lead to.
"""

from functools import lru_cache
from typing import NamedTuple

from .capabilities import Capabilities, DeviceClass, DriverId, VendorId
from .program import Access

# lavapipe silently ends a thread's loops after 65,535 iterations in all. Kernels keep to half of that.
MAX_LOOPS = 32768


class Traits(NamedTuple):
    """The defaults describe an integrated GPU."""

    # What is fast.
    reads: Access = Access.BUFFER  # the fastest way to load from a buffer
    fast_shared_memory: bool = True  # on the chip, so that staging tiles and summing in teams pay
    # Loads, stores and the ends of loops cost more than arithmetic: a CPU runs the subgroup lane by lane for them.
    emulated_lanes: bool = False
    thread_registers: int = 96  # a thread may fill this many before too few waves fit to hide latency
    gemm_threads_a_core: int = 512  # shared memory must leave room for this many, for the same reason
    strip_taps: int = 9  # the largest depthwise kernel whose window fits a thread's registers
    cache_period: int = 0  # rows a multiple of this many bytes apart crowd into the same cache sets; 0 if unknown
    multiply_adds_a_byte: float = 8.0  # fp32 multiply-adds in the time that memory, with its caches, moves one byte

    # How much work fills it.
    busy_threads: int = 8192  # of a kernel that waits for memory
    busy_gemm_threads: int = 2048  # fewer, as each has dozens of independent sums
    quads_a_thread: int = 1  # for kernels that compute each quad alone; more where starting a thread is dear
    heavy_group: int = 64  # threads a group, for kernels whose threads run long

    # Time and memory.
    has_watchdog: bool = True  # the driver resets a GPU whose submission takes about two seconds
    slowest_flops: float = 20e9  # a second, on even a slow member of the class
    slowest_bytes: float = 4e9
    fence_seconds: int = 60  # a submission that takes longer has hung
    max_loops: int = 1 << 20  # iterations in one thread, which no slicing of the grid can spread over submissions
    overcommits_memory: bool = False  # grants any allocation, and the process is killed when the pages are touched

    # lavapipe's quirks.
    compiles_at_first_dispatch: bool = False  # not when the pipeline is made, so a second device can compile ahead
    recompiles_for_round_sizes: bool = False  # of texel views, buffers and images, so those are padded
    compiles_matrices_slowly: bool = False  # half a minute for a large tile of cooperative matrices

    # SwiftShader's.
    compiles_long_kernels_slowly: bool = False  # minutes and gigabytes for unrolled shuffles, or the staged attention


DEVICE_CLASSES: dict[DeviceClass, Traits] = {
    "integrated": Traits(),
    "discrete": Traits(
        thread_registers=160,
        gemm_threads_a_core=384,
        multiply_adds_a_byte=6.0,
        busy_threads=32768,
        busy_gemm_threads=12288,
        slowest_flops=200e9,
        slowest_bytes=20e9,
        fence_seconds=30,
    ),
    "software": Traits(
        reads=Access.STORAGE_TEXEL,
        fast_shared_memory=False,
        emulated_lanes=True,
        strip_taps=49,
        cache_period=1024,
        busy_threads=256,
        busy_gemm_threads=256,
        quads_a_thread=16,
        heavy_group=8,
        has_watchdog=False,
        slowest_bytes=2e9,
        fence_seconds=600,
        overcommits_memory=True,
    ),
}

ARM, BROADCOM, IMAGINATION = 0x13B5, 0x14E4, 0x1010
# Mali keeps shared memory in its ordinary cache, and ncnn avoids shared memory on every phone's GPU.
PHONE_VENDORS = frozenset({ARM, BROADCOM, IMAGINATION, VendorId.QUALCOMM})
GEMM_THREADS_A_COMPUTE_UNIT = 256  # two or more waves for each of its SIMDs
LEAST_DISCRETE_UNITS = 16
GCN_SUBGROUP_SIZES = (64,)  # RDNA also runs 32


@lru_cache(maxsize=64)
def traits_of(device: Capabilities) -> Traits:
    """Return the row of the device's class, corrected by what is known of its maker and its driver."""
    traits = DEVICE_CLASSES[device.device_class]
    if device.compute_units and device.device_class != "software":
        # Too many threads cost a small GPU a little, and too few cost a large one much.
        units = max(device.compute_units, LEAST_DISCRETE_UNITS * (device.device_class == "discrete"))
        traits = traits._replace(busy_gemm_threads=units * GEMM_THREADS_A_COMPUTE_UNIT)
    if device.vendor_id in PHONE_VENDORS:
        traits = traits._replace(fast_shared_memory=False)
    if device.vendor_id == VendorId.AMD:
        # GCN has 256 registers a lane for all the waves of a SIMD, and RDNA at least four times as many.
        is_gcn = device.subgroup_sizes in ((), GCN_SUBGROUP_SIZES)
        traits = traits._replace(thread_registers=84 if is_gcn else 160, gemm_threads_a_core=768 if is_gcn else 384)
    if device.driver_id in (DriverId.MESA_LLVMPIPE, 0):  # a driver that does not say might be lavapipe
        traits = traits._replace(max_loops=MAX_LOOPS)
    if device.driver_id == DriverId.MESA_LLVMPIPE:
        traits = traits._replace(
            fence_seconds=DEVICE_CLASSES["software"].fence_seconds,  # a first submission includes the compiling
            compiles_at_first_dispatch=True,
            recompiles_for_round_sizes=True,
            compiles_matrices_slowly=True,
        )
    if device.driver_id == DriverId.GOOGLE_SWIFTSHADER:
        traits = traits._replace(compiles_long_kernels_slowly=True)
    return traits
