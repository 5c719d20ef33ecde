"""The GEMM cores for hardware: the staged one with its multipliers, and the one for a few rows."""

from ...core.tensor.sizes import always
from ..plan.builder import Builder
from ..plan.packing import FP16_MAX
from ..plan.values import Kernel, Rows
from ..plan.views import ceil_div, quads_of
from .gemm_multipliers import Multiplier, multipliers
from .gemm_operands import Core, Problem, Product
from .gemm_tiles import LEAST_SPLIT_QUADS, best_tiles, prefetches, split_count

VECTOR_ROWS = 4
VECTOR_GROUP = 64
THREADS_ALONG_K = (64, 16, 4)  # powers of four, which is how their sums are added
LEAST_QUADS_ACROSS = 4  # of a blob as B, whose rows run along the columns: 32 bytes in fp16


def multipliers_for(builder: Builder, product: Product) -> list[Multiplier]:
    """Return the multipliers that give this product's results, the best first."""
    pad = product.sizes.get("pad_value", 0.0)
    assert isinstance(pad, float | int)
    most = {16: float("inf"), 8: FP16_MAX, 4: 127}
    return [
        each
        for each in multipliers(builder, (product.a_format, product.b.format))
        # The guard foresees an overflow of fp16 products from the largest weight.
        if not abs(pad) > most[each.quad_bytes] and (product.b.peak or each.define != "PACKED")
    ]


def staged_core(builder: Builder, product: Product, problem: Problem, multiplier: Multiplier) -> Core:
    tiles = best_tiles(multiplier, builder.capabilities, problem)
    tile = tiles[builder.choose("tile", (multiplier.name, *problem), list(tiles))]
    builder.multipliers.add(multiplier.name)
    b, run = product.b, _quads_in_a_load(product)
    if tile.step_quads % run:
        run = 1
    defines = {**tile.defines, "A_RUN": run, "a_WORDS" if run > 1 else "a_BITS": 1}
    if multiplier.takes_as_stored(product.a_format):
        defines["A_AS_STORED"] = 1
    if not (b.quantization or b.is_strips):
        defines["b_BITS"] = 1
    if not b.quantization and multiplier.takes_as_stored(b.format):
        defines["B_AS_STORED"] = 1
    lanes = 3 if multiplier.define in ("SCALAR", "PACKED") and always(b.depth < 4) else 4
    if lanes == 3:
        defines["THREE_LANES"] = 1
    k_quads = b.taps * quads_of(b.depth)
    constants = {
        "SHORT_STEP": int(not always(k_quads % tile.step_quads == 0)),
        "ONE_TAP_A_STEP": int(always(quads_of(b.depth) % tile.step_quads == 0)),
        "PREFETCH": int(prefetches(tile, builder.traits) and problem.k_quads > tile.step_quads),
    }
    kernel = Kernel("gemm_staged", constants=constants, defines=defines, group=tile.group, extensions=tile.extensions)
    kernel.variant = f"{multiplier.name}-{tile.name}"
    at_once = tile.k_quads_at_once
    return Core(
        kernel,
        tile.rows,
        tile.quads,
        tile.group,
        k_quads,
        wanted_splits=split_count(problem, problem.tiles(tile.rows, tile.quads) * tile.group, builder.traits),
        split_unit=tile.step_quads,
        loops_a_k_quad=2,
        k_issued=lanes * at_once * ceil_div(problem.k_quads, at_once),
        half_terms=4 * tile.step_quads if multiplier.define == "PACKED" else 0,
    )


def vector_core(builder: Builder, product: Product, problem: Problem) -> Core:
    b, traits = product.b, builder.traits
    rows, step_quads = min(problem.m, VECTOR_ROWS), 8 if b.quantization else 1
    across, along = traits.heavy_group, 1
    if traits.fast_shared_memory and builder.option.use_shader_local_memory:
        most = VECTOR_GROUP if b.is_strips or b.quantization else VECTOR_GROUP // LEAST_QUADS_ACROSS
        along = next((count for count in THREADS_ALONG_K if count <= min(most, problem.k_quads // step_quads)), 1)
        across = VECTOR_GROUP // along
    defines = {"TILE_ROWS": rows, "TILE_QUADS": across}
    kernel = Kernel(
        "gemm_vector", defines=defines, group=across * along, variant=f"{rows}x{4 * across}-{across * along}"
    )
    threads = problem.tiles(rows, across) * across * along
    return Core(
        kernel,
        rows,
        across,
        across * along,
        b.taps * quads_of(b.depth),
        wanted_splits=min(traits.busy_gemm_threads // threads, problem.k_quads // (LEAST_SPLIT_QUADS * along)),
        split_unit=step_quads,
        loops_a_k_quad=1,
        k_issued=4 * step_quads * ceil_div(problem.k_quads, step_quads),
    )


def _quads_in_a_load(product: Product) -> int:
    """Return the quads of A in 16 bytes if every row and every tap is made of such runs, and else 1."""
    run = 16 // product.a_format.quad_bytes
    view = product.a.view if isinstance(product.a, Rows) else product.a
    strides = [stride for size, stride in zip(view.shape, view.strides, strict=True) if size != 1 and stride != 1]
    numbers = (product.b.depth, view.offset, 4 * view.storage.quads, *strides)
    return run if run > 1 and all(always(number % (4 * run) == 0) for number in numbers) else 1
