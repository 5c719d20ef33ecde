"""Filters in which every channel has one kernel of its own."""

from math import prod

from ...core.tensor.sizes import always, typical
from ...core.tensor.spec import Array, Shape
from ..plan.builder import Builder
from ..plan.packing import pad_to
from ..plan.values import Kernel, Operand, Pending, Unsupported, Value
from ..plan.views import ceil_div, quads_of
from .gemm import bias_rows
from .window import Window

STRIP_COLUMNS = 2
ROW_COLUMNS = 4
MAX_STRIP_ROWS = 64
SPARE_REGISTERS = 16  # for the bias and for addresses
# The unrolled kernels grow with the window.
MAX_STRIP_TAPS = 49
MAX_ROW_WIDTH = 15
MAX_STRIDE = 2


def depthwise(
    builder: Builder, x: Value, weight: Array, bias: Array | None, window: Window, *, transposed: bool = False
) -> Pending:
    """Filter x (n, c, d, h, w) with weight (c, 1, *kernel)."""
    depth, height, width = window.kernel
    loops = depth * (height * (width + 2) + 2) + 2
    if loops > builder.traits.max_loops:
        raise Unsupported("its kernel is too large")
    batch, channels = x.shape[:2]
    image, quads = builder.packed(x, 1), quads_of(channels)
    by_tap = builder.weights(
        "depthwise", weight, window.taps * quads, lambda: pad_to(weight.reshape(channels, -1).T, 1, 4)
    )
    reads: dict[str, Operand] = {"x": image, "weight": by_tap, "bias": bias_rows(builder, "rows", bias, 1, channels)}
    shape = (batch, channels, *window.out)

    variants = ["direct"] if transposed else _variants(builder, window)
    variant = builder.choose("depthwise", (*shape, *window.kernel, *window.stride), variants)
    if variant == "direct":
        names = ("size", "out", "kernel", "stride", "dilation", "pad", "pad_value")
        sizes, defines = {name: getattr(window, name) for name in names}, {"TRANSPOSED": 1} if transposed else {}
        kernel = Kernel("depthwise", reads, sizes, defines=defines, loops=loops)
    else:
        kernel = _by_columns(builder, variant, reads, window, batch * quads)
    kernel.flops = 2 * prod(shape) * window.taps
    return builder.pending(kernel, shape, 1)


def _variants(builder: Builder, window: Window) -> list[str]:
    """Return the kernels that can take this window, best first."""
    (depth, _, width), (_, stride_y, stride_x), (_, dilation_y, dilation_x) = (
        window.kernel, window.stride, window.dilation
    )  # fmt: skip
    is_flat = depth == 1 and all(map(always, (window.size[0] == 1, window.out[0] == 1, window.pad[0] == 0)))
    if not is_flat or dilation_x > 1 or stride_x > MAX_STRIDE:
        return ["direct"]
    strip = ["strip"] if dilation_y == 1 and stride_y <= MAX_STRIDE and window.taps <= MAX_STRIP_TAPS else []
    others = ["row", "direct"] if width <= MAX_ROW_WIDTH else ["direct"]
    return [*strip, *others] if window.taps <= builder.traits.strip_taps else [others[0], *strip, "direct"]


def _by_columns(builder: Builder, variant: str, reads: dict[str, Operand], window: Window, planes: int) -> Kernel:
    """Return a kernel that is made of shaders/include/depthwise_columns.glsl. `planes` counts quads and samples."""
    (_, height, width), (_, kernel_y, kernel_x), (_, stride_y, stride_x) = window.out, window.kernel, window.stride
    columns = _strip_columns(builder, window) if variant == "strip" else ROW_COLUMNS
    across, rows = ceil_div(width, columns), 1
    defines = {"KERNEL_X": kernel_x, "STRIDE_X": stride_x, "COLUMNS": columns}
    sizes: dict[str, float | Shape] = {"size": window.size[1:], "out": window.out[1:], "pad": window.pad[1:]}
    if variant == "strip":
        sizes["strip_rows"] = rows = _strip_rows(builder, typical(height), typical(planes * across))
        defines |= {"KERNEL_Y": kernel_y, "STRIDE_Y": stride_y}
    else:
        sizes |= {"kernel_y": kernel_y, "stride_y": stride_y, "dilation_y": window.dilation[1]}
    down = ceil_div(height, rows)
    sizes |= {"strips": (down, across), "pad_value": window.pad_value}
    threads, group = planes * down * across, builder.traits.heavy_group
    return Kernel(f"depthwise_{variant}", reads, sizes, defines=defines, threads=threads, group=group)


def _strip_columns(builder: Builder, window: Window) -> int:
    """Neighbouring columns share their loads, which is not worth the waves that their registers would cost."""
    (_, kernel_y, kernel_x), (_, stride_y, stride_x) = window.kernel, window.stride
    sums, pixels = STRIP_COLUMNS * ceil_div(kernel_y, stride_y), (STRIP_COLUMNS - 1) * stride_x + kernel_x
    fits = 4 * (window.taps + sums + pixels) + SPARE_REGISTERS <= builder.traits.thread_registers
    return STRIP_COLUMNS if fits or builder.traits.emulated_lanes else 1


def _strip_rows(builder: Builder, height: int, threads_abreast: int) -> int:
    """Return the tallest strips that still fill the device. Each strip loads the weights and the rows above it anew."""
    fewest_rows = 4 if builder.traits.emulated_lanes else 2
    to_keep_busy = min(builder.traits.busy_threads // threads_abreast, height // fewest_rows)
    return ceil_div(height, max(ceil_div(height, MAX_STRIP_ROWS), to_keep_busy))
