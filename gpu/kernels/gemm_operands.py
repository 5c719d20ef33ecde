"""The operands of a matrix product, laid out as shaders/include/gemm_operands.glsl reads them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...core.formats.datareader import release_pages
from ...core.tensor.sizes import typical
from ...core.tensor.spec import Array, Shape
from ...cpu.kernels.blocks import BlockWeights
from ...cpu.kernels.int8 import reciprocal
from ..plan import views
from ..plan.binding import storage_of
from ..plan.builder import Builder
from ..plan.packing import fits_half, pad_to, peak
from ..plan.program import Format, Storage, View
from ..plan.values import Kernel, Rows, Value
from ..plan.views import ceil_div, quads_of
from .gemm_multipliers import INT8_FORMATS

PANEL_QUADS = 8

_ranges: WeakKeyDictionary[BlockWeights, tuple[float, bool]] = WeakKeyDictionary()  # every new plan asks again


class Quantization(NamedTuple):
    """How block-quantized weights lie in a strip."""

    bits: int
    block: int
    first_scale: int


class RightOperand(NamedTuple):
    """B, as matrices of (taps, depth, columns)."""

    starts: Rows  # one row for each matrix, where that matrix begins
    taps: int
    depth: int
    columns: int
    # Quads from one k to the next, from one quad of columns to the next, and from one panel of eight to the next.
    k_step: int
    quad_step: int
    panel_step: int
    format: Format  # that of its storage, or the one in which block-quantized weights may be multiplied
    whole_numbers: bool = False
    peak: Callable[[], float] | None = None  # gives its largest magnitude, if that is known while planning
    quantization: Quantization | None = None
    # Weights have a second layout, for the hardware's cores. Only the one that a kernel reads is ever uploaded.
    as_strips: "Callable[[], RightOperand] | None" = None
    is_strips: bool = False


@dataclass
class Product:
    """`matrices` products of m rows each. Row i of matrix j is row `i * row_step + j * matrix_step` of the result."""

    a: Rows | View  # a View is a channels-last image under a window
    b: RightOperand
    shape: Shape
    axis: int
    m: int
    matrices: int = 1
    row_step: int = 1
    matrix_step: int = 0
    bias: Storage | None = None
    tiled: bool = True  # if not, only the portable core is used
    # A convolution's part.
    sizes: Mapping[str, int | float | Shape] = field(default_factory=dict)
    defines: Mapping[str, int] = field(default_factory=dict)

    @property
    def a_format(self) -> Format:
        return storage_of(self.a).format

    @property
    def problem(self) -> "Problem":
        return Problem(*map(typical, (self.matrices, self.m, self.b.columns, self.b.depth, self.b.taps)))


class Problem(NamedTuple):
    """The sizes of a product as plain numbers, by which to choose its kernel."""

    matrices: int
    m: int
    n: int
    depth: int
    taps: int

    @property
    def k_quads(self) -> int:
        return self.taps * quads_of(self.depth)

    @property
    def multiply_adds(self) -> int:
        return self.matrices * self.m * self.n * self.depth * self.taps

    def tiles(self, rows: int, quads: int) -> int:
        return self.matrices * ceil_div(self.m, rows) * ceil_div(quads_of(self.n), quads)


class Core(NamedTuple):
    """A GEMM kernel before it has operands, and how it cuts a product into tiles and a sum into parts."""

    kernel: Kernel
    rows: int  # of a tile
    quads: int
    threads: int
    k_quads: int  # the length that a split cuts
    wanted_splits: int  # to fill the device
    split_unit: int  # a part is a multiple of this many quads
    loops_a_k_quad: int
    k_issued: int  # multiply-adds for each number of a tile, padding included
    half_terms: int = 0  # under fp16 arithmetic, the products that are added in fp16


def packed_weights(
    builder: Builder,
    name: Hashable,
    source: Array,
    shape: Shape,
    arrange: Callable[[], Array],
    *,
    exact: bool = False,
    growth: int = 1,
) -> RightOperand:
    """Upload weights as B. `arrange` gives them as `shape`, which is (matrices, taps, depth, columns).

    Its numbers are at most `growth` times as large as those of `source`.
    """
    matrices, taps, depth, columns = shape
    width = min(PANEL_QUADS, quads_of(columns))
    panels = ceil_div(quads_of(columns), width)

    def pack() -> Array:
        return pad_to(arrange(), -1, 4 * width).reshape(matrices, taps, depth, panels, -1).transpose(0, 3, 1, 2, 4)

    def pack_strips() -> Array:
        blocks = pad_to(pad_to(arrange(), -1, 4), -2, 4).reshape(matrices, -1, 4, quads_of(columns), 4)
        return blocks.transpose(0, 3, 1, 4, 2)

    def upload(key: Hashable, matrix_quads: int, pack: Callable[[], Array]) -> Rows:
        storage = builder.weights(key, source, matrices * matrix_quads, pack, exact=exact)
        return Rows(View(storage, (matrices, 4), (4 * matrix_quads, 1)), 1)

    def as_strips() -> RightOperand:
        strip = 4 * taps * quads_of(depth)
        starts = upload((name, "strips"), quads_of(columns) * strip, pack_strips)
        return b._replace(starts=starts, k_step=1, quad_step=strip, panel_step=PANEL_QUADS * strip, is_strips=True)

    starts = upload(name, panels * taps * depth * width, pack)
    b = RightOperand(starts, taps, depth, columns, width, 1, taps * depth * width, starts.view.storage.format)
    b = b._replace(whole_numbers=source.dtype == np.int8, peak=lambda: growth * peak(source))
    return b._replace(as_strips=as_strips)


def block_weights(builder: Builder, name: Hashable, weights: BlockWeights) -> RightOperand:
    """Upload block-quantized weights as B. The integers stay packed: only their 32-bit words change places."""
    columns, depth = weights.shape
    # The matrix-vector kernel reads 32 integers at a time.
    first_scale = ceil_div(depth, 32) * weights.bits
    strip = first_scale + weights.scales.shape[1]

    def pack() -> Array:
        words = np.zeros((4 * quads_of(columns), strip), "<u4")
        words.view(np.uint8)[:columns, : weights.packed.shape[1]] = weights.packed
        words.view("<f4")[:columns, first_scale:] = reciprocal(weights.scales)
        release_pages(weights.packed)
        return np.ascontiguousarray(words.reshape(-1, 4, strip).transpose(0, 2, 1))

    storage = builder.constant((builder.layer, name, Format.UINT32), quads_of(columns) * strip, Format.UINT32, pack)
    largest, fits = _range_of(weights)
    starts, format = Rows(View(storage, (1, 4), (0, 1)), 1), builder.blob_format() if fits else Format.FP32
    b = RightOperand(starts, 1, depth, columns, 1, strip, PANEL_QUADS * strip, format, peak=lambda: largest)
    return b._replace(quantization=Quantization(weights.bits, weights.block, first_scale))


def blob_as_weights(builder: Builder, value: Value, stack: Shape, taps: int = 1) -> RightOperand:
    """Use a blob of (..., taps * depth, columns) as B, its leading axes stretched to `stack`."""
    *_, rows, columns = value.shape
    last = len(value.shape) - 1
    view = in_quads(builder, value, last)
    first_rows = views.broadcast(views.sliced(view, last - 1, 0, 1), (*stack, 1, columns))
    k_step, format = view.strides[-2] // 4, view.storage.format
    return RightOperand(Rows(first_rows, last), taps, rows // taps, columns, k_step, 1, PANEL_QUADS, format)


def in_quads(builder: Builder, value: Value, axis: int) -> View:
    """Return the value with aligned quads along `axis`. Quantized numbers stay bytes, for the int8 multipliers."""
    if isinstance(value, View) and value.storage.format in INT8_FORMATS and not views.is_packed(value, axis):
        return builder.store(builder.copy(value, axis), value.storage.format)
    return builder.packed(value, axis)


def _range_of(weights: BlockWeights) -> tuple[float, bool]:
    """Return the largest magnitude that a block can hold, and whether the decoded weights fit fp16."""
    if weights not in _ranges:
        block_peaks = reciprocal(weights.scales) * np.float32(1 << weights.bits - 1)
        _ranges[weights] = peak(block_peaks), fits_half(block_peaks)
    return _ranges[weights]
