"""Filters in which every channel has one kernel of its own."""

from math import prod

from ...core.tensor.spec import Array
from ..plan.builder import Builder
from ..plan.packing import pad_to
from ..plan.traits import MAX_LOOPS
from ..plan.values import Kernel, Operand, Pending, Unsupported, Value
from ..plan.views import ceil_div, quads_of
from .gemm import bias_rows
from .window import Window

STRIP_COLUMNS = 2
MAX_STRIP_ROWS = 64
MAX_STRIP_TAPS = 49


def depthwise(
    builder: Builder, x: Value, weight: Array, bias: Array | None, window: Window, *, transposed: bool = False
) -> Pending:
    """Filter x (n, c, d, h, w) with weight (c, 1, *kernel)."""
    if window.taps >= MAX_LOOPS:
        raise Unsupported("its kernel is too large")
    batch, channels = x.shape[:2]
    image, quads = builder.packed(x, 1), quads_of(channels)
    by_tap = builder.weights(
        "depthwise", weight, window.taps * quads, lambda: pad_to(weight.reshape(channels, -1).T, 1, 4)
    )
    reads: dict[str, Operand] = {"x": image, "weight": by_tap, "bias": bias_rows(builder, "rows", bias, 1, channels)}
    shape = (batch, channels, *window.out)

    variants = ["direct"]
    if window.is_planar and not transposed and window.taps <= MAX_STRIP_TAPS and window.stride[2] <= 2:
        variants = ["strip", "direct"] if window.taps <= builder.traits.strip_taps else ["direct", "strip", "direct"]
    if builder.choose("depthwise", (*shape, *window.kernel, *window.stride), variants) == "strip":
        (_, height, width), (_, kernel_y, kernel_x) = window.out, window.kernel
        across = ceil_div(width, STRIP_COLUMNS)
        down = max(
            ceil_div(height, MAX_STRIP_ROWS), min(builder.traits.busy_threads // (batch * across * quads), height // 4)
        )
        rows = ceil_div(height, down)
        down = ceil_div(height, rows)
        kernel = Kernel(
            "depthwise_strip",
            reads,
            {**window.sizes(image, unit=4), "strips": (down, across), "strip_rows": rows},
            {"KERNEL_Y": kernel_y, "KERNEL_X": kernel_x, "STRIDE": window.stride[2], "COLUMNS": STRIP_COLUMNS},
            threads=batch * down * across * quads,
            group=builder.traits.heavy_group,
        )
    else:
        defines = {"TRANSPOSED": 1} if transposed else {}
        kernel = Kernel("depthwise", reads, window.sizes(image), defines=defines, loops=window.taps + 1)
    kernel.flops = 2 * prod(shape) * window.taps
    return builder.pending(kernel, shape, 1)
