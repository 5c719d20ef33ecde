"""Ask a layer for its output shapes, and explain a refusal."""

import math
from collections.abc import Sequence
from typing import Protocol

from . import limits
from .errors import Error, ShapeError
from .tensor.layout import MAX_RANK
from .tensor.spec import FLOAT32, Spec

PIXEL_CHANNELS = (1, 3, 4)


class Inferable(Protocol):
    """The members of a Layer that this module reads."""

    name: str
    type: str
    tops: list[int]
    takes_any_type: bool
    takes_empty: bool

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None: ...


def printable(text: str) -> str:
    """Escape the control codes in a name from a file."""
    return repr(text)[1:-1]


def describe(layer: Inferable) -> str:
    return f"layer {layer.name!r} ({printable(layer.type)})" if layer.name else f"the {layer.type} layer"


def check_arity(layer: Inferable, count: int) -> None:
    """Raise ShapeError if the layer cannot take this many inputs."""
    least, most = getattr(layer, "arity", (0, None))
    if count < least or (most is not None and count > most):
        takes = f"at least {least}" if most is None else str(least) if least == most else f"{least} to {most}"
        raise ShapeError(f"it has {count} inputs, but takes {takes}")


def checked_infer(layer: Inferable, specs: Sequence[Spec]) -> list[Spec] | None:
    """Call `layer.infer`, check its answer, and name the layer and the shapes in any error."""
    try:
        check_arity(layer, len(specs))
        _check_contents(layer, specs)
        outputs = layer.infer(specs)
        if outputs is None:
            return None
        if layer.tops and len(outputs) != len(layer.tops):
            raise ShapeError(f"it makes {len(outputs)} outputs, but the file lists {len(layer.tops)}")
        for output in outputs:
            if not 1 <= len(output.shape) <= MAX_RANK or any(size < 0 for size in output.batched):
                raise ShapeError(f"its output would have the shape {output.shape}")
            limits.require_within(math.prod(output.batched), limits.BLOB_ELEMENTS, "values in a blob")
        return outputs
    except Error as error:
        given = " and ".join(map(_spell, specs)) or "no input"
        hint = _hint(layer, specs) if isinstance(error, ShapeError) else ""
        raise type(error)(f"{describe(layer)} cannot take {given}: {error}{hint}") from None


def _check_contents(layer: Inferable, specs: Sequence[Spec]) -> None:
    for spec in specs:
        if 0 in spec.shape and not layer.takes_empty:
            raise ShapeError("an input is empty")
        if spec.dtype != FLOAT32 and not layer.takes_any_type:
            raise ShapeError(f"it computes on float32, but an input is {spec.dtype}; a Cast or Dequantize is missing")


def _spell(spec: Spec) -> str:
    return str(tuple(spec.shape)) if spec.batch == 1 else f"{spec.batch} samples of {tuple(spec.shape)}"


def _hint(layer: Inferable, specs: Sequence[Spec]) -> str:
    if layer.type == "Reshape":
        return ". Many models take only the input size that they were converted with"
    shape = specs[0].shape if specs else ()
    hints = ""
    if len(shape) == MAX_RANK and (shape[0] == 1 or shape[1] in PIXEL_CHANNELS or shape[3] in PIXEL_CHANNELS):
        hints += ". If the first axis is a batch, drop it, or pass Mat(array, batch_index=0)"
    if len(shape) >= 3 and shape[-1] in PIXEL_CHANNELS and shape[-3] > max(PIXEL_CHANNELS):
        hints += ". If this is a picture in HWC order, make it CHW with array.transpose(2, 0, 1) or Mat.from_pixels"
    return hints
