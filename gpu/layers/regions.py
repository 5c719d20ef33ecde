"""Pooling of a region, or of a whole image, into bins."""

from collections.abc import Sequence
from enum import IntEnum
from math import prod

from ...core.tensor.spec import Shape
from ...cpu.layers.regions import SPP, AlignVersion, Pool, PSROIPooling, RegionPooling, ROIAlign, ROIPooling
from ..kernels.reduce import Fold, mean, reduced
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Kernel, Unsupported, Value
from .padding import pad
from .resampling import image_of

# A bin has at most this many more samples near the image than the image has pixels, along one axis.
SPARE_SAMPLES = 5


class Kind(IntEnum):
    """As in shaders/region.comp."""

    MAX_POOL = 0
    POSITION_SENSITIVE = 1
    ALIGN_ORIGINAL = 2
    ALIGN_DETECTRON2 = 3


@lowers(ROIPooling, ROIAlign, PSROIPooling)
def region_pooling(builder: Builder, layer: RegionPooling, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    (x, regions), shape = inputs, shapes[0]
    kind, samples, aligned = Kind.MAX_POOL if isinstance(layer, ROIPooling) else Kind.POSITION_SENSITIVE, 0, False
    if isinstance(layer, ROIAlign):
        kind = Kind.ALIGN_ORIGINAL if layer.version == AlignVersion.ORIGINAL else Kind.ALIGN_DETECTRON2
        samples, aligned = layer.sampling_ratio, bool(layer.aligned)
    # One bin can cover the whole image.
    loops = prod((samples if samples > 0 else size) + SPARE_SAMPLES + 1 for size in x.shape[2:])
    if loops > builder.traits.max_loops:
        raise Unsupported("its image is so large that one bin could exceed a thread's loop limit")
    regions = builder.reshape(regions, (regions.shape[0], 4))
    kernel = Kernel(
        "region",
        {"x": image_of(builder, x, shape[0], x.shape[2:]), "regions": builder.rows(regions, 1, (shape[0], 4))},
        {"size": x.shape[2:], "bins": shape[2:], "scale": layer.spatial_scale, "samples": samples, "aligned": aligned},
        {"KIND": kind, "TAPS": 2, "SPARE_SAMPLES": SPARE_SAMPLES},
        loops=loops,
        flops=8 * shape[0] * prod(x.shape[1:]),
    )
    return builder.pending(kernel, shape, 1)


@lowers(SPP)
def pyramid_pooling(builder: Builder, layer: SPP, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x = builder.packed(inputs[0], 1)
    batch, channels, *size = x.shape
    result, start = builder.allocate(shapes[0], 1), 0
    for bins in (2**level for level in range(layer.pyramid_height)):
        image = builder.view(pad(builder, x, [(0, 0), (0, 0), *layer.padding(tuple(size), bins)]))
        windows = builder.reshape(image, (batch, channels, bins, image.shape[2] // bins, bins, image.shape[3] // bins))
        is_max = layer.pooling_type == Pool.MAX
        pooled = reduced(builder, windows, (3, 5), Fold.MAX) if is_max else mean(builder, windows, (3, 5))
        place = views.sliced(result, 1, start, channels * bins * bins)
        builder.write(place, 1, builder.reshape(pooled, place.shape), keep_tail=False)
        start += place.shape[1]
    return result
