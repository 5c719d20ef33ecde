"""The layers that hand blobs on, which mostly costs nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.layer import Layer
from ...core.tensor.spec import Shape
from ...cpu.layers.plumbing import CAST_DTYPES, Cast, CastType, DeepCopy, Input, Noop, Packing, Split
from ...cpu.layers.slicing import Crop
from ..kernels.channels import CHANNELS, INTERLEAVE, JOIN, halves, readers
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Pending, Unsupported, Value
from .padding import pad


@lowers(Input, Noop)
def hand_on(builder: Builder, layer: Layer, inputs: Sequence[Value], shapes: Sequence[Shape]) -> list[Value]:
    return list(inputs[: len(shapes)])


@lowers(Split)
def split(builder: Builder, layer: Split, inputs: Sequence[Value], shapes: Sequence[Shape]) -> list[Value]:
    (x,) = inputs
    if isinstance(x, Pending) and halves(x, JOIN, INTERLEAVE) and all(isinstance(r, Crop) for r in readers(builder)):
        return [replace(x) for _ in shapes]  # each Crop computes only its own channels
    return [x] * len(shapes)


@lowers(DeepCopy)
def deep_copy(builder: Builder, layer: DeepCopy, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    """The copy is in the layer's format, and in the layout that blobs of its rank flow in."""
    (x,), rank = inputs, len(shapes[0])
    format = builder.int8_format() if builder.input_types[0] == np.int8 else None
    if isinstance(x, Pending):
        return builder.view(x, format)
    return builder.store(builder.copy(builder.view(x), CHANNELS if rank > 3 else rank - 1), format)


@lowers(Packing)
def packing(builder: Builder, layer: Packing, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return pad(builder, inputs[0], [(0, new - old) for old, new in zip(inputs[0].shape, shapes[0], strict=True)])


@lowers(Cast)
def cast(builder: Builder, layer: Cast, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    """A blob holds its values, so only rounding is left to do. A bfloat16 blob's values are its bit patterns."""
    (x,), given = inputs, builder.input_types[0]
    if layer.type_from == layer.type_to or (given == np.float32 and layer.type_to == CastType.FLOAT32):
        return x
    if given != CAST_DTYPES[layer.type_from]:
        raise Unsupported("its input is not of the type that it casts from")
    if layer.type_to == CastType.FLOAT16:
        return builder.apply("nearest_half({0})", x)
    if layer.type_to == CastType.BFLOAT16:
        return builder.apply("vec4(to_bfloats({0}))", x)
    return builder.apply("from_bfloats(uvec4({0}))", x) if layer.type_from == CastType.BFLOAT16 else x
