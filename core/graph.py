"""Layers and the blobs between them."""

import math
from collections.abc import Collection, Iterable, Sequence

from . import limits
from .blob import Blob
from .errors import Error, FormatError, ShapeError, UsageError
from .layer import Layer
from .spec import Spec

MAX_RANK = 4
PIXEL_CHANNELS = (1, 3, 4)


class Graph:
    """A loaded model. Its structure does not change once it is built."""

    def __init__(self, layers: Iterable[Layer] = (), blobs: Iterable[Blob] = ()) -> None:
        self.layers = list(layers)
        self.blobs = list(blobs)

    def schedule(self, known_blobs: Collection[int], wanted_blobs: Iterable[int]) -> tuple[int, ...]:
        """Return the layers that compute the wanted blobs from the known ones, in running order.

        That is the file's order, but for a layer that stands before one that it reads.
        """
        needed: set[int] = set()
        missing: set[int] = set()
        pending = list(wanted_blobs)
        while pending:
            blob = pending.pop()
            producer = self.blobs[blob].producer
            if blob in known_blobs or producer in needed:
                continue
            if producer < 0 or self.layers[producer].type == "Input":
                missing.add(blob)
            else:
                needed.add(producer)
                pending.extend(self.layers[producer].bottoms)
        if missing:
            names = ", ".join(repr(self.blobs[blob].name) for blob in sorted(missing))
            raise UsageError(f"no input was given for {names}; call input(name, value) for each before extract()")
        return self.in_running_order(needed)

    def in_running_order(self, layers: Collection[int]) -> tuple[int, ...]:
        """Sort layers so that each follows those that it reads. Raise FormatError if they form a cycle."""
        done: dict[int, None] = {}
        entered: set[int] = set()
        stack = sorted(layers, reverse=True)
        while stack:
            index = stack[-1]
            producers = (self.blobs[blob].producer for blob in self.layers[index].bottoms)
            waits_for = [producer for producer in producers if producer in layers and producer not in done]
            if not waits_for:
                done[stack.pop()] = None
            elif index in entered:
                raise FormatError(f"the graph has a cycle: {describe(self.layers[index])} depends on its own output")
            else:
                entered.add(index)
                stack.extend(waits_for)
        return tuple(done)

    def infer(self, layer_index: int, specs: Sequence[Spec]) -> list[Spec] | None:
        """Return what a layer makes of these inputs, or None if only running it tells."""
        return checked_infer(self.layers[layer_index], specs)


def describe(layer: Layer) -> str:
    return f"layer {layer.name!r} ({layer.type})" if layer.name else f"the {layer.type} layer"


def check_arity(layer: Layer, count: int) -> None:
    """Raise ShapeError if the layer cannot take this many inputs."""
    least, most = getattr(layer, "arity", (0, None))
    if count < least or (most is not None and count > most):
        takes = f"at least {least}" if most is None else str(least) if least == most else f"{least} to {most}"
        raise ShapeError(f"it has {count} inputs, but takes {takes}")


def checked_infer(layer: Layer, specs: Sequence[Spec]) -> list[Spec] | None:
    """Call `layer.infer`, check its answer, and name the layer and the shapes in any error."""
    try:
        check_arity(layer, len(specs))
        outputs = layer.infer(specs)
        if outputs is None:
            return None
        if layer.tops and len(outputs) != len(layer.tops):
            raise ShapeError(f"it makes {len(outputs)} outputs, but the file lists {len(layer.tops)}")
        for output in outputs:
            if not 1 <= len(output.shape) <= MAX_RANK or min(output.batched) < 0:
                raise ShapeError(f"its output would have the shape {output.shape}")
            limits.require_within(math.prod(output.batched), limits.BLOB_ELEMENTS, "values in a blob")
        return outputs
    except Error as error:
        given = " and ".join(map(_spell, specs)) or "no input"
        hint = _hint(specs) if isinstance(error, ShapeError) else ""
        raise type(error)(f"{describe(layer)} cannot take {given}: {error}{hint}") from None


def _spell(spec: Spec) -> str:
    return str(tuple(spec.shape)) if spec.batch == 1 else f"{spec.batch} samples of {tuple(spec.shape)}"


def _hint(specs: Sequence[Spec]) -> str:
    shape = specs[0].shape if specs else ()
    hints = ""
    if len(shape) == MAX_RANK and (shape[0] == 1 or shape[1] in PIXEL_CHANNELS or shape[3] in PIXEL_CHANNELS):
        hints += ". If the first axis is a batch, drop it, or pass Mat(array, batch_index=0)"
    if len(shape) >= 3 and shape[-1] in PIXEL_CHANNELS and shape[-3] > max(PIXEL_CHANNELS):
        hints += ". If this is a picture in HWC order, make it CHW with array.transpose(2, 0, 1) or Mat.from_pixels"
    return hints
