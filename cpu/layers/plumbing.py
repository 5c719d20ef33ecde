"""The layers that bring blobs into a graph, hand them on, or change only how they are stored."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from ...core.errors import ParamError, ShapeError, UsageError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.functions import convert_packing
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape, Spec
from .elementwise import Pointwise
from .movement import Movement


class Sized(Movement):
    """A layer whose parameters state a shape."""

    w = param(0, 0)
    h = param(1, 0)
    d = param(11, 0)
    c = param(2, 0)

    @property
    def shape(self) -> Shape:
        """The stated shape, which is empty if there is none."""
        if self.d:
            return self.c, self.d, self.h, self.w
        if self.c:
            return self.c, self.h, self.w
        if self.h:
            return self.h, self.w
        return (self.w,) if self.w else ()


@register
class Input(Sized):
    """Names a blob that the caller feeds. Its shape is only a hint."""

    arity = (0, 1)
    takes_empty = True

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        if not specs:
            raise UsageError(f"the input of layer {self.name} was not given")
        return list(specs)

    def move(self, *inputs: Array) -> list[Array]:
        return list(inputs)


class LoadType(IntEnum):
    TAGGED = 0
    FLOAT32 = 1


@register
class MemoryData(Sized):
    load_type = param(21, 1, low=0, high=1)
    arity = (0, 0)

    def check(self) -> None:
        if min(self.shape, default=1) < 1:
            raise ParamError(f"the shape {self.shape} has a size below 1")

    def load_weights(self, mb: ModelBin) -> None:
        if not self.shape:
            self.data: Array = np.zeros(1, np.float32)
        else:
            self.data = mb.weights(self.shape) if self.load_type == LoadType.TAGGED else mb.floats(self.shape)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [self.shape or (1,)]

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        spec = Spec(self.shape or (1,))
        return [spec._replace(dtype=self.data.dtype) if hasattr(self, "data") else spec]

    def move(self, *inputs: Array) -> Array:
        return self.data[np.newaxis]


@register
class Split(Movement):
    takes_empty = True

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[0]] * (len(self.tops) or 1)

    def move(self, *inputs: Array) -> list[Array]:
        return [inputs[0]] * (len(self.tops) or 1)


@register
class Noop(Movement):
    """Hands each input to the output of the same position, if there is one."""

    arity = (0, None)
    takes_empty = True

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        if len(self.tops) > len(specs):
            raise ShapeError(f"it has {len(self.tops)} outputs, but only {len(specs)} inputs to hand on")
        return list(specs[: len(self.tops) or None])

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return list(values[: len(self.tops) or None])


@register
class DeepCopy(Movement):
    """No layer writes to a blob that another can see, so sharing is as good as copying."""

    def move(self, *inputs: Array) -> Array:
        return inputs[0]


@register
class Dropout(Pointwise):
    scale = param(0, 1.0)

    def formula(self, x: Array, out: Array) -> None:
        np.multiply(x, self.scale, out=out)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return [values[0].astype(np.float32, copy=False)] if self.scale == 1 else super().run(values, opt)


@register
class Packing(Movement):
    """Blobs in a graph are never packed, so all that shows is `use_padding`: zeros up to a whole pack."""

    out_elempack = param(0, 1, low=1)
    use_padding = param(1, 0)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        outer, *rest = shapes[0]
        return [(outer + (-outer % self.out_elempack if self.use_padding else 0), *rest)]

    def move(self, *inputs: Array) -> Array:
        (x,) = inputs
        missing = self.moved_shape(inputs)[0] - x.shape[1]
        return np.pad(x, [(0, 0), (0, missing)] + [(0, 0)] * (x.ndim - 2)) if missing else x

    def forward(self, bottom: Any, top: Any, opt: Option | None = None) -> int:
        """Outside a Net the result is a Mat, which can be packed."""
        status = super().forward(bottom, top, opt)
        result = top[0] if isinstance(top, list) else top
        convert_packing(result, result, self.out_elempack)
        return status


class CastType(IntEnum):
    AUTO = 0
    FLOAT32 = 1
    FLOAT16 = 2
    INT8 = 3
    BFLOAT16 = 4


# numpy has no bfloat16, so such a blob holds the bit patterns.
CAST_DTYPES: dict[int, np.dtype[Any]] = {
    CastType.FLOAT32: np.dtype(np.float32),
    CastType.FLOAT16: np.dtype(np.float16),
    CastType.INT8: np.dtype(np.int8),
    CastType.BFLOAT16: np.dtype(np.uint16),
}
BFLOAT16_NAN = 0x7FC0


def to_bfloat16(x: Array) -> Array:
    """Return the bit patterns, rounded to the nearest even."""
    bits = x.astype(np.float32, copy=False).view(np.uint32)
    return np.where(np.isnan(x), BFLOAT16_NAN, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16).astype(np.uint16)


@register
class Cast(Movement):
    type_from = param(0, 0, low=0, high=max(CastType).value)
    type_to = param(1, 0, low=0, high=max(CastType).value)

    def check(self) -> None:
        pair = CastType(self.type_from), CastType(self.type_to)
        supported = CastType.FLOAT32 in pair and CastType.AUTO not in pair and self.type_to != CastType.INT8
        if self.type_from != self.type_to and not supported:
            raise ParamError(f"there is no cast from {pair[0].name.lower()} to {pair[1].name.lower()}")

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        return [specs[0] if self.type_from == self.type_to else specs[0]._replace(dtype=CAST_DTYPES[self.type_to])]

    def move(self, *inputs: Array) -> Array:
        (x,) = inputs
        if self.type_from == self.type_to:
            return x
        if self.type_to == CastType.BFLOAT16:
            return to_bfloat16(x)
        if self.type_from == CastType.BFLOAT16 and x.itemsize == 2:
            return (x.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
        if self.type_from == CastType.FLOAT16 and x.itemsize == 2:
            x = x.view(np.float16)
        with np.errstate(over="ignore"):
            return x.astype(CAST_DTYPES[self.type_to])
