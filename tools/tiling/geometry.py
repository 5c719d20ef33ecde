"""How an image-to-image model maps pixels to pixels, read from its shapes at two sizes."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...core.errors import ShapeError, UsageError
from ...core.graph import Graph
from ...core.layer import Layer
from ...core.operator import Operator
from ...core.option import Option
from ...core.tensor.spec import Shape, Spec

TRIAL_SIZES = range(256, 384)
# Multiples of any stride that a model is likely to have.
TRIAL_STEPS = (384, 256)
BICUBIC_RADIUS = 2
GUESSED_RADIUS = 4  # of a custom layer that has no shape rule
# Layers whose output at one pixel depends on all the others, or on where the pixel is.
WHOLE_PICTURE_TYPES = frozenset({"InstanceNorm", "GroupNorm", "LayerNorm", "MVN", "GridSample", "SPP"})
WHOLE_PICTURE_PARAMS = ("align_corner", "across_spatial")


@dataclass(frozen=True)
class Geometry:
    """Lengths count pixels of the model's input."""

    channels: int
    output_channels: int
    scale: Fraction
    lost: int  # the output covers this much less than the input, both sides together
    reach: int  # how far from an output pixel the input matters
    period: int  # sizes and positions that differ by this meet every stride alike
    valid_size: int  # one size that the model takes
    zoom: dict[int, Fraction]  # pixels of each picture-shaped blob for a pixel of the input
    valid_shapes: dict[int, Shape]  # of those blobs, for a square of `valid_size`
    pools: tuple[Layer, ...]  # global poolings, in running order
    whole_picture: tuple[Layer, ...]  # other layers that need more than a neighbourhood
    opaque: tuple[Layer, ...]  # custom layers of which only running them tells anything

    def fitted(self, size: int) -> int:
        """Return the least size from this one up that suits the strides."""
        return size + (self.valid_size - size) % self.period

    def extent(self, blob: int, axis: int, size: int) -> int:
        """Return a blob's height (axis 0) or width (axis 1) for an input whose size suits the strides."""
        return self.valid_shapes[blob][1 + axis] + int((size - self.valid_size) * self.zoom[blob])

    def widest_blob(self) -> float:
        """Return the values that the largest blob has for a pixel of the input."""
        return float(max(self.valid_shapes[blob][0] * zoom**2 for blob, zoom in self.zoom.items()))


def measure_geometry(graph: Graph, source: int, target: int, channels: int) -> Geometry:
    """Raise ShapeError if no picture with these channels suits the model, and UsageError if it gives no picture."""
    size, small = _first_that_fits(graph, source, target, channels, TRIAL_SIZES)
    try:
        larger, large = _first_that_fits(graph, source, target, channels, [size + step for step in TRIAL_STEPS])
    except ShapeError:
        raise UsageError("the model takes one size of picture only") from None

    zoom = {}
    for blob, spec in small.items():
        if len(spec.shape) == 3 and len(large[blob].shape) == 3:
            deeper, taller, wider = (b - a for a, b in zip(spec.shape, large[blob].shape, strict=True))
            if deeper == 0 and taller == wider > 0:
                zoom[blob] = Fraction(wider, larger - size)
    if target not in zoom:
        raise UsageError(f"{graph.blobs[target].name!r} is not a picture that grows with the input")
    output_channels, height, width = small[target].shape
    lost = size - width / zoom[target]
    if height != width or lost < 0 or lost.denominator != 1:
        raise UsageError(f"the model makes {width}x{height} of {size}x{size}, which is no plain scale and trim")

    reach = {source: Fraction(0)}
    pools, whole_picture, opaque = [], [], []
    for layer in (graph.layers[index] for index in graph.schedule({source}, [target])):
        pictures = [blob for blob in layer.bottoms if blob in zoom]
        if pictures and getattr(layer, "global_pooling", False):
            pools.append(layer)
        elif pictures and (_needs_whole_picture(layer) or any(blob not in zoom for blob in layer.tops)):
            whole_picture.append(layer)
        if is_opaque := bool(pictures) and _is_opaque(layer, [small[blob] for blob in layer.bottoms]):
            opaque.append(layer)
        for top in zoom.keys() & layer.tops:
            zoom_in = zoom.get(layer.bottoms[0], zoom[top])
            own = GUESSED_RADIUS / zoom_in if is_opaque else _radius(layer, zoom_in, zoom[top])
            reach[top] = max((reach[blob] for blob in pictures), default=0) + own
    return Geometry(
        channels=channels,
        output_channels=output_channels,
        scale=zoom[target],
        lost=int(lost),
        reach=math.ceil(max(reach[target], lost / 2)),
        period=math.lcm(*(factor.denominator for factor in zoom.values())),
        valid_size=size,
        zoom=zoom,
        valid_shapes={blob: small[blob].shape for blob in zoom},
        pools=tuple(pools),
        whole_picture=tuple(whole_picture),
        opaque=tuple(opaque),
    )


def _first_that_fits(
    graph: Graph, source: int, target: int, channels: int, sizes: range | list[int]
) -> tuple[int, dict[int, Spec]]:
    errors = []
    for size in sizes:
        try:
            return size, _specs(graph, source, target, Spec((channels, size, size)))
        except ShapeError as error:
            errors.append(error)
    raise errors[0]


def _specs(graph: Graph, source: int, target: int, given: Spec) -> dict[int, Spec]:
    """Return the spec of each blob on the way to the target. A custom layer without a shape rule is run on zeros."""
    specs = {source: given}
    for index in graph.schedule(specs, [target]):
        layer = graph.layers[index]
        if all(blob in specs for blob in layer.bottoms):
            inputs = [specs[blob] for blob in layer.bottoms]
            outputs = graph.infer(index, inputs)
            if outputs is None and _is_opaque(layer, inputs):
                with np.errstate(all="ignore"):
                    zeros = [np.zeros(spec.batched, spec.dtype) for spec in inputs]
                    outputs = [Spec.of(value) for value in layer.run(zeros, Option())]
            specs.update(zip(layer.tops, outputs or (), strict=False))
    return specs


def _is_opaque(layer: Layer, inputs: list[Spec]) -> bool:
    return not isinstance(layer, Operator) and layer.infer(inputs) is None


def _needs_whole_picture(layer: Layer) -> bool:
    return layer.type in WHOLE_PICTURE_TYPES or any(getattr(layer, name, False) for name in WHOLE_PICTURE_PARAMS)


def _radius(layer: Layer, zoom_in: Fraction, zoom_out: Fraction) -> Fraction:
    """Return how far one layer looks to either side, in pixels of the model's input."""
    if layer.type == "Interp":
        return BICUBIC_RADIUS / zoom_in
    extent = max(
        (getattr(layer, f"kernel_{axis}", 1) - 1) * getattr(layer, f"dilation_{axis}", 1) for axis in ("w", "h")
    )
    # Padding may lie on one side only. A deconvolution's kernel is laid over its output.
    padding = max(getattr(layer, f"pad_{side}", 0) for side in ("left", "right", "top", "bottom"))
    return max(Fraction(math.ceil(extent / 2)), Fraction(padding)) / max(zoom_in, zoom_out)
