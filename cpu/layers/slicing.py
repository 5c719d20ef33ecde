"""Cutting blobs apart and putting them together."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.expression import Expression
from ...core.formats.params import ints, param
from ...core.registry import register
from ...core.tensor.sizes import smallest
from ...core.tensor.spec import Array, Shape, Spec
from ..kernels.windows import AXIS_NAMES, at_rank, in_each_sample
from .movement import UNSET, Movement, allocate, like_first, reshaped_like_first, resolve_axis

# A box within a sample: a range along each axis.
Region = tuple[slice, ...]


def extent(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def _region(offsets: Sequence[int], sizes: Sequence[int], shape: Shape) -> Region:
    for name, offset, size, limit in zip(AXIS_NAMES[len(shape)], offsets, sizes, shape, strict=True):
        if offset < 0 or size < 1 or offset + size > limit:
            raise ShapeError(f"along {name}, the range {offset}:{offset + size} is empty or not within 0:{limit}")
    return tuple(slice(offset, offset + size) for offset, size in zip(offsets, sizes, strict=True))


def _bands(shape: Shape, axis: int, bounds: Sequence[int]) -> list[Region]:
    """Cut a shape along one axis between each pair of bounds."""
    return [
        _region(
            [start if index == axis else 0 for index in range(len(shape))],
            (*shape[:axis], stop - start, *shape[axis + 1 :]),
            shape,
        )
        for start, stop in pairwise(bounds)
    ]


def _by_axis(values: Sequence[int], axes: Sequence[int], rank: int) -> list[int]:
    """Spread values over the axes that they are given for, by default the outermost ones."""
    if len(values) < len(axes):
        raise ShapeError(f"it has {len(axes)} axes, but only {len(values)} starts or ends")
    spread = [UNSET] * rank
    for axis, value in zip(axes or range(rank), values, strict=False):
        spread[resolve_axis(axis, rank)] = value
    return spread


def _starts(starts: Sequence[int], axes: Sequence[int], shape: Shape) -> list[int]:
    pairs = zip(_by_axis(starts, axes, len(shape)), shape, strict=True)
    return [0 if start == UNSET else start + size if start < 0 else start for start, size in pairs]


def _ends(ends: Sequence[int], axes: Sequence[int], shape: Shape) -> list[int]:
    pairs = zip(_by_axis(ends, axes, len(shape)), shape, strict=True)
    return [size if end == UNSET else smallest(end, size) if end > 0 else size + end for end, size in pairs]


def _require_one_type(specs: Sequence[Spec]) -> None:
    if len({spec.dtype for spec in specs}) > 1:
        raise ShapeError(f"the inputs have different types: {', '.join(str(spec.dtype) for spec in specs)}")


@register
class Concat(Movement):
    """An empty input, such as a cache at its first step, is left out."""

    axis = param(0, 0)
    arity = (1, None)
    takes_empty = True

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shapes = like_first([shape for shape in shapes if 0 not in shape])
        if not shapes:
            raise ShapeError("all its inputs are empty")
        first, axis = shapes[0], resolve_axis(self.axis, len(shapes[0]))
        if any((shape[:axis], shape[axis + 1 :]) != (first[:axis], first[axis + 1 :]) for shape in shapes):
            raise ShapeError(f"the inputs must have the same shape but for axis {axis}")
        return [(*first[:axis], sum(shape[axis] for shape in shapes), *first[axis + 1 :])]

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        _require_one_type(specs)
        return super().infer(specs)

    def move(self, *inputs: Array) -> Array:
        shape = self.moved_shape(inputs)
        out = allocate((len(inputs[0]), *shape), like=max(inputs, key=np.size))
        return np.concatenate(
            reshaped_like_first([x for x in inputs if x.size]), 1 + resolve_axis(self.axis, len(shape)), out=out
        )


@register
class Slice(Movement):
    """Cuts at `indices`, or else into pieces of the sizes in `slices`, where -233 is an even share of the rest."""

    slices = ints(0)
    axis = param(1, 0)
    indices = ints(2)

    @property
    def count(self) -> int:
        return len(self.tops) or (len(self.indices) + 1 if self.indices else len(self.slices))

    def check(self) -> None:
        self.one_blob_only = False
        if (len(self.indices) + 1 if self.indices else len(self.slices)) < max(self.count, 1):
            raise ParamError(f"slices (id 0) or indices (id 2) must describe all {self.count} outputs")

    def regions(self, shapes: Sequence[Shape]) -> list[Region]:
        """Return each output's place in the input."""
        shape, axis = shapes[0], resolve_axis(self.axis, len(shapes[0]))
        length = shape[axis]
        if self.indices:
            cuts = [index + length if index < 0 else index for index in self.indices[: self.count - 1]]
            return _bands(shape, axis, [0, *cuts, length])
        sizes: list[int] = []
        for size in self.slices[: self.count]:
            sizes.append((length - sum(sizes)) // (self.count - len(sizes)) if size == UNSET else size)
        return _bands(shape, axis, [0, *accumulate(sizes)])

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [extent(region) for region in self.regions(shapes)]

    def move(self, *inputs: Array) -> list[Array]:
        return [inputs[0][in_each_sample(region)] for region in self.geometry(self.regions, inputs)]


class Offset(Movement):
    """A layer that places a box by an offset along each named axis, or by `starts` along `axes`."""

    woffset = param(0, 0)
    hoffset = param(1, 0)
    doffset = param(13, 0)
    coffset = param(2, 0)
    starts = ints(9)
    axes = ints(11)

    def _named(self, pattern: str, rank: int) -> list[int]:
        return [getattr(self, pattern.format(name)) for name in AXIS_NAMES[rank]]


@register
class Crop(Offset):
    """Takes a box given by expressions, by starts and ends, by sizes and margins, or by a second input."""

    outw = param(3, 0)
    outh = param(4, 0)
    outd = param(14, 0)
    outc = param(5, 0)
    woffset2 = param(6, 0)
    hoffset2 = param(7, 0)
    doffset2 = param(15, 0)
    coffset2 = param(8, 0)
    ends = ints(10)
    starts_expr = param(19, "")
    ends_expr = param(20, "")
    axes_expr = param(21, "")
    arity = (1, None)

    def check(self) -> None:
        texts = (self.starts_expr, self.ends_expr, self.axes_expr) if self.starts_expr and self.ends_expr else ()
        self.expressions = [Expression(text) for text in texts if text]
        sized = any(self._named("out{}", 4) + self._named("{}offset2", 4))
        self.by_reference = not (self.expressions or (self.starts and self.ends) or sized)
        self.one_blob_only = not self.by_reference and all(e.blob_count <= 1 for e in self.expressions)

    @property
    def by_data(self) -> bool:
        """Whether the second input's values give the box, rather than its shape."""
        return self.by_reference and self.woffset == UNSET

    def region(self, shapes: Sequence[Shape]) -> Region:
        """Return the output's place in the first input."""
        shape, rank = shapes[0], len(shapes[0])
        offsets = self._named("{}offset", rank)
        if self.by_reference:
            sizes = self._reference_sizes(shape, shapes[1])
        elif self.expressions or (self.starts and self.ends):
            lists = [expression.evaluate([Spec(shape) for shape in shapes]) for expression in self.expressions]
            starts, ends, axes = [*lists, []][:3] if lists else [self.starts, self.ends, self.axes]
            offsets = _starts(starts, axes, shape)
            sizes = [end - start for start, end in zip(offsets, _ends(ends, axes, shape), strict=True)]
        else:
            sizes = [
                length - offset - margin if size == UNSET else smallest(size, length - offset - margin)
                for length, offset, margin, size in zip(
                    shape, offsets, self._named("{}offset2", rank), self._named("out{}", rank), strict=True
                )
            ]
        return _region(offsets, sizes, shape)

    @staticmethod
    def _reference_sizes(shape: Shape, reference: Shape) -> list[int]:
        sizes = list(at_rank(reference, len(shape)))
        keeps_channels = len(shape) >= 3 and len(reference) != len(shape)
        return [shape[0], *sizes[1:]] if keeps_channels else sizes

    @staticmethod
    def _region_from_data(shape: Shape, data: Array) -> Region:
        """`data` holds the offsets and then the sizes, innermost first, with room for at least three of each."""
        rank, room = len(shape), max(len(shape), 3)
        if data.dtype.kind != "i" or data.size < room + rank:
            raise ShapeError(f"the second input must hold {room + rank} ints: offsets, then sizes")
        numbers = data.reshape(-1)[: room + rank].tolist()
        return _region(numbers[:rank][::-1], numbers[room:][::-1], shape)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape] | None:
        if self.by_reference and len(shapes) < 2:
            raise ShapeError("it has neither sizes nor starts and ends, so it needs a second input to crop to")
        return None if self.by_data else [extent(self.region(shapes))]

    def move(self, *inputs: Array) -> Array:
        if not self.by_data:
            return inputs[0][in_each_sample(self.geometry(self.region, inputs))]
        crops = [x[self._region_from_data(x.shape, data)] for x, data in zip(*inputs[:2], strict=True)]
        if len({crop.shape for crop in crops}) > 1:
            raise ShapeError("the samples of a batch must be cropped to one size")
        return np.stack(crops)


@register
class CopyTo(Offset):
    """The first input, with the second written into it."""

    arity = (2, 2)

    def region(self, shapes: Sequence[Shape]) -> Region:
        """Return the second input's place in the output."""
        shape, patch = like_first(shapes)
        rank = len(shape)
        offsets = _starts(self.starts, self.axes, shape) if self.starts else self._named("{}offset", rank)
        return _region([0] * rank if patch == shape else offsets, patch, shape)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        self.region(shapes)
        return [shapes[0]]

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        _require_one_type(specs)
        return super().infer(specs)

    def move(self, *inputs: Array) -> Array:
        x, patch = inputs
        region = self.geometry(self.region, inputs)
        out = allocate(x.shape, like=x)
        out[...] = x
        out[in_each_sample(region)] = patch.reshape(len(x), *extent(region))
        return out
