"""A Picture on its way into a graph: its open settings are settled, and the device converts it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .backend import BACKENDS, Job, Value
from .blob import Blob
from .errors import ShapeError, UsageError
from .graph import Graph
from .layer import Layer
from .option import Option, narrowed
from .tensor.conversion import USUAL_ORDERS
from .tensor.interchange import is_pil_image
from .tensor.picture import Picture, convert_pixels
from .tensor.spec import Array, Shape, Spec

FP32_ONLY = 0b111  # the featmask that turns fp16 and bf16 off
TRIAL_SIZE = (256, 256)

# For each graph and blob, the channels that it takes, and the (width, height) that a picture is resized to.
_defaults: "WeakKeyDictionary[Graph, dict[int, tuple[int, tuple[int, int] | None]]]" = WeakKeyDictionary()


def refuse_pil_image(given: Any) -> None:
    if is_pil_image(given):
        raise UsageError(
            "a PIL image does not say which size, channel order and range the model wants. "
            "Wrap it: vkncnn.Picture(image, size=..., channels=..., mean=..., norm=...)"
        )


def settled(picture: Picture, graph: Graph, blob: int) -> Picture:
    """Return the picture with the size and the channels that the model takes, where it left them open."""
    if picture.size and picture.channels:
        return picture
    known = _defaults.setdefault(graph, {})
    if blob not in known:
        known[blob] = _picture_taken(graph, blob)
    count, size = known[blob]
    return Picture(picture.pixels, picture.size or size, *picture.conversion.for_channels(count))


def stated_shape(graph: Graph, blob: int) -> Shape:
    """Return the shape that the param file states for an input, or () if it states none."""
    producer = graph.blobs[blob].producer
    stated = getattr(graph.layers[producer], "shape", ()) if producer >= 0 else ()
    if stated and min(stated) > 0:
        return stated
    hint = graph.blobs[blob].shape
    return {1: (hint.w,), 2: (hint.h, hint.w), 3: (hint.c, hint.h, hint.w), 4: (hint.c, hint.d, hint.h, hint.w)}.get(
        hint.dims, ()
    )


def _picture_taken(graph: Graph, blob: int) -> tuple[int, tuple[int, int] | None]:
    stated = stated_shape(graph, blob)
    stated = stated if len(stated) == 3 and stated[0] in USUAL_ORDERS else ()
    # Wrong channels are refused sooner than a wrong size is, so the right count reaches the most blobs.
    counts = dict.fromkeys([*stated[:1], *USUAL_ORDERS])
    trials = {count: _shapes_reached(graph, blob, (count, *(stated[1:] or TRIAL_SIZE))) for count in counts}
    count = max(trials, key=lambda count: len(trials[count]))
    if not stated:
        return count, None
    # An upscaler states the size of its training patches, and takes any other.
    doubled = _shapes_reached(graph, blob, (count, 2 * stated[1], 2 * stated[2]))
    small, large = ([shapes.get(output, ()) for output in graph.outputs] for shapes in (trials[count], doubled))
    grows = len(large) == 1 and len(large[0]) == 3 and large != small and count <= large[0][0] <= 4
    return count, None if grows else (stated[2], stated[1])


def _shapes_reached(graph: Graph, blob: int, shape: Shape) -> dict[int, Shape]:
    """Return the shapes that follow from an input's, up to the first layer that refuses."""
    specs = {blob: Spec(shape)}
    for index in graph.schedule(specs, graph.computable(specs)):
        layer = graph.layers[index]
        if all(bottom in specs for bottom in layer.bottoms):
            try:
                outputs = graph.infer(index, [specs[bottom] for bottom in layer.bottoms])
            except ShapeError:
                break
            specs.update(zip(layer.tops, outputs or (), strict=False))
    return {each: spec.shape for each, spec in specs.items()}


class ConvertPixels(Layer):
    """`convert_pixels` as a layer. Every setting is an input, so that one plan serves them all."""

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        _, rows, columns, conversion = specs
        return [Spec((conversion.shape[1], rows.shape[0], columns.shape[0]))]

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return [convert_pixels(*(value[0] for value in values))[np.newaxis]]


class PictureConverter:
    """Converts Pictures on a device in jobs of their own, so that a photo of a new size never plans the model again."""

    def __init__(self, device: Any) -> None:
        self._backend = BACKENDS["vulkan"](_conversion_graph(), device)

    def convert(self, picture: Picture, option: Option) -> Value:
        """Return the picture's numbers, which stay on the device."""
        known = {blob: operand[np.newaxis] for blob, operand in enumerate(picture.operands())}
        result = frozenset([len(known)])
        job = Job(known, (0,), result, narrowed(option, FP32_ONLY), result)
        numbers: Any = self._backend.run(job).values[len(known)]
        numbers._recompute = picture.download
        return numbers

    def close(self) -> None:
        self._backend.close()


@lru_cache(maxsize=1)
def _conversion_graph() -> Graph:
    layer = ConvertPixels()
    layer.name, layer.bottoms, layer.tops = "picture", [0, 1, 2, 3], [4]
    blobs = [Blob(name) for name in ("pixels", "rows", "columns", "conversion", "numbers")]
    blobs[-1].producer = 0
    return Graph([layer], blobs)
