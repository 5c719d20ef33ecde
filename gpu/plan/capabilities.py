"""What a device can do, as plain data: all that planning needs to know of it."""

from dataclasses import dataclass
from typing import Literal

DeviceClass = Literal["discrete", "integrated", "software"]


@dataclass(frozen=True)
class Capabilities:
    """The defaults are the least that Vulkan guarantees."""

    name: str = "minimal device"
    identity: str = "minimal"  # changes with the device and its driver; safe in a file name
    device_class: DeviceClass = "integrated"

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
    cooperative_matrix: bool = False
    timestamps: bool = False

    subgroup_size: int = 0  # 0 where the size is unknown, or may vary between pipelines
    subgroup_operations: frozenset[str] = frozenset()  # of basic, vote, ballot, shuffle, arithmetic
