"""A View that acts as a numpy array does, for functions that only rearrange one. Its sizes may be traced."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from ...core.tensor.spec import Shape
from . import views
from .program import View
from .values import Unsupported


class Strided:
    """Has the few operations that the layers' `view` methods use."""

    def __init__(self, view: View) -> None:
        self.view, self.shape, self.ndim = view, view.shape, len(view.shape)

    def reshape(self, *shape: int) -> "Strided":
        rest = prod(self.shape) // prod(size for size in shape if size != -1)
        view = views.reshaped(self.view, tuple(rest if size == -1 else size for size in shape))
        if view is None:
            raise Unsupported("strides cannot give its input the shape that it needs")
        return Strided(view)

    def transpose(self, *order: int) -> "Strided":
        return Strided(views.permuted(self.view, order))

    def swapaxes(self, first: int, second: int) -> "Strided":
        return self.transpose(*({first: second, second: first}.get(axis, axis) for axis in range(self.ndim)))

    def __getitem__(self, ranges: Sequence[slice]) -> "Strided":
        """Take `:` or `:stop` of each leading axis."""
        view = self.view
        for axis, part in enumerate(ranges):
            assert part.start is None and part.step is None
            if part.stop is not None:
                view = views.sliced(view, axis, 0, part.stop)
        return Strided(view)

    def _flip(self, axes: Sequence[int]) -> "Strided":
        view = self.view
        for axis in axes:
            view = views.sliced(view, axis, self.shape[axis] - 1, self.shape[axis], step=-1)
        return Strided(view)

    def _moveaxis(self, source: int, destination: int) -> "Strided":
        order = [axis for axis in range(self.ndim) if axis != source]
        order.insert(destination, source)
        return self.transpose(*order)

    def _broadcast_to(self, shape: Shape) -> "Strided":
        return Strided(views.broadcast(self.view, shape))

    def __array_function__(self, function: Callable[..., Any], types: object, arguments: Any, named: Any) -> Any:
        methods: dict[object, Callable[..., Strided]] = {
            np.flip: self._flip,
            np.moveaxis: self._moveaxis,
            np.broadcast_to: self._broadcast_to,
        }
        return methods[function](*arguments[1:], **named) if function in methods else NotImplemented
