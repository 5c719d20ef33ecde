"""3x3 convolutions with fewer multiplications: transform patches, multiply them by position, transform back.

The transforms amplify rounding errors, so everything between them stays in fp32.
"""

from functools import cache
from math import prod

import numpy as np

from ...core.tensor.spec import Array, Shape
from ...cpu.kernels.winograd_matrices import transforms
from ..plan.builder import Builder
from ..plan.program import Format, Storage
from ..plan.values import Kernel, Pending, Rows, Value
from ..plan.views import ceil_div, quads_of
from .gemm import Product, multiply, packed_weights
from .gemm_tiles import LOAD, STORE, software_cost, tilings
from .window import Window

TILES = (2, 4, 6)
LEAST_CHANNELS = 8
# Beyond this many pages of scratch memory, the direct method is the better bargain.
MAX_SCRATCH_PAGES = 4
MAX_SCRATCH_BYTES = 1 << 29
# What a GPU needs before the two extra passes pay, a cautious guess.
GPU_CHANNELS, GPU_PIXELS = 32, 256
# Nanoseconds to bring one transformed weight in from main memory.
WEIGHT_COST = 0.3


def winograd_tile(builder: Builder, shape: Shape, outputs: int, window: Window) -> int:
    """Return the side of the output tiles that suit an input (n, c, d, h, w), or 0 for the direct method."""
    option, capabilities = builder.option, builder.capabilities
    batch, inputs = shape[:2]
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
    if capabilities.device_class == "software":
        best = min((0, *allowed), key=lambda tile: _software_cost(builder, batch, inputs, outputs, window, tile))
    else:
        # Its fp32 scratch memory would undo the gain of half-size storage.
        pays = min(inputs, outputs) >= GPU_CHANNELS and builder.blob_format() is Format.FP32
        best = 4 if pays and 4 in allowed and batch * prod(window.out) >= GPU_PIXELS else 0
    names = {tile: f"winograd{tile}3" if tile else "direct" for tile in (*allowed, 0)}
    chosen = builder.choose("convolution", (*shape, outputs), [names[best], *names.values()])
    return next(tile for tile, name in names.items() if name == chosen)


def winograd(builder: Builder, x: Value, weight: Array, bias: Storage, window: Window, tile: int) -> Pending:
    """Convolve x (n, c, 1, h, w) with weight (outputs, c, 3, 3)."""
    batch, inputs = x.shape[:2]
    outputs, span = len(weight), tile + 2
    counts = _tile_counts(window, tile)
    tiles, positions = batch * prod(counts), span * span
    image = builder.packed(x, 1)
    sizes = {**window.sizes(image, unit=4), "tiles": counts, "tile_count": tiles}
    into, back = _glsl_transforms(tile)

    def transform(shader: str, reads: dict, matrix: str, channels: int) -> Kernel:
        defines: dict[str, str | int] = {"SPAN": span, "TRANSFORM": matrix}
        threads, group = tiles * quads_of(channels), builder.traits.heavy_group
        flops = 2 * tiles * positions * span * channels
        return Kernel(
            shader, reads, sizes, defines=defines, threads=threads, group=group, flops=flops, variant=f"{tile}3"
        )

    def transformed_weights() -> Array:
        of_kernel = transforms(tile).kernel
        both_axes = np.kron(of_kernel, of_kernel).astype(np.float32)
        return (both_axes @ weight.reshape(outputs, inputs, 9).T.reshape(9, -1)).reshape(positions, 1, inputs, outputs)

    patches = builder.pending(transform("winograd_input", {"x": image}, into, inputs), (positions, tiles, inputs), 2)
    a = Rows(builder.view(patches, Format.FP32), 2)
    b = packed_weights(
        builder, ("winograd", tile), weight, (positions, 1, inputs, outputs), transformed_weights, exact=True
    )
    product = Product(a, b, (positions, tiles, outputs), 2, tiles, positions, matrix_step=tiles)
    sums = builder.view(multiply(builder, product), Format.FP32)
    kernel = transform("winograd_output", {"x": Rows(sums, 2), "bias": bias}, back, outputs)
    return builder.pending(kernel, (batch, outputs, *window.out), 1)


def _tile_counts(window: Window, tile: int) -> Shape:
    return ceil_div(window.out[1], tile), ceil_div(window.out[2], tile)


@cache
def _glsl_transforms(tile: int) -> tuple[str, str]:
    matrices = transforms(tile)
    into, back = (
        ", ".join(repr(float(value)) for value in matrix.flat) for matrix in (matrices.input, matrices.output)
    )
    return into, back


def _software_cost(builder: Builder, batch: int, inputs: int, outputs: int, window: Window, tile: int) -> float:
    def product(m: int, taps: int) -> float:
        return software_cost(tilings(builder, m, outputs, inputs, taps)[0], m, outputs, inputs, taps)

    if not tile:
        return product(batch * prod(window.out), 9)
    tiles, positions = batch * prod(_tile_counts(window, tile)), (tile + 2) ** 2
    moves = quads_of(inputs) * positions * (3 * LOAD + STORE) + quads_of(outputs) * (
        positions * 3 * LOAD + tile**2 * STORE
    )
    weights = positions * inputs * outputs * WEIGHT_COST
    return positions * product(tiles, 1) + tiles * moves / 8 + weights
