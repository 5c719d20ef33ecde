"""The layers that give the same values, in the same order, another shape."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from ...core.errors import ModelWarning, ParamError, ShapeError
from ...core.formats.expression import Expression
from ...core.formats.paramdict import ParamDict
from ...core.formats.params import ints, param
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape, Spec
from ..kernels.windows import AXIS_NAMES, at_rank
from .movement import UNSET, Movement

MAX_RANK = 4
NO_BATCH_AXIS = 233
# In a target shape: the input's size, and whatever is left over.
SAME, REST = 0, -1
RETIRED_PERMUTE_ID = 3


class Reshaping(Movement):
    def move(self, *inputs: Array) -> Array:
        return inputs[0].reshape(len(inputs[0]), *self.moved_shape(inputs))


def _completed(sizes: Sequence[int], total: int) -> Shape:
    """Fill in the one size that is left open, and check that the shape holds `total` values."""
    known = [size for size in sizes if size != REST]
    if len(sizes) - len(known) > 1 or min(known, default=1) < 1:
        raise ShapeError(f"{tuple(sizes)} is no shape: sizes must be positive, but for one {REST}")
    shape = tuple(total // math.prod(known) if size == REST else size for size in sizes)
    if math.prod(shape) != total:
        raise ShapeError(f"{total} values do not fill the shape {tuple(sizes)}")
    return shape


def _batch_position(axis: int, rank: int) -> int:
    if not -rank <= axis < rank:
        raise ShapeError(f"the batch cannot be axis {axis} of {rank}")
    return axis % rank


@register
class Reshape(Reshaping):
    """With a batch axis named, the batch takes part: it joins the input's axes, or is one of the output's."""

    w = param(0, UNSET)
    h = param(1, UNSET)
    d = param(11, UNSET)
    c = param(2, UNSET)
    shape_expr = param(6, "")
    input_batch_axis = param(12, NO_BATCH_AXIS)
    output_batch_axis = param(13, NO_BATCH_AXIS)
    arity = (1, None)

    def load_param(self, pd: ParamDict) -> int:
        if pd.read(RETIRED_PERMUTE_ID, "int", 0):
            message = f"Reshape {self.name} sets permute (id 3), which ncnn ignores today; convert the model again"
            warnings.warn(message, ModelWarning, stacklevel=2)
        return super().load_param(pd)

    def check(self) -> None:
        self.expression = Expression(self.shape_expr) if self.shape_expr else None
        if self.expression is None and self.w == UNSET:
            raise ParamError("it needs a shape: w (id 0) or shape_expr (id 6)")
        if self.expression and len(self.expression) > MAX_RANK + (self.output_batch_axis != NO_BATCH_AXIS):
            raise ParamError(f"shape_expr (id 6) gives {len(self.expression)} sizes, but a blob has {MAX_RANK} at most")
        self.one_blob_only = self.expression is None or self.expression.blob_count <= 1

    @property
    def moves_batch(self) -> bool:
        return self.input_batch_axis != NO_BATCH_AXIS or self.output_batch_axis != NO_BATCH_AXIS

    def _sizes(self, specs: Sequence[Spec]) -> list[int]:
        """The target as written, outermost first."""
        if self.expression:
            return self.expression.evaluate(specs)[::-1]
        rank = (self.w, self.h, self.c, self.d, UNSET).index(UNSET)
        return [getattr(self, name) for name in AXIS_NAMES[rank]]

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if self.moves_batch:
            return [self._regrouped([Spec(shape) for shape in shapes])[0].shape]
        sizes = self._sizes([Spec(shape) for shape in shapes])
        pairs = zip(sizes, at_rank(shapes[0], len(sizes)), strict=True)
        return [_completed([same if size == SAME else size for size, same in pairs], math.prod(shapes[0]))]

    def batch_positions(self, specs: Sequence[Spec]) -> tuple[int, int]:
        """Return where the batch stands among the axes, before and after the values are regrouped."""
        return self._regrouped(specs)[1:] if self.moves_batch else (0, 0)

    def _regrouped(self, specs: Sequence[Spec]) -> tuple[Spec, int, int]:
        source, before, after = list(specs[0].shape), 0, 0
        if self.input_batch_axis != NO_BATCH_AXIS:
            before = _batch_position(self.input_batch_axis, len(source) + 1)
            source.insert(before, specs[0].batch)
        elif specs[0].batch != 1:
            raise ShapeError(f"the input is a batch of {specs[0].batch}, but input_batch_axis (id 12) is not set")
        sizes = self._sizes(specs)
        sizes = [source[axis] if size == SAME and axis < len(source) else size for axis, size in enumerate(sizes)]
        shape, batch = list(_completed(sizes, math.prod(source))), 1
        if self.output_batch_axis != NO_BATCH_AXIS:
            after = _batch_position(self.output_batch_axis, len(shape))
            batch = shape.pop(after)
        if not shape:
            raise ShapeError("the output would have no axis but the batch")
        return Spec(tuple(shape), batch, specs[0].dtype), before, after

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        return [self._regrouped(specs)[0]] if self.moves_batch else super().infer(specs)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        if not self.moves_batch:
            return super().run(values, opt)
        (shape, batch, _), before, after = self._regrouped([Spec.of(value) for value in values])
        regrouped = np.moveaxis(values[0], 0, before).reshape(*shape[:after], batch, *shape[after:])
        return [np.moveaxis(regrouped, after, 0)]


@register
class Flatten(Reshaping):
    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(math.prod(shapes[0]),)]


@register
class Squeeze(Reshaping):
    """Drops those of the chosen axes that exist and have size 1."""

    squeeze_w = param(0, 0)
    squeeze_h = param(1, 0)
    squeeze_d = param(11, 0)
    squeeze_c = param(2, 0)
    axes = ints(3)

    def load_param(self, pd: ParamDict) -> int:
        # Some published models have their axes under id 0. ncnn reads such an array as 0.
        if len(pd.read(0, "ints", ())) > 1:
            pd.set(0, 0)
        return super().load_param(pd)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shape, rank = shapes[0], len(shapes[0])
        flagged = [axis for axis, name in enumerate(AXIS_NAMES[rank]) if getattr(self, f"squeeze_{name}")]
        chosen = [axis + rank if axis < 0 else axis for axis in self.axes] or flagged
        return [tuple(size for axis, size in enumerate(shape) if size != 1 or axis not in chosen) or (1,)]


@register
class ExpandDims(Reshaping):
    """Adds axes of size 1 at these places of the output."""

    axes = ints(3)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        rank = len(shapes[0]) + len(self.axes)
        added = {axis % rank for axis in self.axes if -rank <= axis < rank}
        if rank > MAX_RANK or len(added) != len(self.axes):
            raise ShapeError(
                f"the axes {self.axes} must be distinct axes of an output of {MAX_RANK} dimensions at most"
            )
        sizes = iter(shapes[0])
        return [tuple(1 if axis in added else next(sizes) for axis in range(rank))]
