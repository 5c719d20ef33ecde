"""Quantized blobs and the scales that go with them. On the device, they are whole numbers in any format."""

import numpy as np

from ...core.tensor.spec import Array, Shape
from ...cpu.kernels.int8 import reciprocal
from ..plan.builder import Builder
from ..plan.values import Value
from .reduce import Fold, exact, reduced


def quantized_input(builder: Builder, x: Value, scale: float) -> Value:
    """Return the layer's first input as the whole numbers that int8 weights expect."""
    if builder.input_types[0] != np.int8:
        if not builder.option.use_int8_inference:
            return builder.apply("{0} * {1}", x, scale)
        x = builder.apply("quantize({0} * {1})", x, scale)
    return builder.view(x, builder.int8_format())


def quantized_dynamically(builder: Builder, x: Value, axes: Shape) -> tuple[Value, Value]:
    """Stretch the largest magnitude along `axes` to 127. Return the whole numbers, and what 1 stands for."""
    x = exact(builder, x)
    peak = reduced(builder, x, axes, Fold.MAX, "abs(v)")
    unit = exact(builder, builder.apply("mix({0} / 127.0, vec4(1), equal({0}, vec4(0)))", peak))
    return builder.view(builder.apply("quantize({0} / {1})", x, unit), builder.int8_format()), unit


def dequantized(builder: Builder, name: str, sums: Value, axis: int, scales: Array, bias: Array | None) -> Value:
    """Return sums / scales + bias, with one scale and one bias for each index of `axis`."""
    shape = [1] * len(sums.shape)
    shape[axis] = -1
    y = builder.apply("{0} * {1}", sums, builder.known((name, "units"), reciprocal(scales).reshape(shape)))
    return y if bias is None else builder.apply("{0} + {1}", y, builder.known((name, "offsets"), bias.reshape(shape)))
