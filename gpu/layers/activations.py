"""Functions of one number, as steps that join the kernel before them."""

from collections.abc import Callable, Sequence
from typing import Any

from typing_extensions import Unpack

from ...core.tensor.spec import Shape
from ...cpu.layers import activations as cpu
from ...cpu.layers.arithmetic import NATURAL_BASE, Exp, Log, Power, Unary, UnaryOp
from ...cpu.layers.elementwise import Pointwise
from ...cpu.layers.movement import resolve_axis
from ...cpu.layers.plumbing import Dropout
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Value

# GLSL in which {0} is the input, and then the numbers {1}, {2}...
Formula = tuple[str, Unpack[tuple[float, ...]]]
IDENTITY = "{0}"

UNARY_GLSL = {
    Unary.ABS: "abs({0})",
    Unary.NEG: "-{0}",
    Unary.FLOOR: "floor({0})",
    Unary.CEIL: "ceil({0})",
    Unary.SQUARE: "square({0})",
    Unary.SQRT: "safe_sqrt({0})",
    Unary.RSQRT: "safe_rsqrt({0})",
    Unary.EXP: "exp({0})",
    Unary.LOG: "safe_log({0})",
    Unary.SIN: "safe_sin({0})",
    Unary.COS: "safe_cos({0})",
    Unary.TAN: "safe_tan({0})",
    Unary.ASIN: "safe_asin({0})",
    Unary.ACOS: "safe_acos({0})",
    Unary.ATAN: "atan({0})",
    Unary.RECIPROCAL: "1.0 / {0}",
    Unary.TANH: "safe_tanh({0})",
    Unary.LOG10: "0.43429448 * safe_log({0})",
    Unary.ROUND: "roundEven({0})",
    Unary.TRUNC: "trunc({0})",
    Unary.SIGN: "sign({0})",
    Unary.EXPM1: "expm1({0})",
    Unary.SINH: "safe_sinh({0})",
    Unary.ASINH: "safe_asinh({0})",
    Unary.COSH: "cosh({0})",
    Unary.ACOSH: "safe_acosh({0})",
    Unary.ATANH: "safe_atanh({0})",
    Unary.LOG1P: "log1p({0})",
}


def _exp(layer: Exp) -> Formula:
    if layer.base == NATURAL_BASE:
        return "exp({0} * {1} + {2})", layer.scale, layer.shift
    return "safe_pow({3}, {0} * {1} + {2})", layer.scale, layer.shift, layer.base


def _power(layer: Power) -> Formula:
    if layer.power == 1:
        return "{0} * {1} + {2}", layer.scale, layer.shift
    return "safe_pow({0} * {1} + {2}, {3})", layer.scale, layer.shift, layer.power


FORMULAS: dict[type, Callable[[Any], Formula]] = {
    cpu.AbsVal: lambda _: (UNARY_GLSL[Unary.ABS],),
    cpu.BNLL: lambda _: ("softplus({0})",),
    cpu.CELU: lambda layer: ("elu({0}, {1}, {2}) * {3}", layer.alpha, 1 / layer.alpha, 1),
    cpu.Clip: lambda layer: ("min(max({0}, {1}), {2})", layer.min, layer.max),
    cpu.ELU: lambda layer: ("elu({0}, {1}, {2}) * {3}", layer.alpha, 1, 1),
    cpu.Erf: lambda _: ("erf({0})",),
    cpu.GELU: lambda layer: ("fast_gelu({0})" if layer.fast_gelu else "gelu({0})",),
    cpu.HardSigmoid: lambda layer: ("hard_sigmoid({0}, {1}, {2})", layer.alpha, layer.beta),
    cpu.HardSwish: lambda layer: ("hard_swish({0}, {1}, {2})", layer.alpha, layer.beta),
    cpu.Mish: lambda _: ("mish({0})",),
    cpu.ReLU: lambda layer: ("leaky_relu({0}, {1})", layer.slope) if layer.slope else ("max({0}, 0.0)",),
    cpu.SELU: lambda layer: ("elu({0}, {1}, {2}) * {3}", layer.alpha, 1, layer.scale),
    cpu.Shrink: lambda layer: ("shrink({0}, {1}, {2})", layer.bias, layer.lambd),
    cpu.Sigmoid: lambda _: ("sigmoid({0})",),
    cpu.Softplus: lambda _: ("softplus({0})",),
    cpu.Swish: lambda _: ("swish({0})",),
    cpu.TanH: lambda _: (UNARY_GLSL[Unary.TANH],),
    cpu.Threshold: lambda layer: ("vec4(greaterThan({0}, {1}))", layer.threshold),
    Dropout: lambda layer: (IDENTITY,) if layer.scale == 1 else ("{0} * {1}", layer.scale),
    Exp: _exp,
    Log: lambda layer: ("safe_log({0} * {1} + {2}) * {3}", layer.scale, layer.shift, layer.factor),
    Power: _power,
    UnaryOp: lambda layer: (UNARY_GLSL[layer.op_type],),
}


def activate(builder: Builder, layer: Pointwise | None, x: Value) -> Value:
    """Apply a pointwise layer, such as the activation that another layer ends with."""
    expression, *numbers = FORMULAS[type(layer)](layer) if layer else (IDENTITY,)
    return x if expression == IDENTITY else builder.apply(expression, x, *numbers)


@lowers(*FORMULAS)
def pointwise(builder: Builder, layer: Pointwise, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return activate(builder, layer, inputs[0])


@lowers(cpu.GLU)
def glu(builder: Builder, layer: cpu.GLU, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    x, axis = builder.view(inputs[0]), 1 + resolve_axis(layer.axis, len(shapes[0]) - 1)
    half = shapes[0][axis]
    return builder.apply("{0} * sigmoid({1})", views.sliced(x, axis, 0, half), views.sliced(x, axis, half, half))
