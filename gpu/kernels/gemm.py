"""The matrix product that convolutions, linear layers and attention are built on. See shaders/gemm_operands.glsl."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np

from ...core.tensor.spec import Array, Shape
from ..plan import views
from ..plan.binding import storage_of
from ..plan.builder import Builder
from ..plan.packing import pad_to
from ..plan.program import Format, Storage, View
from ..plan.source import HALF_FORMATS
from ..plan.traits import MAX_LOOPS
from ..plan.values import Kernel, Known, Operand, Pending, Rows, Unsupported, Value
from ..plan.views import ceil_div, quads_of
from .gemm_tiles import Tiling, by_name, tilings

PANEL_QUADS = 8
# A split is worth its extra pass only if each part still has this many numbers of k.
LEAST_SPLIT_DEPTH = 256


class RightOperand(NamedTuple):
    """B, as matrices of (taps, depth, columns). Steps count quads."""

    starts: Rows  # one row for each matrix, where that matrix begins
    taps: int
    depth: int
    columns: int
    tap_rows: int
    k_step: int
    panel_step: int
    whole_numbers: bool = False


@dataclass
class Product:
    """`matrices` products of m rows each. Row i of matrix j is row `i * row_step + j * matrix_step` of the result."""

    a: Operand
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
    defines: tuple[str, ...] = ()


def packed_weights(
    builder: Builder, name: Hashable, source: Array, shape: Shape, arrange: Callable[[], Array], *, exact: bool = False
) -> RightOperand:
    """Upload weights as B. `arrange` gives them as `shape`, which is (matrices, taps, depth, columns)."""
    matrices, taps, depth, columns = shape
    width = min(PANEL_QUADS, quads_of(columns))
    panels = ceil_div(quads_of(columns), width)

    def pack() -> Array:
        return pad_to(arrange(), -1, 4 * width).reshape(matrices, taps, depth, panels, -1).transpose(0, 3, 1, 2, 4)

    panel_step = taps * depth * width
    storage = builder.weights(name, source, matrices * panels * panel_step, pack, exact=exact)
    starts = Rows(View(storage, (matrices, 4), (4 * panels * panel_step, 1)), 1)
    return RightOperand(starts, taps, depth, columns, depth, width, panel_step, source.dtype == np.int8)


def blob_as_weights(builder: Builder, value: Value, stack: Shape, taps: int = 1) -> RightOperand:
    """Use a blob of (..., taps * depth, columns) as B, its leading axes stretched to `stack`."""
    *_, rows, columns = value.shape
    last = len(value.shape) - 1
    view = builder.packed(value, last)
    first_rows = views.broadcast(views.sliced(view, last - 1, 0, 1), (*stack, 1, columns))
    depth = rows // taps
    return RightOperand(Rows(first_rows, last), taps, depth, columns, depth, view.strides[-2] // 4, PANEL_QUADS)


def bias_rows(builder: Builder, name: Hashable, bias: Value | Array | None, matrices: int, columns: int) -> Storage:
    """Return the bias as one padded row for each matrix. No bias is zeros, so that one pipeline serves both."""
    if bias is None:
        bias = np.broadcast_to(np.float32(0), matrices * columns)
    if isinstance(bias, np.ndarray):
        return builder.packed(builder.known((name, "bias"), bias.reshape(matrices, columns)), 1).storage
    rows = builder.view(builder.reshape(bias, (matrices, columns)))
    return builder.store(builder.copy(rows, 1), Format.FP32).storage


def linear(builder: Builder, x: Value, name: Hashable, weight: Array, bias: Array | None = None) -> Pending:
    """Return x @ weight.T + bias, for x (..., K) and weight (N, K). `name` tells a layer's matrices apart."""
    columns, depth = weight.shape
    last = len(x.shape) - 1
    b = packed_weights(builder, name, weight, (1, 1, depth, columns), lambda: weight.T[np.newaxis, np.newaxis])
    product = Product(Rows(builder.packed(x, last), last), b, (*x.shape[:-1], columns), last, prod(x.shape[:-1]))
    if bias is not None or not b.whole_numbers:
        product.bias = bias_rows(builder, name, bias, 1, columns)
    return multiply(builder, product)


def matmul(builder: Builder, a: Value, b: Value) -> Pending:
    """Return a @ b for (..., M, K) and (..., K, N) of one rank. The leading axes broadcast."""
    if isinstance(b, Known) and b.key is not None and prod(b.shape[:-2]) == 1:
        return linear(builder, a, (b.key, b.shape), b.array.reshape(b.shape[-2:]).T)
    stack = tuple(map(max, a.shape[:-2], b.shape[:-2]))
    *_, m, depth = a.shape
    last = len(a.shape) - 1
    left = Rows(views.broadcast(builder.packed(a, last), (*stack, m, depth)), last)
    right = blob_as_weights(builder, b, stack)
    return multiply(builder, Product(left, right, (*stack, m, right.columns), last, m, prod(stack), matrix_step=m))


def multiply(builder: Builder, product: Product) -> Pending:
    b = product.b
    problem = (product.m, b.columns, b.depth, b.taps)
    candidates = tilings(builder, *problem)
    named, portable = by_name(candidates), candidates[-1].name
    tiling = named[
        builder.choose("gemm", (product.matrices, *problem), [*named, portable] if product.tiled else [portable])
    ]
    column_tiles = ceil_div(quads_of(b.columns), tiling.quads)
    threads = product.matrices * column_tiles * ceil_div(product.m, tiling.unit_rows) * tiling.unit_threads
    split_depth = _split_depth(builder, b, threads)
    splits = ceil_div(b.depth, split_depth)
    rows = prod(views.without(product.shape, product.axis))

    sizes = {
        "m": product.m, "depth": b.depth, "taps": b.taps, "matrices": product.matrices, "phases": 1,
        "row_step": product.row_step, "matrix_step": product.matrix_step, "column_tiles": column_tiles,
        "tap_rows": b.tap_rows, "k_step": b.k_step, "panel_step": b.panel_step,
        "splits": splits, "split_depth": split_depth, "split_rows": rows, **product.sizes,
    }  # fmt: skip
    kernel = _kernel(builder, product, tiling)
    kernel.sizes, kernel.threads = sizes, threads * splits
    kernel.flops = 2 * product.matrices * prod(problem)
    if splits == 1:
        return builder.pending(kernel, product.shape, product.axis)
    parts = builder.store(builder.pending(kernel, (splits * rows, b.columns), 1), Format.FP32)
    total = Kernel(
        "sum_parts", {"x": parts.storage}, {"parts": splits}, loops=splits + 1, flops=splits * rows * b.columns
    )
    return builder.pending(total, product.shape, product.axis)


def _split_depth(builder: Builder, b: RightOperand, threads: int) -> int:
    """Return how much of k one thread sums: within the loop limit, and less where the device would idle."""
    longest = MAX_LOOPS // (b.taps + 1) // 4 * 16
    if not longest or b.depth > longest * MAX_LOOPS:
        raise Unsupported("its sums are too long for one kernel")
    splits = min(builder.traits.busy_threads // threads, b.depth * b.taps // LEAST_SPLIT_DEPTH)
    return min(longest, 16 * ceil_div(b.depth, 16 * max(1, splits)))


def _kernel(builder: Builder, product: Product, tiling: Tiling) -> Kernel:
    """Return the core for a tiling, with its operands and its arithmetic."""
    reads: dict[str, Operand] = {"a": product.a, "b": product.b.starts}
    defines, extensions = list(product.defines), []
    steps_past_k = product.b.depth % 4 > 0 or tiling.core == "shared"
    constants = {"DEPTH_LANES": 3 if product.b.depth < 4 else 4, "RAGGED": int(steps_past_k)}
    option, capabilities = builder.option, builder.capabilities
    halves = all(storage_of(operand).format in HALF_FORMATS for operand in reads.values())
    half_arithmetic = halves and option.use_fp16_arithmetic and capabilities.fp16_arithmetic
    half_arithmetic = half_arithmetic and builder.blob_format() in HALF_FORMATS and not product.b.whole_numbers
    if product.bias:
        reads["bias"] = product.bias
        defines.append("BIAS")
    if half_arithmetic:
        defines.append("HALF_ARITHMETIC")
        extensions.append("GL_EXT_shader_explicit_arithmetic_types_float16")
    elif product.b.whole_numbers and not product.bias and uses_int8_arithmetic(builder):
        defines.append("INT8_ARITHMETIC")
        extensions.append("GL_EXT_shader_explicit_arithmetic_types_int8")
    if tiling.core != "shared":
        constants.update(TILE_ROWS=tiling.rows, TILE_QUADS=tiling.quads)
    if tiling.sharers:
        constants["SUBGROUP"] = tiling.sharers
        defines.append(tiling.core.upper())
        extensions.append("GL_KHR_shader_subgroup_" + ("shuffle" if tiling.core == "shuffle" else "ballot"))
        if tiling.group > capabilities.subgroup_size and builder.has_subgroup("vote"):
            defines.append("VOTE")
            extensions.append("GL_KHR_shader_subgroup_vote")
    return Kernel(
        "gemm_shared" if tiling.core == "shared" else "gemm",
        reads,
        constants=constants,
        defines=dict.fromkeys(defines, 1),
        group=tiling.group,
        variant=tiling.name,
        extensions=tuple(extensions),
        half_arithmetic=half_arithmetic,
    )


def uses_int8_arithmetic(builder: Builder) -> bool:
    option = builder.option
    return option.use_int8_inference and option.use_int8_arithmetic and builder.capabilities.int8_arithmetic
