"""The activation that a convolution or an InnerProduct applies to its own result."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.errors import ParamError
from ..core.operator import Operator
from ..core.params import floats, param
from ..core.spec import Array


class ActivationType(IntEnum):
    NONE = 0
    RELU = 1
    LEAKY_RELU = 2  # slope
    CLIP = 3  # low, high
    SIGMOID = 4
    MISH = 5
    HARD_SWISH = 6  # alpha, beta


PARAM_COUNTS = {ActivationType.LEAKY_RELU: 1, ActivationType.CLIP: 2, ActivationType.HARD_SWISH: 2}


class Activation(NamedTuple):
    type: ActivationType = ActivationType.NONE
    params: tuple[float, ...] = ()

    def apply(self, y: Array) -> None:
        """Activate `y` in place."""
        match self.type, self.params:
            case ActivationType.RELU, _:
                np.maximum(y, 0, out=y)
            case ActivationType.LEAKY_RELU, (slope,):
                (np.maximum if slope <= 1 else np.minimum)(y, y * slope, out=y)
            case ActivationType.CLIP, (low, high):
                y.clip(low, high, out=y)
            case ActivationType.SIGMOID, _:
                np.reciprocal(1 + np.exp(-y), out=y)
            case ActivationType.MISH, _:
                y *= np.tanh(np.log1p(np.exp(y)))
            case ActivationType.HARD_SWISH, (alpha, beta):
                y *= (y * alpha + beta).clip(0, 1)


class Activated(Operator):
    """A layer with a fused activation."""

    activation_type = param(9, 0, low=min(ActivationType), high=max(ActivationType))
    activation_params = floats(10)

    activation = Activation()

    def check(self) -> None:
        kind = ActivationType(self.activation_type)
        count = PARAM_COUNTS.get(kind, 0)
        if len(self.activation_params) < count:
            raise ParamError(
                f"activation_type {kind.value} ({kind.name}) needs {count} activation_params (id 10), "
                f"but has {len(self.activation_params)}"
            )
        self.activation = Activation(kind, tuple(self.activation_params[:count]))
