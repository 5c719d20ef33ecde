"""Between float32, int8 and the int32 sums of quantized layers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ...core.errors import ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import floats, param
from ...core.operator import Operator
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Spec
from ..kernels.int8 import quantize
from .activations import fused_activation
from .elementwise import per_channel, require_channels


class Rescaling(Operator):
    """Its vectors hold one value for all channels, or one for each."""

    takes_any_type = True
    result: ClassVar[type[Any]] = np.int8

    @property
    def rounds_input(self) -> bool:
        return self.result is np.int8

    def vector_sizes(self) -> tuple[int, ...]:
        raise NotImplementedError

    def formula(self, x: Array) -> Array:
        raise NotImplementedError

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        (spec,) = specs
        if self.takes_any_type and spec.dtype.kind != "i":
            raise ShapeError(f"it takes the int32 sums of a quantized layer, but the input is {spec.dtype}")
        for size in self.vector_sizes():
            if size > 1:  # a vector is one channel here
                require_channels(size, spec.shape if len(spec.shape) > 1 else (1,), "scales or biases")
        return [spec._replace(dtype=np.dtype(self.result))]

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        with np.errstate(all="ignore"):
            return [self.formula(values[0].astype(np.float32, copy=False))]


def _dequantized(x: Array, scale: Array, bias: Array | None) -> Array:
    result = x * per_channel(scale, x)
    if bias is not None:
        result += per_channel(bias, x)
    return result


@register
class Quantize(Rescaling):
    scale_data_size = param(0, 1, low=1)
    takes_any_type = False

    def load_weights(self, mb: ModelBin) -> None:
        self.scale = mb.scales(self.scale_data_size)

    def vector_sizes(self) -> tuple[int, ...]:
        return (self.scale_data_size,)

    def formula(self, x: Array) -> Array:
        return quantize(x, per_channel(self.scale, x)).astype(np.int8)


@register
class Dequantize(Rescaling):
    scale_data_size = param(0, 1, low=1)
    bias_data_size = param(1, 0, low=0)
    result = np.float32

    def load_weights(self, mb: ModelBin) -> None:
        self.scale = mb.floats(self.scale_data_size)
        self.bias = mb.floats(self.bias_data_size) if self.bias_data_size else None

    def vector_sizes(self) -> tuple[int, ...]:
        return self.scale_data_size, self.bias_data_size

    def formula(self, x: Array) -> Array:
        return _dequantized(x, self.scale, self.bias)


@register
class Requantize(Rescaling):
    scale_in_data_size = param(0, 1, low=1)
    scale_out_data_size = param(1, 1, low=1)
    bias_data_size = param(2, 0, low=0)
    activation_type = param(3, 0)
    activation_params = floats(4)

    def check(self) -> None:
        self.activation = fused_activation(self.activation_type, self.activation_params)

    def load_weights(self, mb: ModelBin) -> None:
        self.scale_in = mb.floats(self.scale_in_data_size)
        self.scale_out = mb.floats(self.scale_out_data_size)
        self.bias = mb.floats(self.bias_data_size) if self.bias_data_size else None

    def vector_sizes(self) -> tuple[int, ...]:
        return self.scale_in_data_size, self.scale_out_data_size, self.bias_data_size

    def formula(self, x: Array) -> Array:
        real = _dequantized(x, self.scale_in, self.bias)
        if self.activation:
            self.activation.apply(real, out=real)
        real *= per_channel(self.scale_out, real)
        return quantize(real, 1).astype(np.int8)
