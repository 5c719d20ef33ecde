"""Which tile suits a product in the staged core. Costs count one thread's issue slots, and only serve to rank."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from ..plan.capabilities import Capabilities
from ..plan.traits import Traits, traits_of
from ..plan.views import ceil_div
from .gemm_multipliers import Multiplier, Tile
from .gemm_operands import Problem

# A split is worth its extra pass only if each part still has this many quads of k.
LEAST_SPLIT_QUADS = 32
TILES_TO_TUNE = 3

# Seven rows fit the 7, 14, 28 and 56 pixels of classifiers, and three quads the channels that are multiples of 12.
THREAD_PIECES = ((8, 2), (7, 2), (8, 1), (7, 1), (4, 3), (4, 2))
# So few sums leave a thread waiting for shared memory. That beats padding where a result is only this narrow or low.
SMALL_PIECES, NARROW_COLUMNS, LOW_ROWS = ((4, 1), (2, 1)), 8, 16
THREAD_GROUPS = (64, 128, 256)
SUBGROUP_GRIDS = ((2, 1), (1, 2), (4, 1), (2, 2), (1, 4), (4, 2), (2, 4))
MOST_SUMS_A_LANE = 64
LEAST_MATRICES = 4  # a subgroup's; with fewer, it waits for shared memory
# By the bytes of a quad. No more than 32 products may be added in fp16.
STEP_QUADS = {16: (2, 4, 8), 8: (4, 8), 4: (8, 16)}

SHARED_LOAD, GLOBAL_BYTE, STAGE_A, STAGE_B, BARRIERS, FIND_ROW, EMIT, SECOND_PASS = 2, 0.5, 14, 14, 40, 30, 25, 1000
CORE_SHARED_BYTES, SHARED_GRANULE = 1 << 16, 1024  # as on AMD's GPUs; others have as much or more
SPARE_REGISTERS = 20  # for addresses and counters


def split_count(problem: Problem, threads: int, traits: Traits) -> int:
    """Return the parts to cut the sums into, where `threads` alone would leave the device idle."""
    return max(1, min(traits.busy_gemm_threads // threads, problem.k_quads // LEAST_SPLIT_QUADS))


def prefetches(tile: Tile, traits: Traits) -> bool:
    """Whether the next step fits into registers beside the sums."""
    return _registers(tile, prefetching=True) <= traits.thread_registers


@lru_cache(maxsize=1024)
def best_tiles(multiplier: Multiplier, device: Capabilities, problem: Problem) -> dict[str, Tile]:
    """Return the most promising tiles by name, the best first."""
    traits, found = traits_of(device), dict[str, Tile]()
    is_thin = problem.n <= NARROW_COLUMNS or problem.m <= LOW_ROWS
    for costed in sorted(_costed_tiles(multiplier, device, is_thin), key=lambda costed: _rank(costed, problem, traits)):
        found.setdefault(costed.tile.name, costed.tile)
        if len(found) == TILES_TO_TUNE:
            break
    return found


def staged_cost(multiplier: Multiplier, device: Capabilities, problem: Problem) -> float:
    """Estimate the issue slots of all lanes, idle ones included, with the best tile."""
    tile = next(iter(best_tiles(multiplier, device, problem).values()))
    return _cost(_costed(tile), problem, traits_of(device))


class _Costed(NamedTuple):
    """A tile, and what one of its threads spends."""

    tile: Tile
    rows: int
    quads: int
    group: int
    k_quads_at_once: int
    a_k_quad: float
    a_step: float
    once: float


def _cost(costed: _Costed, problem: Problem, traits: Traits) -> float:
    tile, rows, quads, group, at_once, a_k_quad, a_step, once = costed
    threads = problem.tiles(rows, quads) * group
    splits = split_count(problem, threads, traits)
    k_quads = ceil_div(problem.k_quads, splits * at_once) * at_once
    slots = k_quads * a_k_quad + ceil_div(k_quads, tile.step_quads) * a_step + once + SECOND_PASS * (splits > 1)
    return slots * max(threads * splits, traits.busy_gemm_threads)


def _rank(costed: _Costed, problem: Problem, traits: Traits) -> float:
    """Padding counts a second time: it is free on an idle device, but not if other work could run beside it."""
    return _cost(costed, problem, traits) * problem.tiles(costed.rows, costed.quads) * costed.rows * costed.quads


@lru_cache(maxsize=64)
def _costed_tiles(multiplier: Multiplier, device: Capabilities, is_thin: bool) -> list[_Costed]:
    traits = traits_of(device)
    tiles = [
        tile
        for tile in (_matrix_tiles(multiplier, traits) if multiplier.shape else _thread_tiles(multiplier, is_thin))
        if tile.group <= device.max_group_threads and tile.shared_bytes <= device.max_shared_bytes
    ]
    # Registers and shared memory each limit the waves that fit a core.
    light = [
        tile
        for tile in tiles
        if _registers(tile) <= traits.thread_registers and _resident_threads(tile) >= traits.gemm_threads_a_core
    ]
    return list(map(_costed, light or tiles))


def _resident_threads(tile: Tile) -> int:
    return CORE_SHARED_BYTES // (ceil_div(tile.shared_bytes, SHARED_GRANULE) * SHARED_GRANULE) * tile.group


def _thread_tiles(multiplier: Multiplier, is_thin: bool) -> Iterator[Tile]:
    steps, shapes = STEP_QUADS[multiplier.quad_bytes], (*THREAD_PIECES, *SMALL_PIECES * is_thin)
    for pieces, group, across, step in product(shapes, THREAD_GROUPS, (1, 2, 4, 8, 16, 32), steps):
        yield Tile(multiplier, group // across, across, *pieces, step)


def _matrix_tiles(multiplier: Multiplier, traits: Traits) -> Iterator[Tile]:
    shape = multiplier.shape
    assert shape
    # A step is unrolled, so one of short matrices is short too.
    steps = [step for step in STEP_QUADS[multiplier.quad_bytes] if shape.k <= 4 * step] if shape.k >= 16 else [4]
    most = MOST_SUMS_A_LANE * multiplier.subgroup_size // (shape.m * shape.n)
    if traits.compiles_matrices_slowly:
        most = LEAST_MATRICES
    for grid, down, across, step in product(SUBGROUP_GRIDS, range(1, 5), range(1, 5), steps):
        tile = Tile(multiplier, *grid, down, across, step)
        if LEAST_MATRICES <= down * across <= most and tile.group % step == 0:
            yield tile


def _passes(tile: Tile) -> tuple[int, int]:
    """Return the 16-byte runs of A, and the blocks of B, that a thread stages in each step."""
    a_bytes = tile.rows * tile.step_quads * tile.multiplier.quad_bytes
    return ceil_div(a_bytes, 16 * tile.group), ceil_div(tile.quads * tile.step_quads, tile.group)


def _registers(tile: Tile, prefetching: bool = False) -> int:
    multiplier, sums = tile.multiplier, 4 * tile.rows * tile.quads // tile.group
    if multiplier.shape:
        operands = 2 * multiplier.quad_bytes // 2 * (tile.pieces_across + 1)
    else:
        operands = multiplier.quad_bytes * tile.pieces_across + multiplier.quad_bytes // 2
    partial_sums = sums // 2 if multiplier.define == "PACKED" else 0
    a_passes, b_passes = _passes(tile)
    multiplying, fetching = partial_sums + operands, 4 * a_passes + multiplier.quad_bytes * b_passes
    return (
        sums + (multiplying + fetching if prefetching else max(multiplying, fetching)) + 3 * a_passes + SPARE_REGISTERS
    )


def _costed(tile: Tile) -> _Costed:
    multiplier, sums = tile.multiplier, 4 * tile.rows * tile.quads / tile.group
    if shape := multiplier.shape:
        quads_read = (tile.pieces_down * shape.m + tile.pieces_across * shape.n) / multiplier.subgroup_size
    else:
        quads_read = tile.pieces_down + 4 * tile.pieces_across
    a_k_quad = 4 * sums / multiplier.speed + SHARED_LOAD * quads_read * multiplier.quad_bytes / 16
    a_passes, b_passes = _passes(tile)
    fetched_bytes = (tile.rows + 4 * tile.quads) * tile.step_quads * multiplier.quad_bytes / tile.group
    a_step = a_passes * STAGE_A + b_passes * STAGE_B + fetched_bytes * GLOBAL_BYTE + BARRIERS
    if multiplier.define == "PACKED":
        a_step += 1.5 * sums
    once = a_passes * FIND_ROW + sums / 4 * EMIT
    return _Costed(tile, tile.rows, tile.quads, tile.group, tile.k_quads_at_once, a_k_quad, a_step, once)
