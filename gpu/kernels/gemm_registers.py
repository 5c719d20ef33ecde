"""The GEMM core that needs no shared memory: the portable one, and the fastest on a software device."""

from functools import cache, lru_cache
from typing import NamedTuple

from ...core.tensor.sizes import always
from ..plan.accessors import HALF_FORMATS
from ..plan.builder import Builder
from ..plan.values import Kernel
from ..plan.views import quads_of
from .gemm_multipliers import PACKED
from .gemm_operands import Core, Problem, Product

LEAST_SPLIT_DEPTH = 256  # numbers of k in each part of a split sum


class Tiling(NamedTuple):
    """The block of the result that one unit computes: a thread, or a group whose subgroups share their loads of B."""

    sharing: str  # the subgroup operation, or "registers" for none
    rows: int  # a thread's
    quads: int
    unit_rows: int
    unit_threads: int
    group: int
    sharers: int = 0  # neighbours in a subgroup that share their loads of B

    @property
    def name(self) -> str:
        return f"{self.sharing}-{self.rows}x{4 * self.quads}"


SQUARE = Tiling("registers", 4, 1, 4, 1, 64)
WIDE = Tiling("registers", 4, 2, 4, 1, 64)
ONE_ROW = Tiling("registers", 1, 1, 1, 1, 64)
SHUFFLE_SHAPES = ((4, 4), (2, 8), (1, 8), (4, 2))

# What lavapipe takes, in nanoseconds, to do one of these for a whole subgroup.
LOAD, STORE, SHUFFLE, MULTIPLY, LAUNCH = 10.0, 45.0, 4.0, 5.0, 200.0


def tilings(builder: Builder, problem: Problem) -> tuple[Tiling, ...]:
    """Return the tilings that may be used, best first and most portable last."""
    capabilities, found = builder.capabilities, []
    width = capabilities.subgroup_size
    if 4 <= width <= capabilities.max_group_threads and not builder.traits.compiles_long_kernels_slowly:
        if builder.has_subgroup("shuffle") and builder.traits.emulated_lanes:
            found += _shuffling(width)
        if builder.has_subgroup("ballot") and not builder.traits.fast_shared_memory:
            group = max(width, 64)
            found.append(Tiling("broadcast", 2, 4, 2 * group, group, group, sharers=4))
    return _ranked(tuple(found), problem, builder.traits.emulated_lanes)


@cache
def _shuffling(width: int) -> list[Tiling]:
    return [Tiling("shuffle", rows, quads, rows * width, width, width, width) for rows, quads in SHUFFLE_SHAPES]


@lru_cache(maxsize=1024)
def _ranked(optional: tuple[Tiling, ...], problem: Problem, emulated_lanes: bool) -> tuple[Tiling, ...]:
    best = portable = ONE_ROW if problem.m < 3 else SQUARE
    found = [*optional, WIDE, portable]
    if emulated_lanes:
        measured = (tiling for tiling in found if tiling.sharing != "broadcast")
        best = min(measured, key=lambda tiling: software_cost(tiling, problem))
    return (best, *found)


def software_cost(tiling: Tiling, problem: Problem) -> float:
    """Estimate the nanoseconds that a product takes on one core of a software device."""
    sums = tiling.rows * tiling.quads
    if tiling.sharing == "shuffle":
        step = (tiling.rows + tiling.quads / 2) * LOAD + tiling.quads * SHUFFLE + sums * MULTIPLY
    else:
        step = (tiling.rows + 4 * tiling.quads) * LOAD + sums * MULTIPLY
    threads = problem.tiles(tiling.unit_rows, tiling.quads) * tiling.unit_threads
    return threads / 8 * (LAUNCH + problem.k_quads * step + sums * STORE)


def registers_core(builder: Builder, product: Product, problem: Problem, tiling: Tiling) -> Core:
    b, option, capabilities = product.b, builder.option, builder.capabilities
    kernel = Kernel("gemm_registers", group=tiling.group, variant=tiling.name)
    defines: dict[str, str | int] = {"TILE_ROWS": tiling.rows, "TILE_QUADS": tiling.quads}
    extensions = []
    halves = all(format in HALF_FORMATS for format in (product.a_format, b.format, builder.blob_format()))
    packs = (
        option.use_fp16_arithmetic
        and capabilities.fp16_arithmetic
        and PACKED.name not in builder.target.wrong_multipliers
    )
    if halves and packs and b.peak and not b.whole_numbers:
        defines["HALF_ARITHMETIC"] = 1
        extensions.append("GL_EXT_shader_explicit_arithmetic_types_float16")
    elif b.whole_numbers and not product.bias and _uses_int8_arithmetic(builder):
        defines["INT8_ARITHMETIC"] = 1
        extensions.append("GL_EXT_shader_explicit_arithmetic_types_int8")
    if tiling.sharers:
        defines.update({"SHARERS": tiling.sharers, tiling.sharing.upper(): 1})
        extensions.append("GL_KHR_shader_subgroup_" + ("shuffle" if tiling.sharing == "shuffle" else "ballot"))
        if tiling.group > capabilities.subgroup_size and builder.has_subgroup("vote"):
            defines["VOTE"] = 1
            extensions.append("GL_KHR_shader_subgroup_vote")
    kernel.defines, kernel.extensions = defines, tuple(extensions)
    kernel.constants = {"DEPTH_LANES": 3 if always(b.depth < 4) else 4}

    threads = problem.tiles(tiling.unit_rows, tiling.quads) * tiling.unit_threads
    splits = min(builder.traits.busy_threads // threads, problem.depth * problem.taps // LEAST_SPLIT_DEPTH)
    # This core cuts each tap's k, and walks all the taps in every part.
    return Core(
        kernel,
        tiling.unit_rows,
        tiling.quads,
        tiling.unit_threads,
        k_quads=quads_of(b.depth),
        wanted_splits=splits,
        split_unit=4,
        loops_a_k_quad=b.taps + 1,
        k_issued=problem.taps * (3 if problem.depth < 4 else 4 * quads_of(problem.depth)),
        half_terms=4 if "HALF_ARITHMETIC" in defines else 0,
    )


def _uses_int8_arithmetic(builder: Builder) -> bool:
    option = builder.option
    return option.use_int8_inference and option.use_int8_arithmetic and builder.capabilities.int8_arithmetic
