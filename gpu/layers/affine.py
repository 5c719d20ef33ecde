"""The layers with a number for each channel, as steps."""

from collections.abc import Sequence

from ...core.tensor.spec import Array, Shape
from ...cpu.layers.activations import PReLU
from ...cpu.layers.affine import BatchNorm, Bias, ChannelAffine, Scale
from ...cpu.layers.quantization import Dequantize, Quantize, Requantize
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Value
from .activations import activate


def _along_channels(count: int, x: Value) -> Shape:
    return (count, *[1] * (len(x.shape) - 2))


def per_channel(builder: Builder, name: str, vector: Array, x: Value) -> Value | float:
    """Return one of the layer's vectors as an operand beside `x`. A single number needs no memory."""
    if vector.size == 1:
        return float(vector.item())
    return builder.known(name, vector.reshape(1, *_along_channels(vector.size, x)))


def _scaled(builder: Builder, x: Value, scale: Array | None, bias: Array | None) -> Value:
    if scale is not None:
        x = builder.apply("{0} * {1}", x, per_channel(builder, "scale", scale, x))
    if bias is not None:
        x = builder.apply("{0} + {1}", x, per_channel(builder, "bias", bias, x))
    return x


def _quantized(builder: Builder, x: Value, scale: Array) -> Value:
    return builder.apply("quantize({0} * {1})", x, per_channel(builder, "output scale", scale, x))


@lowers(BatchNorm, Bias, Scale)
def affine(builder: Builder, layer: ChannelAffine, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x = inputs[0]
    if isinstance(layer, Scale) and layer.dynamic:
        scales = builder.reshape(inputs[1], (inputs[1].shape[0], *_along_channels(x.shape[1], x)))
        return builder.apply("{0} * {1}", x, scales)
    return _scaled(builder, x, layer.scale, layer.bias)


@lowers(PReLU)
def prelu(builder: Builder, layer: PReLU, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return builder.apply("leaky_relu({0}, {1})", inputs[0], per_channel(builder, "slopes", layer.slopes, inputs[0]))


@lowers(Quantize)
def quantize(builder: Builder, layer: Quantize, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return _quantized(builder, inputs[0], layer.scale)


@lowers(Dequantize)
def dequantize(builder: Builder, layer: Dequantize, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return _scaled(builder, inputs[0], layer.scale, layer.bias)


@lowers(Requantize)
def requantize(builder: Builder, layer: Requantize, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    real = _scaled(builder, inputs[0], layer.scale_in, layer.bias)
    return _quantized(builder, activate(builder, layer.activation, real), layer.scale_out)
