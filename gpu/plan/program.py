"""A planned run as plain data: the planner writes it, and an Executable records and replays it.

Every storage is an array of quads: four numbers that are written together.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from ...core.tensor.spec import Array, Shape


class Format(Enum):
    """How a quad is kept: its name in GLSL, its size, and the VkFormat of a texel or image view."""

    FP32 = "fp32", 16, "R32G32B32A32_SFLOAT"
    FP16 = "fp16", 8, "R16G16B16A16_SFLOAT"
    FP16_PACKED = "fp16_packed", 8, "R16G16B16A16_SFLOAT"
    BF16 = "bf16", 8, "R16G16B16A16_UINT"
    INT8 = "int8", 4, "R8G8B8A8_SINT"
    INT8_PACKED = "int8_packed", 4, "R8G8B8A8_SINT"

    __hash__ = object.__hash__  # Enum's own is slow, and planning hashes these all the time

    def __init__(self, glsl: str, quad_bytes: int, vk_format: str) -> None:
        self.glsl = glsl
        self.quad_bytes = quad_bytes
        self.vk_format = vk_format


class Constant(NamedTuple):
    """Weights, packed and uploaded once for all the plans of a Net."""

    key: Hashable  # None: it belongs to one plan alone
    pack: Callable[[], Array]  # gives the storage's bytes, as a contiguous array of any type


@dataclass(eq=False, slots=True)
class Storage:
    """Memory for a blob, for scratch values or for weights."""

    quads: int
    format: Format
    image_width: int = 0  # not 0: a 2-D image that is filled row by row
    constant: Constant | None = None

    @property
    def nbytes(self) -> int:
        return self.quads * self.format.quad_bytes


class View(NamedTuple):
    """An array inside a storage. Strides and offset count single numbers; strides may be 0 or negative."""

    storage: Storage
    shape: Shape  # the batch comes first
    strides: Shape
    offset: int = 0


class Access(Enum):
    BUFFER = "buffer"  # storage buffer
    TEXEL = "texel"  # uniform texel buffer, read only
    STORAGE_TEXEL = "storage_texel"  # storage texel buffer
    IMAGE = "image"  # storage image, in the general layout

    __hash__ = object.__hash__


class Binding(NamedTuple):
    """A range of a storage as one descriptor. An image is always bound whole."""

    storage: Storage
    access: Access
    writes: bool  # a binding that writes may read too
    first_quad: int
    quads: int


# The descriptors of set 0. The one push constant is `int first_group`, which is added to gl_WorkGroupID.x.
SIZES_BINDING = 0  # uniform buffer that holds Dispatch.sizes
FLAGS_BINDING = 1  # R32_UINT storage texel buffer of Program.flag_count zeros, only where Shader.flags is set
FIRST_OPERAND_BINDING = 2  # Dispatch.bindings, in order

# What a kernel may write to its flag. The slot is Dispatch.layers[-1].
FLAG_OVERFLOW = 0  # flags[2 * slot + FLAG_OVERFLOW]: a finite value did not fit fp16
FLAG_INFINITE = 1  # flags[2 * slot + FLAG_INFINITE]: an infinity or a NaN was stored, perhaps rightly


class Shader(NamedTuple):
    """All that decides a pipeline."""

    name: str  # for messages
    source: str  # GLSL, whose #include lines name files in shaders/
    constants: tuple[int, ...]  # 32-bit specialization constants, by id
    accesses: tuple[Access, ...]
    flags: bool = False
    subgroups: bool = False  # needs Vulkan 1.1's SPIR-V, and full subgroups


@dataclass(slots=True)
class Dispatch:
    """One kernel over a 1-D grid. Groups are independent, so the grid may be cut anywhere."""

    shader: Shader
    bindings: tuple[Binding, ...]
    sizes: bytes
    groups: int
    layers: tuple[int, ...]  # the layers that it computes, fused ones included
    variant: str
    flops: int
    traffic: int  # bytes read and written


@dataclass(slots=True)
class Program:
    """Inputs are dense fp32 buffers that no dispatch writes. Outputs are views of fp32 buffers.

    An output may share its storage with an input, a constant or another output.
    """

    inputs: dict[int, View] = field(default_factory=dict)
    outputs: dict[int, View] = field(default_factory=dict)
    dispatches: list[Dispatch] = field(default_factory=list)
    flag_count: int = 0
