"""Resizing and sampling. All of it works on channels-last images."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.spec import Shape
from ...cpu.layers.resampling import GridSample, Interp, Resize, Sampling, Warp
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Kernel, Operand, Value

RESIZE_TAPS = {Resize.NEAREST: 1, Resize.BILINEAR: 2, Resize.BICUBIC: 4}
SAMPLING_TAPS = {Sampling.NEAREST: 1, Sampling.BILINEAR: 2, Sampling.BICUBIC: 4}


def image_of(builder: Builder, x: Value, batch: int, size: Shape) -> View:
    """Return a blob as `batch` channels-last images, whose spatial axes are `size`."""
    image = builder.packed(builder.reshape(x, (*x.shape[:2], *size)), 1)
    return views.broadcast(image, (batch, *image.shape[1:]))


@lowers(Interp)
def interp(builder: Builder, layer: Interp, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, shape = inputs[0], shapes[0]
    if x.shape == shape:
        return x
    if len(x.shape) == 2:
        x = builder.reshape(x, (*x.shape, 1, 1))
        return views.broadcast(builder.view(x), shape)
    if x.shape[1:] == shape[1:]:
        return views.broadcast(builder.view(x), shape)
    size, resized = (1, *x.shape[2:])[-2:], (1, *shape[2:])[-2:]
    sizes: dict[str, float | Shape] = {"size": size, "resized": resized}
    for name, old, new in zip("yx", size, resized, strict=True):
        step = layer.step(old, new, is_width=name == "x") if old > 1 else 0.0
        from_corner = layer.align_corner or layer.resize_type == Resize.NEAREST
        sizes |= {f"step_{name}": step, f"origin_{name}": 0.0 if from_corner else (step - 1) / 2}
    taps = RESIZE_TAPS[Resize(layer.resize_type)]
    reads = {"x": image_of(builder, x, shape[0], size)}
    kernel = Kernel("resize", reads, sizes, {"TAPS": taps}, loops=2 * taps**2, flops=2 * taps**2 * prod(shape))
    return builder.pending(kernel, shape, 1)


@lowers(GridSample)
def grid_sample(builder: Builder, layer: GridSample, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, grid), shape = inputs, shapes[0]
    size, taps = (1, *x.shape[2:])[-3:], SAMPLING_TAPS[Sampling(layer.sample_type)]
    coordinates = 1 if layer.permute_fusion else len(grid.shape) - 1
    pixels = taps ** (len(shape) - 2)
    kernel = Kernel(
        "grid_sample",
        {
            "x": image_of(builder, x, shape[0], size),
            "grid": builder.rows(grid, coordinates, (shape[0], *grid.shape[1:])),
        },
        {"size": size, "points": prod(shape[2:])},
        {"TAPS": taps, "VOLUME": len(shape) - 4, "OUTSIDE": layer.padding_mode, "ALIGN": int(bool(layer.align_corner))},
        loops=3 * pixels,
        flops=2 * pixels * prod(shape),
    )
    return builder.pending(kernel, shape, 1)


@lowers(Warp)
def warp(builder: Builder, layer: Warp, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, flow), shape = inputs, shapes[0]
    batch, _, *size = shape
    reads: dict[str, Operand] = {
        "x": image_of(builder, x, batch, shape[2:]),
        "flow": builder.rows(flow, 1, (batch, 2, *size)),
    }
    kernel = Kernel("warp", reads, {"size": shape[2:]}, {"TAPS": 2}, loops=8, flops=8 * prod(shape))
    return builder.pending(kernel, shape, 1)
