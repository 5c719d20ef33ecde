"""The arithmetic of the staged GEMM core, and the tiles that it works on. See shaders/include/multiplier.glsl."""

from collections.abc import Collection
from typing import NamedTuple

from ..plan.accessors import HALF_FORMATS
from ..plan.builder import Builder
from ..plan.capabilities import Capabilities, MatrixShape
from ..plan.program import Format

INT8_FORMATS = (Format.INT8, Format.INT8_PACKED)
# Where a device runs several subgroup sizes, this one lets the most waves fit beside a thread's sums.
NARROW_SUBGROUP = 32

_FLOAT16 = "GL_EXT_shader_explicit_arithmetic_types_float16"
_MATRICES = ("GL_KHR_cooperative_matrix", "GL_KHR_memory_scope_semantics", "GL_KHR_shader_subgroup_basic")


class Multiplier(NamedTuple):
    name: str
    define: str
    quad_bytes: int  # of a staged quad
    speed: int  # multiply-adds a lane and issue slot, at best
    extensions: tuple[str, ...] = ()
    shape: MatrixShape | None = None
    subgroup_size: int = 0  # not 0: the pipeline is held to it

    def takes_as_stored(self, format: Format) -> bool:
        return format in {16: (Format.FP32,), 8: HALF_FORMATS, 4: INT8_FORMATS}[self.quad_bytes]


SCALAR = Multiplier("scalar", "SCALAR", 16, 1)
PACKED = Multiplier("packed", "PACKED", 8, 2, (_FLOAT16,))
DOT = Multiplier("dot", "DOT", 4, 4, ("GL_EXT_spirv_intrinsics",))
MATRIX = Multiplier("matrix", "MATRIX", 8, 4, (*_MATRICES, _FLOAT16))
INT8_MATRIX = Multiplier("int8-matrix", "MATRIX", 4, 8, (*_MATRICES, "GL_EXT_shader_explicit_arithmetic_types_int8"))
MULTIPLIERS = (MATRIX, PACKED, INT8_MATRIX, DOT, SCALAR)  # for each kind of operand, the best first


def lack_of(multiplier: Multiplier, device: Capabilities) -> str:
    """Say why a device cannot run a multiplier, if it cannot."""
    if multiplier.define == "MATRIX" and not _matrix_shape(multiplier, device):
        return "no cooperative matrix has a shape for it" if device.matrix_shapes else device.no_matrices_because
    if multiplier is PACKED and not device.fp16_arithmetic:
        return "the device has no fp16 arithmetic"
    return device.no_integer_dot_because if multiplier is DOT and not device.integer_dot else ""


def multipliers(builder: Builder, formats: Collection[Format]) -> list[Multiplier]:
    """Return those that the device and the layer's options allow for operands of these formats, the best first."""
    option, device = builder.option, builder.capabilities
    if not option.use_shader_local_memory:
        return []
    halves = all(format in HALF_FORMATS for format in (*formats, builder.blob_format()))
    whole_numbers = all(format in INT8_FORMATS for format in formats)
    matrices = option.use_cooperative_matrix and option.use_subgroup_ops and option.use_subgroup_basic
    allowed = {
        MATRIX: halves and matrices,
        PACKED: halves and option.use_fp16_arithmetic,
        INT8_MATRIX: whole_numbers and matrices,
        DOT: whole_numbers,
        SCALAR: True,
    }
    return [
        _on_device(builder, each)
        for each in MULTIPLIERS
        if allowed[each] and each.name not in builder.target.wrong_multipliers and not lack_of(each, device)
    ]


def _on_device(builder: Builder, multiplier: Multiplier) -> Multiplier:
    device = builder.capabilities
    if multiplier.define == "MATRIX":
        return multiplier._replace(shape=_matrix_shape(multiplier, device), subgroup_size=device.matrix_subgroup_size)
    pins = len(device.subgroup_sizes) > 1 and device.subgroup_sizes[0] == NARROW_SUBGROUP
    return multiplier._replace(subgroup_size=NARROW_SUBGROUP) if pins and builder.has_subgroup() else multiplier


def _matrix_shape(multiplier: Multiplier, device: Capabilities) -> MatrixShape | None:
    """Return the largest listed shape that tiles well: its sums must give each lane whole quads."""
    operands, lanes = "fp16" if multiplier.quad_bytes == 8 else "int8", device.matrix_subgroup_size
    usable = [
        shape
        for shape in device.matrix_shapes
        if shape.operands == operands
        and lanes
        and {shape.m, shape.n, shape.k} <= {8, 16, 32}
        and shape.m * shape.n % (4 * lanes) == 0
    ]
    return max(
        usable, key=lambda shape: (min(shape.m, 16) * min(shape.n, 16), -shape.m * shape.n, shape.k), default=None
    )


class Tile(NamedTuple):
    """One group's part of the result. A worker is a thread, or a subgroup where it multiplies matrices.

    A thread's pieces are rows and quads, and a subgroup's are matrices.
    """

    multiplier: Multiplier
    workers_down: int
    workers_across: int
    pieces_down: int
    pieces_across: int
    step_quads: int

    @property
    def rows(self) -> int:
        shape = self.multiplier.shape
        return self.workers_down * self.pieces_down * (shape.m if shape else 1)

    @property
    def quads(self) -> int:
        shape = self.multiplier.shape
        return self.workers_across * self.pieces_across * (shape.n // 4 if shape else 1)

    @property
    def group(self) -> int:
        return self.workers_down * self.workers_across * (self.multiplier.subgroup_size if self.multiplier.shape else 1)

    @property
    def k_quads_at_once(self) -> int:
        """The multiplier pads a sum to a multiple of this."""
        return self.step_quads if self.multiplier.shape else 1

    @property
    def name(self) -> str:
        return f"{self.rows}x{4 * self.quads}x{4 * self.step_quads}-{self.group}"

    @property
    def shared_bytes(self) -> int:
        quad_bytes, shape = self.multiplier.quad_bytes, self.multiplier.shape
        lines = self.rows + 4 * self.quads
        if shape:
            finished = self.workers_down * self.workers_across * 4 * shape.m * shape.n
            return lines * (self.step_quads * quad_bytes + 16) + finished
        gap = max(1, 8 // self.step_quads)
        return self.step_quads * (lines * quad_bytes + gap * (16 + 4 * quad_bytes))

    @property
    def extensions(self) -> tuple[str, ...]:
        return self.multiplier.extensions

    @property
    def defines(self) -> dict[str, str | int]:
        multiplier = self.multiplier
        defines: dict[str, str | int] = {
            multiplier.define: 1, "TILE_ROWS": self.rows, "TILE_QUADS": self.quads, "STEP_QUADS": self.step_quads,
            "WORKERS_ACROSS": self.workers_across, "PIECES_DOWN": self.pieces_down, "PIECES_ACROSS": self.pieces_across,
        }  # fmt: skip
        if multiplier.quad_bytes < 16:
            defines["HALF_QUADS" if multiplier.quad_bytes == 8 else "BYTE_QUADS"] = 1
        if shape := multiplier.shape:
            defines.update(MATRIX_M=shape.m, MATRIX_N=shape.n, MATRIX_K=shape.k)
        if multiplier.subgroup_size:
            defines["SUBGROUP_SIZE"] = multiplier.subgroup_size
        return defines
