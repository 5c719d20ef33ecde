"""Stride arithmetic: what can be done to a View without touching its memory.

A test of a layout says yes only if that holds for every size of the plan.
"""

from collections.abc import Sequence
from math import prod

from ...core.tensor.sizes import always, size_cache, typical
from ...core.tensor.spec import Shape
from .program import Storage, View


def ceil_div(count: int, step: int) -> int:
    return -(-count // step)


def quads_of(length: int) -> int:
    return (length + 3) >> 2


def without(values: Shape, axis: int) -> Shape:
    return values[:axis] + values[axis + 1 :]


def replaced(values: Shape, axis: int, value: int) -> Shape:
    return (*values[:axis], value, *values[axis + 1 :])


def dense_strides(shape: Shape, unit: int = 1) -> Shape:
    strides = []
    for size in reversed(shape):
        strides.append(unit)
        unit *= size
    return tuple(reversed(strides))


def dense(storage: Storage, shape: Shape) -> View:
    return View(storage, shape, dense_strides(shape))


@size_cache(1024)
def packed_quads(shape: Shape, axis: int, gap: int = 0) -> int:
    return prod(without(shape, axis)) * (quads_of(shape[axis]) + gap)


def packed(storage: Storage, shape: Shape, axis: int, gap: int = 0) -> View:
    """Lay `shape` out as rows of whole quads that run along `axis`, with `gap` unused quads after each."""
    return View(storage, shape, _packed_strides(shape, axis, gap))


@size_cache(1024)
def _packed_strides(shape: Shape, axis: int, gap: int) -> Shape:
    outer = dense_strides(without(shape, axis), 4 * (quads_of(shape[axis]) + gap))
    return (*outer[:axis], 1, *outer[axis:])


def is_packed(view: View, axis: int) -> bool:
    """Whether every run along `axis` is contiguous and starts a quad."""
    return always(view.offset % 4 == 0) and _keeps_quads_whole(view.shape, view.strides, axis)


@size_cache(1024)
def _keeps_quads_whole(shape: Shape, strides: Shape, axis: int) -> bool:
    return all(
        always(size == 1) or always(stride == 1 if index == axis else stride % 4 == 0)
        for index, (size, stride) in enumerate(zip(shape, strides, strict=True))
    )


def is_dense(view: View) -> bool:
    (size, stride), *inner = collapsed(view.shape, view.strides)
    return always(view.offset == 0) and not inner and (always(size == 1) or always(stride == 1))


def inner_axis(view: View) -> int:
    """Return the axis along which the view is cheapest to read."""
    contiguous = (axis for axis, size in enumerate(view.shape) if typical(size) > 1 and always(view.strides[axis] == 1))
    return next(contiguous, len(view.shape) - 1)


def collapsed(shape: Shape, strides: Shape) -> list[tuple[int, int]]:
    """Merge the axes that step through memory as one. Return at least one (size, stride), outermost first."""
    axes: list[tuple[int, int]] = []
    for size, stride in zip(shape, strides, strict=True):
        if always(size == 1):
            continue
        if axes and always(axes[-1][1] == size * stride):
            size *= axes.pop()[0]
        axes.append((size, stride))
    return axes or [(1, 0)]


def permuted(view: View, order: Sequence[int]) -> View:
    shape, strides = (tuple(values[axis] for axis in order) for values in (view.shape, view.strides))
    return View(view.storage, shape, strides, view.offset)


def sliced(view: View, axis: int, start: int, count: int, step: int = 1) -> View:
    stride = view.strides[axis]
    shape, strides = replaced(view.shape, axis, count), replaced(view.strides, axis, stride * step)
    return View(view.storage, shape, strides, view.offset + start * stride)


def broadcast(view: View, shape: Shape) -> View:
    """Stretch the axes of size 1. The ranks must be equal."""
    if shape == view.shape:
        return view
    strides = tuple(0 if size == 1 else stride for size, stride in zip(view.shape, view.strides, strict=True))
    return View(view.storage, shape, strides, view.offset)


def reshaped(view: View, shape: Shape) -> View | None:
    """Return the same numbers in the same order under a new shape, or None if that takes a copy."""
    runs = collapsed(view.shape, view.strides)
    left, stride = runs.pop()
    strides = []
    for size in reversed(shape):
        if runs and always(left == 1):
            left, stride = runs.pop()
        if not always(left % size == 0):
            return None
        strides.append(stride)
        left, stride = left // size, stride * size
    return View(view.storage, shape, tuple(reversed(strides)), view.offset)
