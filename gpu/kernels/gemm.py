"""The matrix product that convolutions, linear layers and attention are built on. See docs/kernels.md."""

from collections.abc import Hashable
from dataclasses import replace
from math import prod

import numpy as np

from ...core.tensor.sizes import always, typical
from ...core.tensor.spec import Array
from ...cpu.kernels.blocks import BlockWeights
from ..plan import views
from ..plan.builder import Builder
from ..plan.packing import FP16_MAX
from ..plan.program import Format, Storage, View
from ..plan.target import Work
from ..plan.values import Kernel, Known, Operand, Pending, Rows, Unsupported, Value
from ..plan.views import ceil_div, quads_of
from .block_input import block_input
from .gemm_multipliers import multipliers
from .gemm_operands import (
    Core,
    Problem,
    Product,
    RightOperand,
    blob_as_weights,
    block_weights,
    in_quads,
    packed_weights,
)
from .gemm_registers import registers_core, tilings
from .gemm_staged import multipliers_for, staged_core, vector_core

FEW_ROWS = 8  # up to here, reading B takes longer than multiplying it
# Multiply-adds for each number of A, and in all, above which a pass that rounds A to fp16 pays for itself.
NARROWING_REUSE, NARROWING_WORK = 16, 1 << 22


def linear(
    builder: Builder, x: Value, name: Hashable, weight: Array | BlockWeights, bias: Array | None = None
) -> Pending:
    """Return x @ weight.T + bias, for x (..., K) and weight (N, K). `name` tells a layer's matrices apart."""
    columns, depth = weight.shape
    last = len(x.shape) - 1
    if isinstance(weight, BlockWeights):
        x, b = block_input(builder, x, name, weight), block_weights(builder, name, weight)
    else:
        b = packed_weights(builder, name, weight, (1, 1, depth, columns), lambda: weight.T[np.newaxis, np.newaxis])
    a = Rows(left_operand(builder, x, last, b), last)
    product = Product(a, b, (*x.shape[:-1], columns), last, prod(x.shape[:-1]))
    if bias is not None or not b.whole_numbers:
        product.bias = bias_rows(builder, name, bias, 1, columns)
    return multiply(builder, product)


def matmul(builder: Builder, a: Value, b: Value) -> Pending:
    """Return a @ b for (..., M, K) and (..., K, N) of one rank. The leading axes broadcast."""
    if isinstance(b, Known) and b.key is not None and prod(b.shape[:-2]) == 1:
        return linear(builder, a, (b.key, b.shape), b.array.reshape(b.shape[-2:]).T)
    stack = tuple(theirs if ours == 1 else ours for ours, theirs in zip(a.shape[:-2], b.shape[:-2], strict=True))
    *_, m, depth = a.shape
    last = len(a.shape) - 1
    right = blob_as_weights(builder, b, stack)
    left = Rows(views.broadcast(left_operand(builder, a, last, right), (*stack, m, depth)), last)
    return multiply(builder, Product(left, right, (*stack, m, right.columns), last, m, prod(stack), matrix_step=m))


def bias_rows(builder: Builder, name: Hashable, bias: Value | Array | None, matrices: int, columns: int) -> Storage:
    """Return the bias as one padded row for each matrix. No bias is zeros, so that one pipeline serves both."""
    if bias is None:
        bias = np.broadcast_to(np.float32(0), matrices * columns)
    if isinstance(bias, np.ndarray):
        return builder.packed(builder.known((name, "bias"), bias.reshape(matrices, columns)), 1).storage
    rows = builder.view(builder.reshape(bias, (matrices, columns)))
    return builder.store(builder.copy(rows, 1), Format.FP32).storage


def left_operand(builder: Builder, value: Value, axis: int, b: RightOperand) -> View:
    """Return a value as A, with its quads along `axis`.

    An fp32 blob, such as a model's input, is stored again in fp16 where that opens a faster multiplier. The kernel
    does not round it, because the guard only sees what is stored.
    """
    view = in_quads(builder, value, axis)
    if view.storage.format is Format.FP32 and builder.traits.fast_shared_memory:
        numbers, reuse = typical(prod(view.shape)), typical(b.columns * b.taps)
        pays = numbers > FEW_ROWS * typical(b.depth) and reuse >= NARROWING_REUSE and numbers * reuse >= NARROWING_WORK
        if pays and any(each.quad_bytes == 8 for each in multipliers(builder, (b.format,))):
            return builder.store(builder.copy(view, axis), builder.blob_format())
    return view


def multiply(builder: Builder, product: Product) -> Pending:
    problem = product.problem
    choice = len(builder.choices)
    core = _chosen_core(builder, product, problem)
    b, split_quads = product.b, _split_quads(builder, core)
    splits = ceil_div(core.k_quads, split_quads)
    column_tiles = ceil_div(quads_of(b.columns), core.quads)
    rows = prod(views.without(product.shape, product.axis))

    kernel = _with_operands(core, product)
    kernel.sizes = {
        "m": product.m, "depth": b.depth, "tap_quads": quads_of(b.depth), "taps": b.taps, "matrices": product.matrices,
        "phases": 1, "row_step": product.row_step, "matrix_step": product.matrix_step, "column_tiles": column_tiles,
        "k_step": b.k_step, "quad_step": b.quad_step, "panel_step": b.panel_step, "splits": splits,
        "split_quads": split_quads, "split_rows": rows, **kernel.sizes, **product.sizes,
    }  # fmt: skip
    kernel.threads = product.matrices * column_tiles * ceil_div(product.m, core.rows) * core.threads * splits
    kernel.flops = 2 * product.matrices * product.m * b.columns * b.depth * b.taps
    issued = problem.tiles(core.rows, core.quads) * core.rows * 4 * core.quads * core.k_issued
    fill = typical(kernel.threads) / builder.traits.busy_gemm_threads
    work = Work(problem.multiply_adds, issued, fill, typical(splits))
    builder.choices[choice] = replace(builder.choices[choice], work=work)

    if always(splits == 1):
        return builder.pending(kernel, product.shape, product.axis)
    parts = builder.store(builder.pending(kernel, (splits * rows, b.columns), 1), Format.FP32)
    total = Kernel(
        "sum_parts", {"x": parts.storage}, {"parts": splits}, loops=splits + 1, flops=splits * rows * b.columns
    )
    return builder.pending(total, product.shape, product.axis)


def _chosen_core(builder: Builder, product: Product, problem: Problem) -> Core:
    """Offer the cores best first, so that one which the driver refuses gives way to the next. B takes its layout."""
    staged = {each.name: each for each in multipliers_for(builder, product)}
    ranked = tilings(builder, problem)
    in_registers = {tiling.name: tiling for tiling in ranked}
    vector = ["vector"] * (problem.m <= FEW_ROWS)
    if not product.tiled:
        names = []
    elif builder.traits.fast_shared_memory:
        names = [*vector, *staged, *in_registers]
    elif product.b.quantization:
        names = [*vector, *in_registers, *staged]
    else:
        names = [*in_registers, *vector, *staged]
    name = builder.choose("gemm", problem, [*names, ranked[-1].name])
    if name in in_registers:
        return registers_core(builder, product, problem, in_registers[name])
    if product.b.as_strips:
        product.b = product.b.as_strips()
    if name in staged:
        return staged_core(builder, product, problem, staged[name])
    return vector_core(builder, product, problem)


def _split_quads(builder: Builder, core: Core) -> int:
    """Return how much of k one part sums: within the loop limit, and less where the device would idle."""
    max_loops, unit = builder.traits.max_loops, core.split_unit
    longest = max_loops // core.loops_a_k_quad // unit * unit
    if not longest or core.k_quads // longest >= max_loops:
        raise Unsupported("its sums are too long for one kernel")
    if core.wanted_splits < 2:
        return longest
    return min(longest, unit * ceil_div(typical(core.k_quads), unit * core.wanted_splits))


def _with_operands(core: Core, product: Product) -> Kernel:
    """Tell a core's kernel what its loaders and its epilogue need to know."""
    kernel, b = core.kernel, product.b
    reads: dict[str, Operand] = {"a": product.a, "b": b.starts}
    defines = {**kernel.defines, **product.defines}
    sizes: dict[str, int | float] = {}
    if product.bias:
        reads["bias"] = product.bias
        defines["BIAS"] = 1
    whole = 4
    if b.is_strips:
        defines.update(STRIPS=b.format.quad_bytes, b_WORDS=1)
    if b.quantization:
        defines.update(WEIGHT_BITS=b.quantization.bits, b_WORDS=1)
        sizes.update(first_scale=b.quantization.first_scale, block_shift=b.quantization.block.bit_length() - 1)
        whole = 32
    if core.half_terms and b.peak:
        sizes["largest_a"] = FP16_MAX / max(core.half_terms * b.peak(), 1.0)
    kernel.reads, kernel.defines, kernel.sizes = reads, defines, sizes
    kernel.constants = {**kernel.constants, "RAGGED": int(not always(b.depth % whole == 0))}
    return kernel
