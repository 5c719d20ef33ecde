"""What a device can do, as plain data: all that planning needs to know of it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

DeviceClass = Literal["discrete", "integrated", "software"]


class VendorId(IntEnum):
    """The PCI numbers of the GPU makers that matter here."""

    AMD = 0x1002
    NVIDIA = 0x10DE
    QUALCOMM = 0x5143
    INTEL = 0x8086


class DriverId(IntEnum):
    """The VkDriverIds that matter here."""

    INTEL_WINDOWS = 5
    GOOGLE_SWIFTSHADER = 10
    MESA_LLVMPIPE = 13
    MOLTENVK = 14
    MESA_V3DV = 19
    MESA_DOZEN = 23


class MatrixShape(NamedTuple):
    """A cooperative matrix product, (m, k) by (k, n), that one subgroup computes."""

    m: int
    n: int
    k: int
    operands: Literal["fp16", "int8"]  # fp16 is summed in fp32, and signed int8 in int32


@dataclass(frozen=True)
class Capabilities:
    """The defaults are the least that Vulkan guarantees."""

    name: str = "minimal device"
    identity: str = "minimal"  # changes with the device and its driver; safe in a file name
    device_class: DeviceClass = "integrated"
    vendor_id: int = 0
    device_id: int = 0
    driver_id: int = 0  # 0 where the driver does not say
    compute_units: int = 0  # AMD's compute units or NVIDIA's multiprocessors; 0 where the driver does not say

    max_shared_bytes: int = 16384
    max_group_threads: int = 128
    max_groups: int = 65535
    max_storage_buffers: int = 4
    max_storage_images: int = 4
    max_sampled_images: int = 16
    max_storage_range: int = 1 << 27
    max_texel_elements: int = 65536
    max_image_size: int = 4096
    max_allocation: int = 1 << 30
    offset_alignment: int = 256  # serves storage, uniform and texel buffers

    fp16_storage: bool = False
    fp16_arithmetic: bool = False
    int8_storage: bool = False
    int8_arithmetic: bool = False
    timestamps: bool = False

    subgroup_size: int = 0  # 0 where the size is unknown, or may vary between pipelines
    subgroup_sizes: tuple[int, ...] = ()  # all that a pipeline can be held to, with full subgroups; smallest first
    subgroup_operations: frozenset[str] = frozenset()  # of basic, vote, ballot, shuffle, arithmetic

    # Multipliers that a driver only emulates, or gets wrong, are left out.
    matrix_shapes: tuple[MatrixShape, ...] = ()  # in the driver's order of preference
    no_matrices_because: str = "the driver has no cooperative matrices"
    integer_dot: bool = False  # of four packed signed bytes
    no_integer_dot_because: str = "the driver has no integer dot products"

    @property
    def cooperative_matrix(self) -> bool:
        return bool(self.matrix_shapes)

    @property
    def matrix_subgroup_size(self) -> int:
        """The subgroup size of every cooperative matrix kernel: the smallest is the matrix unit's own width."""
        return min(self.subgroup_sizes, default=self.subgroup_size)
