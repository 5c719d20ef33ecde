"""The bases of the layers that move values without changing them."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from ...core.errors import ShapeError
from ...core.formats.paramdict import ParamDict
from ...core.operator import Operator, common_batch
from ...core.option import Option
from ...core.tensor.spec import Array, Shape, Spec
from ..kernels.windows import at_rank

# ncnn's "not given".
UNSET = -233
# numpy copies slowly when the innermost axis is no longer than this.
SHORT_AXIS = 4
REMEMBERED_SHAPES = 16

Geometry = TypeVar("Geometry")


def resolve_axis(axis: int, rank: int) -> int:
    """Count an axis from the outermost. A vector has only one axis to mean, whatever the number."""
    if rank == 1:
        return 0
    if not -rank <= axis < rank:
        raise ShapeError(f"there is no axis {axis} in {rank} dimensions")
    return axis % rank


def like_first(shapes: Sequence[Shape]) -> list[Shape]:
    """Bring shapes to the rank of the first, which may only add and drop axes of size 1."""
    if len(set(map(len, shapes))) < 2:
        return list(shapes)
    adapted = [at_rank(shape, len(shapes[0])) for shape in shapes]
    if any(math.prod(new) != math.prod(old) for new, old in zip(adapted, shapes, strict=True)):
        raise ShapeError("an input has more dimensions than the first")
    return adapted


def reshaped_like_first(inputs: Sequence[Array]) -> list[Array]:
    if all(x.ndim == inputs[0].ndim for x in inputs):
        return list(inputs)
    shapes = like_first([x.shape[1:] for x in inputs])
    return [x.reshape(len(x), *shape) for x, shape in zip(inputs, shapes, strict=True)]


def require_rank(shape: Shape, *ranks: int) -> None:
    if len(shape) not in ranks:
        raise ShapeError(f"it takes {' or '.join(map(str, ranks))} dimensions, not {len(shape)}")


def is_channels_last(x: Array) -> bool:
    """Tell whether the channels of a pixel are neighbours in memory. `x` has a batch axis."""
    steps = [abs(step) for size, step in zip(x.shape[2:], x.strides[2:], strict=True) if size > 1]
    return x.shape[1] > 1 and bool(steps) and 0 < abs(x.strides[1]) < min(steps)


def allocate(shape: Shape, like: Array) -> Array:
    """Return an empty blob that is channels-last if `like` is. Both have a batch axis."""
    if not is_channels_last(like):
        return np.empty(shape, like.dtype)
    rank = len(shape)
    return np.empty((shape[0], *shape[2:], shape[1]), like.dtype).transpose(0, rank - 1, *range(1, rank - 1))


def assign(target: Array, source: Array) -> None:
    """Copy, stepping over a short innermost axis here so that numpy's own loop is a long one."""
    axes = [axis for axis, size in enumerate(target.shape) if size > 1]
    inner = min(axes, key=lambda axis: target.strides[axis], default=None)
    if inner is None or target.shape[inner] > SHORT_AXIS:
        target[...] = source
        return
    for index in range(target.shape[inner]):
        target.swapaxes(0, inner)[index] = source.swapaxes(0, inner)[index]


class Movement(Operator):
    """Works on whole batches of any type, and returns views where it can."""

    takes_any_type = True

    def __init__(self) -> None:
        super().__init__()
        self._geometry: dict[Hashable, Any] = {}

    def load_param(self, pd: ParamDict) -> int:
        self._geometry = {}
        return super().load_param(pd)

    def geometry(self, rule: Callable[[Sequence[Shape]], Geometry], inputs: Sequence[Array]) -> Geometry:
        """Return what one of the layer's rules gives for these inputs. Working it out can take longer than the move."""
        shapes = tuple([x.shape[1:] for x in inputs])
        key = rule.__name__, shapes, len(self.tops)
        found = self._geometry.get(key)
        if found is None:
            if len(self._geometry) >= REMEMBERED_SHAPES:
                self._geometry = {}
            found = self._geometry[key] = rule(shapes)
        return found

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        inferred = super().infer(specs)
        return inferred and [spec._replace(dtype=specs[0].dtype) for spec in inferred]

    def moved_shape(self, inputs: Sequence[Array]) -> Shape:
        """Return the shape of one sample of the first output."""
        shapes = self.geometry(self.output_shapes, inputs)
        assert shapes is not None
        return shapes[0]

    def move(self, *inputs: Array) -> Array | list[Array]:
        """Return the outputs for inputs of one batch size."""
        raise NotImplementedError

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        if len(values) > 1:
            batch = common_batch([len(value) for value in values])
            values = [x if len(x) == batch else np.broadcast_to(x, (batch, *x.shape[1:])) for x in values]
        outputs = self.move(*values)
        return outputs if isinstance(outputs, list) else [outputs]

    def flops(self, shapes: Sequence[Shape]) -> int:
        return 0


class Rearrangement(Movement):
    """A layer whose output is a strided view of its input, with neighbouring axes merged."""

    def view(self, x: Array) -> Array:
        """Return a view of `x`, batch first, that lists the output's values in order. It never reads `x`."""
        raise NotImplementedError

    def move(self, *inputs: Array) -> Array:
        (x,) = inputs
        view, shape = self.view(x), self.moved_shape(inputs)
        if view.shape[1:] == shape:
            return view
        out = allocate((len(x), *shape), like=x)
        assign(out.reshape(view.shape), view)  # splitting axes never copies
        return out
