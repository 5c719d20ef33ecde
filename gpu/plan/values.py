"""What lowerings take and give: kernels, and blobs that are stored, still to be computed, or constant.

A kernel sees its result as rows of quads. The quads run along one axis, and a row is one
index into all the other axes, the batch included, counted in C order.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core.tensor.spec import Array, Shape
from .program import Storage, View


class Unsupported(Exception):
    """A layer has no Vulkan form for these parameters, shapes or limits, and must run on numpy."""

    def __init__(self, reason: str, layer: int | None = None) -> None:
        super().__init__(reason)
        self.layer = layer


class Rows(NamedTuple):
    """An operand that a kernel reads as `vec4 NAME_at(row, quad)`, whatever its strides.

    The lanes past the end of a row hold anything. With `shift`, the row starts that many lanes in.
    """

    view: View
    axis: int
    shift: int = 0


# Every operand gives `vec4 NAME_load(quad)` and `float NAME_scalar(index)`, counted from the start of its storage.
# A View adds p.NAME_offset and p.NAME_stride0, p.NAME_stride1... in single numbers.
Operand = Storage | View | Rows


@dataclass(slots=True)
class Kernel:
    """A file in shaders/ with its arguments."""

    shader: str
    reads: Mapping[str, Operand] = field(default_factory=dict)
    sizes: Mapping[str, int | float | Shape] = field(default_factory=dict)  # p.NAME; a tuple is p.NAME0, p.NAME1...
    constants: Mapping[str, int] = field(default_factory=dict)  # specialization constants
    defines: Mapping[str, str | int] = field(default_factory=dict)
    writes: Mapping[str, Storage | View] = field(default_factory=dict)  # beside the result: NAME_store(quad, value)
    threads: int | None = None  # None: the kernel loops with FOR_EACH_QUAD over its result
    group: int = 64
    loops: int = 1  # with FOR_EACH_QUAD: the loop iterations that one quad takes
    flops: int = 0
    variant: str = ""
    extensions: tuple[str, ...] = ()
    body: str = ""  # GLSL to use in place of the file


class Step(NamedTuple):
    """An elementwise operation on a kernel's result: GLSL, with {0}, {1}... for its operands."""

    expression: str
    operands: tuple[Rows | float | None, ...]  # None is the result so far


@dataclass(eq=False, slots=True)
class Pending:
    """A blob that a kernel will give to `emit(row, quad, value)`.

    It is stored only when something reads it. Until then elementwise layers join its steps,
    and a Concat can give it a place inside a larger blob.
    """

    kernel: Kernel
    shape: Shape
    axis: int
    steps: tuple[Step, ...] = ()
    layers: tuple[int, ...] = ()
    stored: View | None = None
    # For a kernel that only surrounds a blob with zeros: that blob, and each axis's (before, after).
    zero_padding: "tuple[Value, tuple[tuple[int, int], ...]] | None" = None

    def seen_as(self, shape: Shape, axis: int) -> "Pending":
        """Return the same rows, not yet stored, under another shape."""
        return Pending(self.kernel, shape, axis, self.steps, self.layers)


class Known(NamedTuple):
    """A blob whose numbers are known while planning. It is uploaded in whichever layout its reader wants."""

    array: Array
    key: Hashable | None  # names these numbers in every plan of the Net; None if they belong to this plan alone

    @property
    def shape(self) -> Shape:
        return self.array.shape


# The batch is the first axis of every shape.
Value = View | Pending | Known
