"""Which GEMM core runs a product, and on what tiles."""

from functools import cache, lru_cache
from typing import NamedTuple

from ..plan.builder import Builder
from ..plan.views import ceil_div, quads_of

SHARED_BYTES = 8192


class Tiling(NamedTuple):
    """The block of the result that one unit computes: a thread of the registers core, or a group of the others."""

    core: str
    rows: int  # a thread's
    quads: int
    unit_rows: int
    unit_threads: int
    group: int
    sharers: int = 0  # neighbours in a subgroup that share their loads of B

    @property
    def name(self) -> str:
        return self.core if self.core == "shared" else f"{self.core}-{self.rows}x{4 * self.quads}"


@lru_cache(maxsize=1024)
def by_name(candidates: tuple[Tiling, ...]) -> dict[str, Tiling]:
    return {tiling.name: tiling for tiling in candidates}


SHARED = Tiling("shared", 8, 16, 64, 128, 128)
REGISTERS = Tiling("registers", 4, 1, 4, 1, 64)
WIDE_REGISTERS = Tiling("registers", 4, 2, 4, 1, 64)
VECTOR = Tiling("registers", 1, 1, 1, 1, 64)
SHUFFLE_SHAPES = ((4, 4), (2, 8), (1, 8), (4, 2))

# What lavapipe takes, in nanoseconds, to do one of these for a whole subgroup.
LOAD, STORE, SHUFFLE, MULTIPLY, LAUNCH = 10.0, 45.0, 4.0, 5.0, 200.0


def tilings(builder: Builder, m: int, n: int, depth: int, taps: int) -> tuple[Tiling, ...]:
    """Return the tilings that may be used, best first and most portable last."""
    capabilities, found = builder.capabilities, []
    width = capabilities.subgroup_size
    if 4 <= width <= capabilities.max_group_threads:
        if builder.has_subgroup("shuffle"):
            found += _shuffling(width)
        if builder.has_subgroup("ballot"):
            group = max(width, 64)
            found.append(Tiling("broadcast", 2, 4, 2 * group, group, group, sharers=4))
    if builder.option.use_shader_local_memory and capabilities.max_shared_bytes >= SHARED_BYTES:
        found.append(SHARED)
    return _ranked(_cores(builder), tuple(found), m, n, depth, taps)


def _cores(builder: Builder) -> tuple[str, ...]:
    if builder.traits.emulated_lanes:
        return "shuffle", "registers"
    return ("shared", "registers") if builder.capabilities.device_class == "discrete" else ("registers",)


@cache
def _shuffling(width: int) -> list[Tiling]:
    return [Tiling("shuffle", rows, quads, rows * width, width, width, width) for rows, quads in SHUFFLE_SHAPES]


@lru_cache(maxsize=1024)
def _ranked(
    cores: tuple[str, ...], optional: tuple[Tiling, ...], m: int, n: int, depth: int, taps: int
) -> tuple[Tiling, ...]:
    portable = VECTOR if m < 3 else REGISTERS
    found = [*optional, WIDE_REGISTERS, portable]
    if cores[0] == "shuffle":
        best = min(
            (tiling for tiling in found if tiling.core in cores), key=lambda t: software_cost(t, m, n, depth, taps)
        )
    elif "shared" in cores and SHARED in found and m >= 32 and n >= 32 and depth >= 16:
        best = SHARED
    else:
        best = portable
    return (best, *found)


def software_cost(tiling: Tiling, m: int, n: int, depth: int, taps: int) -> float:
    """Estimate the nanoseconds that a product takes on one core of a software device."""
    sums = tiling.rows * tiling.quads
    if tiling.core == "shuffle":
        step = (tiling.rows + tiling.quads / 2) * LOAD + tiling.quads * SHUFFLE + sums * MULTIPLY
    else:
        step = (tiling.rows + 4 * tiling.quads) * LOAD + sums * MULTIPLY
    threads = ceil_div(m, tiling.unit_rows) * ceil_div(quads_of(n), tiling.quads) * tiling.unit_threads
    return threads / 8 * (LAUNCH + taps * quads_of(depth) * step + sums * STORE)
