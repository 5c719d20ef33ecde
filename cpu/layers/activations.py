"""Activation functions."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape, Spec
from .elementwise import Elementwise, Pointwise, per_channel, require_channels
from .movement import resolve_axis

FLOAT_MAX = float(np.finfo(np.float32).max)
# erf(x) = tanh(x * P(x^2)) to within 6e-8: a minimax fit on [0, 4], highest power first. Past 4, erf is 1 in float32.
ERF_POLYNOMIAL = (1.58963255e-7, -5.98574061e-6, 8.97128727e-5, -6.25720274e-4, -1.84382951e-4, 0.102765481, 1.12837971)
ERF_SATURATION = 4.0
# numpy's maximum is four times as fast against an array as against a scalar. Unwritten pages cost no memory.
ZEROS = np.zeros(1 << 19, np.float32)


def positive_part(x: Array, out: Array | None = None) -> Array:
    return np.maximum(x, ZEROS[: x.size] if x.ndim == 1 and x.size <= ZEROS.size else 0, out=out)


def sigmoid(x: Array, out: Array | None = None) -> Array:
    return np.divide(1, _one_plus_exp(-x), out=out)


def _one_plus_exp(scratch: Array) -> Array:
    np.exp(scratch, out=scratch)
    scratch += 1
    return scratch


def _atanh_of_erf(x: Array) -> Array:
    square = np.square(x)
    square.clip(0, ERF_SATURATION**2, out=square)
    result = square * ERF_POLYNOMIAL[0]
    for coefficient in ERF_POLYNOMIAL[1:-1]:
        result += coefficient
        result *= square
    result += ERF_POLYNOMIAL[-1]
    result *= x
    return result


def _leaky(x: Array, slope: Array | float, out: Array, *, shrinks: bool) -> None:
    """x where it is positive, else slope * x. `shrinks` says that all slopes are in (0, 1]. A mask would be slow."""
    if shrinks:
        np.maximum(x, x * slope, out=out)
    else:
        negative = x.clip(-np.inf, 0)
        negative *= slope
        np.add(x.clip(0, np.inf, out=out), negative, out=out)


def _exponential_linear(x: Array, alpha: float, rate: float, out: Array) -> None:
    """x where it is positive, else alpha * (exp(rate * x) - 1)."""
    negative = x.clip(-np.inf, 0)
    negative *= rate
    np.expm1(negative, out=negative)
    negative *= alpha
    np.add(positive_part(x, out), negative, out=out)


@register
class AbsVal(Pointwise):
    def formula(self, x: Array, out: Array) -> None:
        np.abs(x, out=out)


@register
class ReLU(Pointwise):
    slope = param(0, 0.0)
    takes_any_type = True

    def formula(self, x: Array, out: Array) -> None:
        if self.slope:
            _leaky(x, self.slope, out, shrinks=0 < self.slope <= 1)
        else:
            positive_part(x, out)

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        if specs[0].dtype != np.int8:
            return super().infer(specs)
        if self.slope:
            raise ShapeError("a slope cannot be applied to an int8 blob")
        return [specs[0]]

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        """Between two quantized layers the blob is int8, and stays so."""
        return [np.maximum(values[0], 0)] if values[0].dtype == np.int8 else super().run(values, opt)


@register
class PReLU(Elementwise):
    num_slope = param(0, 0, low=1)

    def load_weights(self, mb: ModelBin) -> None:
        self.slopes = mb.floats(self.num_slope)
        self._shrinks = bool(np.all((self.slopes > 0) & (self.slopes <= 1)))

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if self.num_slope > 1:
            require_channels(self.num_slope, shapes[0], "slopes")
        return [shapes[0]]

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        (x,) = inputs
        out = np.empty_like(x) if out is None else out
        _leaky(x, per_channel(self.slopes, x), out, shrinks=self._shrinks)
        return out


@register
class Clip(Pointwise):
    min = param(0, -FLOAT_MAX)
    max = param(1, FLOAT_MAX)

    def formula(self, x: Array, out: Array) -> None:
        x.clip(self.min, self.max, out=out)


@register
class Threshold(Pointwise):
    threshold = param(0, 0.0)

    def formula(self, x: Array, out: Array) -> None:
        out[...] = x > self.threshold


@register
class Shrink(Pointwise):
    bias = param(0, 0.0)
    lambd = param(1, 0.5)

    def formula(self, x: Array, out: Array) -> None:
        out[...] = np.where(x < -self.lambd, x + self.bias, np.where(x > self.lambd, x - self.bias, 0))


@register
class Sigmoid(Pointwise):
    def formula(self, x: Array, out: Array) -> None:
        sigmoid(x, out)


@register
class TanH(Pointwise):
    def formula(self, x: Array, out: Array) -> None:
        np.tanh(x, out=out)


@register
class Swish(Pointwise):
    def formula(self, x: Array, out: Array) -> None:
        np.divide(x, _one_plus_exp(-x), out=out)


@register
class HardSigmoid(Pointwise):
    alpha = param(0, 0.2)
    beta = param(1, 0.5)

    def gate(self, x: Array) -> Array:
        gate = x * self.alpha
        gate += self.beta
        return gate.clip(0, 1, out=gate)

    def formula(self, x: Array, out: Array) -> None:
        out[...] = self.gate(x)


@register
class HardSwish(HardSigmoid):
    def formula(self, x: Array, out: Array) -> None:
        np.multiply(x, self.gate(x), out=out)


@register
class Softplus(Pointwise):
    """log(1 + exp(x)), in a form that cannot overflow."""

    def formula(self, x: Array, out: Array) -> None:
        tail = np.log1p(np.exp(-np.abs(x)))
        np.add(positive_part(x, out), tail, out=out)


@register
class BNLL(Softplus):
    """Caffe's name for Softplus."""


@register
class Mish(Pointwise):
    """x * tanh(softplus(x)), which is x * n / (n + 2) with n = exp(x) * (exp(x) + 2)."""

    def formula(self, x: Array, out: Array) -> None:
        n = np.exp(x.clip(-np.inf, 20))
        n *= n + 2
        n /= n + 2
        np.multiply(x, n, out=out)


@register
class ELU(Pointwise):
    alpha = param(0, 0.1)

    def formula(self, x: Array, out: Array) -> None:
        _exponential_linear(x, self.alpha, 1, out)


@register
class CELU(Pointwise):
    alpha = param(0, 1.0)

    def check(self) -> None:
        if self.alpha == 0:
            raise ParamError("alpha (id 0) must not be 0")

    def formula(self, x: Array, out: Array) -> None:
        _exponential_linear(x, self.alpha, 1 / self.alpha, out)


@register
class SELU(Pointwise):
    alpha = param(0, 1.67326324)
    scale = param(1, 1.050700987)

    def formula(self, x: Array, out: Array) -> None:
        _exponential_linear(x, self.alpha, 1, out)
        out *= self.scale


@register
class Erf(Pointwise):
    def formula(self, x: Array, out: Array) -> None:
        np.tanh(_atanh_of_erf(x), out=out)


@register
class GELU(Pointwise):
    """x * (1 + erf(x / sqrt(2))) / 2. With erf written as tanh(t), that is x * sigmoid(2t)."""

    fast_gelu = param(0, 0)

    def formula(self, x: Array, out: Array) -> None:
        t = x * (0.79788456 + 0.035677408 * np.square(x)) if self.fast_gelu else _atanh_of_erf(x * 0.70710678)
        t *= -2
        np.divide(x, _one_plus_exp(t), out=out)


@register
class GLU(Operator):
    """The first half along an axis, gated by the sigmoid of the second."""

    axis = param(0, 0)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shape, axis = shapes[0], resolve_axis(self.axis, len(shapes[0]))
        if shape[axis] % 2:
            raise ShapeError(f"axis {axis} has the odd size {shape[axis]}, which cannot be halved")
        return [(*shape[:axis], shape[axis] // 2, *shape[axis + 1 :])]

    def compute(self, x: Array) -> Array:
        value, gate = np.split(x.astype(np.float32, copy=False), 2, resolve_axis(self.axis, x.ndim))
        with np.errstate(all="ignore"):
            return value / _one_plus_exp(-gate)


class FusedActivation(IntEnum):
    """The values of `activation_type` in the layers that end with an activation."""

    NONE = 0
    RELU = 1
    LEAKY_RELU = 2
    CLIP = 3
    SIGMOID = 4
    MISH = 5
    HARD_SWISH = 6


# Each one's layer, and the parameters that `activation_params` holds for it.
FUSED_LAYERS: dict[int, tuple[type[Pointwise], tuple[str, ...]]] = {
    FusedActivation.RELU: (ReLU, ()),
    FusedActivation.LEAKY_RELU: (ReLU, ("slope",)),
    FusedActivation.CLIP: (Clip, ("min", "max")),
    FusedActivation.SIGMOID: (Sigmoid, ()),
    FusedActivation.MISH: (Mish, ()),
    FusedActivation.HARD_SWISH: (HardSwish, ("alpha", "beta")),
}


def fused_activation(activation_type: int, activation_params: Sequence[float]) -> Pointwise | None:
    """Return the layer that these two parameters stand for, or None for no activation."""
    if activation_type == FusedActivation.NONE:
        return None
    if activation_type not in FUSED_LAYERS:
        raise ParamError(f"activation_type is {activation_type}, but must be from 0 to {max(FUSED_LAYERS):d}")
    kind, names = FUSED_LAYERS[activation_type]
    if len(activation_params) < len(names):
        raise ParamError(f"activation_type {activation_type} needs activation_params: {', '.join(names)}")
    layer = kind()
    for name, value in zip(names, activation_params, strict=False):
        setattr(layer, name, value)
    return layer
