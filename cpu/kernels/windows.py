"""Sliding windows over any number of axes. An image here is channels-last: (batch, *size, channels)."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import prod

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...core.errors import ShapeError
from ...core.tensor.sizes import largest, size_cache
from ...core.tensor.spec import Array, Shape
from .workspace import Workspace, aligned_empty

# (before, after) for each spatial axis, outermost first.
Pads = tuple[tuple[int, int], ...]
Box = tuple[slice, ...]
# The names of a sample's axes, by rank.
AXIS_NAMES = {1: "w", 2: "hw", 3: "chw", 4: "cdhw"}


def at_rank(shape: Shape, rank: int) -> Shape:
    """Return the w, h, d and c of `shape` that a blob of this rank has. ncnn gives the ones it lacks size 1."""
    if len(shape) == rank:
        return tuple(shape)
    named = dict(zip(AXIS_NAMES[len(shape)], shape, strict=True))
    return tuple(named.get(name, 1) for name in AXIS_NAMES[rank])


def image_shape(shape: Shape, rank: int) -> Shape:
    """Return a blob's shape as (channels, *size) with `rank` spatial axes. As in ncnn, a missing axis is 1."""
    if 0 in shape:
        raise ShapeError("the input is empty")
    result = at_rank(shape, rank + 1)
    if prod(result) != prod(shape):
        raise ShapeError(f"it takes ({', '.join(AXIS_NAMES[rank + 1])}), but the input has {len(shape)} axes")
    return result


def channels_last(blob: Array, rank: int) -> Array:
    """View a batch of blobs as an image."""
    if blob.ndim != rank + 2:
        blob = blob.reshape(len(blob), *image_shape(blob.shape[1:], rank))
    return blob.transpose(0, *range(2, rank + 2), 1)


def channels_first(image: Array) -> Array:
    """View an image as a batch of blobs. The memory stays channels-last, ready for the next layer."""
    return image.transpose(0, -1, *range(1, image.ndim - 1))


@lru_cache(maxsize=256)
def extent_of(kernel: Shape, dilation: Shape) -> Shape:
    return tuple((taps - 1) * gap + 1 for taps, gap in zip(kernel, dilation, strict=True))


def halved(totals: Sequence[int], *, odd_one_first: bool) -> Pads:
    """Share each total between the two ends of its axis."""
    halves = [(total // 2, total - total // 2) for total in totals]
    return tuple((more, less) if odd_one_first else (less, more) for less, more in halves)


def same_padding(size: Shape, extent: Shape, stride: Shape, *, odd_one_first: bool) -> Pads:
    """Return the least padding that gives ceil(size / stride) windows."""
    totals = [largest(span + (n - 1) // step * step - n, 0) for n, span, step in zip(size, extent, stride, strict=True)]
    # Along the depth, ncnn puts the odd pixel last in either mode.
    return halved(totals[:-2], odd_one_first=False) + halved(totals[-2:], odd_one_first=odd_one_first)


def padded_size(size: Shape, pads: Pads) -> Shape:
    return tuple(n + before + after for n, (before, after) in zip(size, pads, strict=True))


@size_cache(1024)
def output_size(size: Shape, pads: Pads, extent: Shape, stride: Shape) -> Shape:
    """Return how many windows fit along each axis."""
    room = padded_size(size, pads)
    if any(n < span for n, span in zip(room, extent, strict=True)):
        raise ShapeError(f"the input is too small: the window is {extent}, and the padded input only {room}")
    return tuple((n - span) // step + 1 for n, span, step in zip(room, extent, stride, strict=True))


def padded(
    image: Array, pads: Pads, value: float = 0.0, *, planar: bool = False, workspace: Workspace | None = None
) -> Array:
    """Return the image as dense float32 inside a constant border, copying it only if need be.

    If `planar`, the memory holds one channel after another.
    """
    rank = len(pads)
    if not any(map(any, pads)):
        if planar:
            return channels_last(np.ascontiguousarray(channels_first(image), np.float32), rank)
        return np.ascontiguousarray(image, np.float32)
    shape, border, inside = _padded_layout(image.shape, pads)
    if planar:
        shape = (shape[0], shape[-1], *shape[1:-1])
    result = workspace.array(shape) if workspace else aligned_empty(shape)
    if planar:
        result = channels_last(result, rank)
    for side in border:
        result[side] = value
    result[inside] = image
    return result


@lru_cache(maxsize=4096)
def _padded_layout(shape: Shape, pads: Pads) -> tuple[Shape, tuple[Box, ...], Box]:
    """Return an image's shape with its border, the sides of that border, and the place of the image."""
    border: list[Box] = []
    inside: Box = (slice(None),)
    for n, (before, after) in zip(shape[1:-1], pads, strict=True):
        border += [(*inside, slice(before))] * bool(before) + [(*inside, slice(before + n, None))] * bool(after)
        inside += (slice(before, before + n),)
    return (shape[0], *padded_size(shape[1:-1], pads), shape[-1]), tuple(border), inside


def strided(array: Array, shape: Shape, strides: Shape) -> Array:
    """Return another view of an array's memory, only to be read."""
    if array.flags.c_contiguous:  # several times as fast, and checks the bounds
        return np.ndarray(shape, array.dtype, array, 0, strides)
    return as_strided(array, shape, strides, writeable=False)


@lru_cache(maxsize=4096)
def _window_layout(shape: Shape, strides: Shape, kernel: Shape, stride: Shape, dilation: Shape) -> tuple[Shape, Shape]:
    size = output_size(shape[1:-1], ((0, 0),) * len(kernel), extent_of(kernel, dilation), stride)
    sample, *axes, channel = strides
    between = [pitch * step for pitch, step in zip(axes, stride, strict=True)]
    within = [pitch * gap for pitch, gap in zip(axes, dilation, strict=True)]
    return (shape[0], *size, *kernel, shape[-1]), (sample, *between, *within, channel)


def windows(image: Array, kernel: Shape, stride: Shape, dilation: Shape) -> Array:
    """View an image as (batch, *output size, *kernel, channels)."""
    return strided(image, *_window_layout(image.shape, image.strides, kernel, stride, dilation))


@lru_cache(maxsize=4096)
def _row_layout(shape: Shape, strides: Shape, kernel: Shape, stride: Shape, dilation: Shape) -> tuple[Shape, Shape]:
    sizes, steps = _window_layout(shape, strides, kernel, (*stride[:-1], 1), dilation)
    width = len(kernel)
    return (*sizes[:width], *kernel, sizes[width] * shape[-1]), steps[:width] + steps[width + 1 :]


def row_windows(image: Array, kernel: Shape, stride: Shape, dilation: Shape) -> Array:
    """View a dense image as (batch, *output rows, *kernel, width * channels), at a stride of 1 along the width."""
    return strided(image, *_row_layout(image.shape, image.strides, kernel, stride, dilation))


def in_each_sample(region: Iterable[slice]) -> tuple[slice, ...]:
    """Return the index of a region of every sample of a batch."""
    return (slice(None), *region)
