"""3x3 convolutions with fewer multiplications: transform patches, multiply them by position, transform back.

The transforms are computed in fp32. Those of the larger tiles amplify rounding errors, so their operands stay in
fp32 too. Tiles of 2x2 round no worse than the direct method, and on hardware take the layer's own format.
"""

from functools import cache
from math import prod

import numpy as np

from ...core.tensor.sizes import typical
from ...core.tensor.spec import Array, Shape
from ...cpu.kernels.winograd_matrices import transforms
from ..plan.accessors import HALF_FORMATS
from ..plan.builder import Builder
from ..plan.packing import FP16_MAX, fits_half, peak
from ..plan.program import Format, Storage
from ..plan.values import Kernel, Pending, Rows, Value
from ..plan.views import ceil_div, quads_of
from .gemm import multiply
from .gemm_multipliers import multipliers
from .gemm_operands import Problem, Product, packed_weights
from .gemm_registers import LOAD, STORE, software_cost, tilings
from .gemm_tiles import SECOND_PASS, staged_cost
from .window import Window

TILES = (2, 4, 6)
LEAST_CHANNELS = 8
# Beyond this many pages of scratch memory, the direct method is the better bargain.
MAX_SCRATCH_PAGES = 4
MAX_SCRATCH_BYTES = 1 << 29
WEIGHT_GROWTH = 9  # with tiles of 2x2, a transformed weight is a sum of up to nine
# Nanoseconds for a software device to bring one transformed weight in from main memory.
WEIGHT_COST = 0.3
UNCACHED_BYTE = 2  # weights come from memory, where scratch blobs may still be in a cache
SLOTS_IN_REGISTERS = 2  # for each multiply-add of the core that stages nothing
PATCHES_A_GROUP = (32, 16)


def winograd_tile(builder: Builder, shape: Shape, weight: Array, window: Window) -> int:
    """Return the side of the output tiles that suit an input (n, c, d, h, w), or 0 for the direct method."""
    option, capabilities = builder.option, builder.capabilities
    batch, inputs, outputs = *shape[:2], len(weight)
    suits = window.is_planar and window.kernel[1:] == (3, 3) and window.stride[2] == 1
    if not (suits and option.use_winograd_convolution and min(inputs, outputs) >= LEAST_CHANNELS):
        return 0
    pages = min(MAX_SCRATCH_PAGES, capabilities.max_storage_buffers // 4)
    room = min(pages * capabilities.max_storage_range, capabilities.max_allocation, MAX_SCRATCH_BYTES)
    allowed = [
        tile
        for tile in TILES
        if getattr(option, f"use_winograd{tile}3_convolution")
        and batch * prod(_tile_counts(window, tile)) * (tile + 2) ** 2 * 16 * quads_of(max(inputs, outputs)) <= room
    ]

    def problem(tile: int) -> Problem:
        if not tile:
            return Problem(1, typical(batch * prod(window.out)), outputs, inputs, 9)
        return Problem((tile + 2) ** 2, typical(batch * prod(_tile_counts(window, tile))), outputs, inputs, 1)

    if builder.traits.emulated_lanes:
        best = min((0, *allowed), key=lambda tile: _software_cost(builder, problem(tile), tile))
    else:
        tiles = (0, *(tile for tile in allowed if tile in _worthwhile_tiles(builder, weight)))
        best = min(tiles, key=lambda tile: _hardware_cost(builder, problem(tile), weight, tile))
    names = {tile: f"winograd{tile}3" if tile else "direct" for tile in (*allowed, 0)}
    chosen = builder.choose("convolution", (*shape, outputs), [names[best], *names.values()])
    return next(tile for tile, name in names.items() if name == chosen)


def winograd(builder: Builder, x: Value, weight: Array, bias: Storage, window: Window, tile: int) -> Pending:
    """Convolve x (n, c, 1, h, w) with weight (outputs, c, 3, 3)."""
    batch, inputs = x.shape[:2]
    outputs, positions = len(weight), (tile + 2) ** 2
    down, across = _tile_counts(window, tile)
    tiles, format = batch * down * across, _operand_format(builder, weight, tile)
    image = builder.packed(x, 1)
    geometry = window.sizes(image, unit=4)
    sizes = {name: geometry[name] for name in ("size", "out", "pad", "pad_value", "pitch")}
    sizes.update(tiles_down=down, tiles_across=across, tile_count=tiles)

    def transformed_weights() -> Array:
        of_kernel = transforms(tile).kernel
        both_axes = np.kron(of_kernel, of_kernel).astype(np.float32)
        return (both_axes @ weight.reshape(outputs, inputs, 9).T.reshape(9, -1)).reshape(positions, 1, inputs, outputs)

    kernel = _transform(builder, tile, tiles, inputs, last_step=False)
    kernel.reads, kernel.sizes = {"x": image}, sizes
    a = Rows(builder.view(builder.pending(kernel, (positions, tiles, inputs), 2), format), 2)
    shape, exact = (positions, 1, inputs, outputs), format is Format.FP32
    b = packed_weights(
        builder, ("winograd", tile), weight, shape, transformed_weights, exact=exact, growth=WEIGHT_GROWTH
    )
    product = Product(a, b, (positions, tiles, outputs), 2, tiles, positions, matrix_step=tiles)
    sums = builder.view(multiply(builder, product), Format.FP32)
    kernel = _transform(builder, tile, tiles, outputs, last_step=True)
    kernel.reads, kernel.sizes = {"x": Rows(sums, 2), "bias": bias}, sizes
    return builder.pending(kernel, (batch, outputs, *window.out), 1)


def _transform(builder: Builder, tile: int, tiles: int, channels: int, *, last_step: bool) -> Kernel:
    """Return one of the two transforms, before it has operands."""
    span, device = tile + 2, builder.capabilities
    defines: dict[str, str | int] = {"SPAN": span, "TRANSFORM": _glsl_transform(tile, last_step)}
    patches, flops = tiles * quads_of(channels), 2 * tiles * span**3 * channels
    shares = builder.option.use_shader_local_memory and not builder.traits.emulated_lanes
    if builder.choose("winograd", (tile,), ["shared", "registers"] if shares else ["registers"]) == "registers":
        shader, group = "winograd_output" if last_step else "winograd_input", builder.traits.heavy_group
        return Kernel(shader, defines=defines, threads=patches, group=group, flops=flops, variant=f"{tile}3")
    group = next(
        count * span
        for count in PATCHES_A_GROUP
        if count * span <= device.max_group_threads and 16 * count * span**2 <= device.max_shared_bytes
    )
    if last_step:
        defines["LAST_STEP"] = 1
    variant = f"{tile}3-{'output' if last_step else 'input'}"
    return Kernel("winograd_shared", defines=defines, threads=patches * span, group=group, flops=flops, variant=variant)


def _tile_counts(window: Window, tile: int) -> Shape:
    return ceil_div(window.out[1], tile), ceil_div(window.out[2], tile)


@cache
def _glsl_transform(tile: int, last_step: bool) -> str:
    matrix = transforms(tile).output if last_step else transforms(tile).input
    return ", ".join(repr(float(value)) for value in matrix.flat)


def _operand_format(builder: Builder, weight: Array, tile: int) -> Format:
    """Return the format of what is multiplied. Tile 0 is the direct method."""
    format = builder.blob_format()
    if format not in HALF_FORMATS or builder.traits.emulated_lanes or tile > 2:
        return Format.FP32
    return format if fits_half(weight) and WEIGHT_GROWTH * peak(weight) <= FP16_MAX else Format.FP32


def _worthwhile_tiles(builder: Builder, weight: Array) -> tuple[int, ...]:
    """Return the tiles that can beat the direct method on a GPU. Those of 6x6 pad small images, and round worst."""
    speed = max((each.speed for each in multipliers(builder, (_operand_format(builder, weight, 0),))), default=1)
    # Tiles of 4x4 save a factor of 1.8 over those of 2x2, and would give up the packed multiplier's factor of 2.
    # Matrix units outrun the memory that the transforms pass through.
    return {1: (2, 4), 2: (2,)}.get(speed, ())


def _hardware_cost(builder: Builder, problem: Problem, weight: Array, tile: int) -> float:
    """Estimate the issue slots of all lanes, those spent waiting for memory included."""
    traits, format = builder.traits, _operand_format(builder, weight, tile)
    offered = multipliers(builder, (format,)) if traits.fast_shared_memory else []
    if offered:
        slots = staged_cost(offered[0], builder.capabilities, problem)
    else:
        slots = SLOTS_IN_REGISTERS * problem.multiply_adds
    operand_bytes = format.quad_bytes // 4
    moved = UNCACHED_BYTE * problem.matrices * problem.taps * problem.depth * problem.n * operand_bytes
    if tile:
        moved += 2 * problem.matrices * problem.m * (problem.depth * operand_bytes + problem.n * 4)
        slots += 2 * SECOND_PASS * traits.busy_gemm_threads
    return slots + moved * traits.multiply_adds_a_byte


def _software_cost(builder: Builder, problem: Problem, tile: int) -> float:
    """Estimate nanoseconds on one core."""
    one_matrix = problem._replace(matrices=1)
    products = problem.matrices * software_cost(tilings(builder, one_matrix)[0], one_matrix)
    if not tile:
        return products
    into = quads_of(problem.depth) * problem.matrices * (3 * LOAD + STORE)
    back = quads_of(problem.n) * (problem.matrices * 3 * LOAD + tile**2 * STORE)
    return products + problem.m * (into + back) / 8 + problem.matrices * problem.depth * problem.n * WEIGHT_COST
