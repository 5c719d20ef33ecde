"""A planned run as plain data: the planner writes it, and an Executable records and replays it.

Every storage is an array of quads: four numbers that are written together.
A program serves a range of sizes. Its memory and its grids have a capacity, and the sizes that vary are traced.
"""

import struct
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from ...core.tensor.sizes import capacity
from ...core.tensor.spec import Array, Shape


class Format(Enum):
    """How a quad is kept: its name in GLSL, its size, and the VkFormat of a texel or image view."""

    FP32 = "fp32", 16, "R32G32B32A32_SFLOAT"
    FP16 = "fp16", 8, "R16G16B16A16_SFLOAT"
    FP16_PACKED = "fp16_packed", 8, "R16G16B16A16_SFLOAT"
    BF16 = "bf16", 8, "R16G16B16A16_UINT"
    INT8 = "int8", 4, "R8G8B8A8_SINT"
    INT8_PACKED = "int8_packed", 4, "R8G8B8A8_SINT"
    # Pictures, on their way from and to the host.
    UINT8 = "uint8", 4, "R8G8B8A8_UINT"
    UINT16 = "uint16", 8, "R16G16B16A16_UINT"
    UINT32 = "uint32", 16, "R32G32B32A32_UINT"  # the words of block-quantized weights

    __hash__ = object.__hash__  # Enum's own is slow, and planning hashes these all the time

    def __init__(self, glsl: str, quad_bytes: int, vk_format: str) -> None:
        self.glsl = glsl
        self.quad_bytes = quad_bytes
        self.vk_format = vk_format
        self.host_type = np.dtype(glsl if glsl.startswith("uint") else np.float32)  # of an input or an output

    @classmethod
    def for_transfer(cls, dtype: np.dtype[Any]) -> "Format":
        """Return the format in which a blob of this type crosses between the host and the device."""
        return cls.UINT8 if dtype == np.uint8 else cls.UINT16 if dtype == np.uint16 else cls.FP32


class Constant(NamedTuple):
    """Weights, packed and uploaded once for all the plans of a Net."""

    key: Hashable  # None: it belongs to one plan alone
    pack: Callable[[], Array]  # gives the storage's bytes, as a contiguous array of any type


@dataclass(eq=False, slots=True)
class Storage:
    """Memory for a blob, for scratch values or for weights."""

    quads: int  # in use, which may differ from run to run
    format: Format
    image_width: int = 0  # not 0: a 2-D image that is filled row by row
    constant: Constant | None = None
    lent: bool = False  # each run brings the memory: see Cache
    capacity: int = 0  # the most quads in any run, as a plain int

    def __post_init__(self) -> None:
        self.capacity = self.capacity or capacity(self.quads)

    @property
    def nbytes(self) -> int:
        return self.capacity * self.format.quad_bytes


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
FLAGS_BINDING = 1  # RGBA32_UINT storage texel buffer: the dispatch's record, only where Shader.flags is set
FIRST_OPERAND_BINDING = 2  # Dispatch.bindings, in order

RECORD_BYTES = 1024  # what each dispatch tells the fp16 guard; see shaders/include/overflow.glsl


class Shader(NamedTuple):
    """All that decides a pipeline."""

    name: str  # for messages
    source: str  # GLSL, whose #include lines name files in shaders/
    constants: tuple[int, ...]  # 32-bit specialization constants, by id
    accesses: tuple[Access, ...]
    flags: bool = False
    subgroups: bool = False  # needs Vulkan 1.1's SPIR-V, and full subgroups


@dataclass(frozen=True, slots=True)
class Uniform:
    """A size that every run asks of a ShaderLayer."""

    layer: int
    name: str
    value: int | float  # when it was read

    @classmethod
    def of(cls, layer: int, name: str, value: Any) -> "Uniform":
        return cls(layer, name, int(value) if isinstance(value, int) else float(value))

    @property
    def fits_32_bits(self) -> bool:
        try:
            return bool(struct.pack("<i" if isinstance(self.value, int) else "<f", self.value))
        except (struct.error, OverflowError):
            return False


# By layer and name.
UniformValues = Mapping[tuple[int, str], int | float]


@dataclass(slots=True)
class Dispatch:
    """One kernel over a 1-D grid. Groups are independent, so the grid may be cut anywhere.

    `groups`, `flops` and `traffic` are those at the program's capacity.
    """

    shader: Shader
    bindings: tuple[Binding, ...]
    sizes: bytes
    groups: int
    layers: tuple[int, ...]  # the layers that it computes, fused ones included
    variant: str
    flops: int
    traffic: int  # bytes read and written
    groups_slot: int | None = None  # where a run's Actuals have its groups, unless they are fixed
    traced: tuple[tuple[int, int], ...] = ()  # words of `sizes`, each with the slot that a run takes it from
    uniforms: tuple[tuple[int, Uniform], ...] = ()  # each with its word of `sizes`
    size_names: tuple[str, ...] = ()
    size_codes: str = ""  # for each word, struct's letter: i or f


class Cache(NamedTuple):
    """A KV cache: memory that each run lends, which holds the blob `past` before the run and `present` after it."""

    storage: Storage
    past: int
    present: int
    layout: Any  # how the numbers lie, with a `format`; only the lowering and the lender read it


@dataclass(slots=True)
class Program:
    """Inputs are dense buffers that no dispatch writes, and outputs are views of buffers, in `Format.for_transfer`.

    An output may share its storage with an input, a constant or another output.
    """

    inputs: dict[int, View] = field(default_factory=dict)
    outputs: dict[int, View] = field(default_factory=dict)
    dispatches: list[Dispatch] = field(default_factory=list)
    caches: list[Cache] = field(default_factory=list)

    @property
    def flag_bytes(self) -> int:
        """The size of the guard's records: one for each dispatch, or none at all."""
        return RECORD_BYTES * len(self.dispatches) * any(dispatch.shader.flags for dispatch in self.dispatches)
