"""Between a picture's bytes and a model's numbers: the layers of Picture and Upscaler."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...core.picture_input import ConvertPixels
from ...core.tensor.conversion import has_alpha, white_of
from ...core.tensor.spec import Shape
from ...cpu.layers.tiles import CutTile, FilterAxis, GatherPlaces, PackPixels, Premultiply
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import Format
from ..plan.values import Kernel, Operand, Value

CHANNELS = 1  # the axis of a model's blobs, after the batch
TABLE_COLUMNS = 2


def _pixel_constants(builder: Builder, pixels: Value) -> dict[str, int]:
    """The pixels are the layer's first input."""
    return {"PIXEL_CHANNELS": int(pixels.shape[3]), "PIXEL_WHITE": white_of(builder.input_types[0])}


def _tables(builder: Builder, rows: Value, columns: Value) -> dict[str, Operand]:
    return {"down": builder.rows(rows, TABLE_COLUMNS), "across": builder.rows(columns, TABLE_COLUMNS)}


@lowers(ConvertPixels)
def convert_pixels(builder: Builder, layer: ConvertPixels, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (pixels, rows, columns, conversion), shape = inputs, shapes[0]
    reads = _tables(builder, rows, columns)
    reads.update(pixels=builder.view(pixels), conversion=builder.rows(conversion, TABLE_COLUMNS))
    over_white = has_alpha(pixels.shape[3]) and shape[CHANNELS] < 4
    constants = _pixel_constants(builder, pixels) | {"OVER_WHITE": int(over_white)}
    kernel = Kernel("convert_pixels", reads, {"width": shape[3]}, constants)
    return builder.pending(kernel, shape, CHANNELS)


@lowers(Premultiply)
def premultiply(builder: Builder, layer: Premultiply, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (pixels,), shape = inputs, shapes[0]
    reads = {"pixels": builder.view(pixels)}
    kernel = Kernel("premultiply", reads, {"width": shape[3]}, _pixel_constants(builder, pixels))
    return builder.pending(kernel, shape, CHANNELS)


@lowers(CutTile)
def cut_tile(builder: Builder, layer: CutTile, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (pixels, surroundings, rows, columns), shape = inputs, shapes[0]
    conversion = builder.known("conversion", layer.conversion)
    reads = _tables(builder, rows, columns)
    reads.update(pixels=builder.view(pixels), conversion=builder.rows(conversion, 1))
    defines = {}
    if has_alpha(pixels.shape[3]):
        reads["surroundings"], defines["FILLS_HIDDEN"] = builder.rows(surroundings, CHANNELS), 1
    sizes = {"width": shape[3], "source_width": pixels.shape[2]}
    kernel = Kernel("cut_tile", reads, sizes, _pixel_constants(builder, pixels), defines)
    return builder.pending(kernel, shape, CHANNELS)


@lowers(GatherPlaces)
def gather_places(builder: Builder, layer: GatherPlaces, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, rows, columns), shape = inputs, shapes[0]
    reads = {"x": builder.rows(x, CHANNELS)} | _tables(builder, rows, columns)
    kernel = Kernel("gather_places", reads, {"width": shape[3], "source_width": x.shape[3]})
    return builder.pending(kernel, shape, CHANNELS)


@lowers(FilterAxis)
def filter_axis(builder: Builder, layer: FilterAxis, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, taps), shape = inputs, shapes[0]
    count = taps.shape[TABLE_COLUMNS] - 1
    least, greatest = (tuple(np.resize(bound, 4).tolist()) for bound in layer.bounds)
    kernel = Kernel(
        "filter_axis",
        {"x": builder.rows(x, CHANNELS), "taps": builder.view(taps)},
        {"width": shape[3], "source": x.shape[2:], "count": count, "least": least, "greatest": greatest},
        {"AXIS": layer.axis},
        loops=count + 1,
        flops=2 * count * prod(shape),
    )
    return builder.pending(kernel, shape, CHANNELS)


@lowers(PackPixels)
def pack_pixels(builder: Builder, layer: PackPixels, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, rows, columns, *opacity), shape = inputs, shapes[0]
    conversion = builder.known("conversion", layer.inverse_conversion)
    reads = _tables(builder, rows, columns)
    reads.update(x=builder.rows(x, CHANNELS), conversion=builder.rows(conversion, 1))
    defines = {}
    if opacity:
        reads["opacity"], defines["HAS_OPACITY"] = builder.rows(opacity[0], CHANNELS), 1
    sizes = {"width": shape[2], "source_width": x.shape[3]}
    constants = {
        "PLANES": int(x.shape[CHANNELS]),
        "PIXEL_CHANNELS": layer.channels,
        "PIXEL_WHITE": white_of(layer.dtype),
    }
    numbers = builder.pending(Kernel("pack_pixels", reads, sizes, constants, defines, loops=20), (prod(shape),), 0)
    stored = builder.store(numbers, Format.for_transfer(layer.dtype), image=False)
    return views.dense(stored.storage, shape)
