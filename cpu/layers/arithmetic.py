"""Arithmetic on one blob, on two with broadcasting, and on several of one shape."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.params import floats, param
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from .elementwise import Elementwise, Pointwise
from .movement import like_first, reshaped_like_first

NATURAL_BASE = -1.0


class Unary(IntEnum):
    ABS = 0
    NEG = 1
    FLOOR = 2
    CEIL = 3
    SQUARE = 4
    SQRT = 5
    RSQRT = 6
    EXP = 7
    LOG = 8
    SIN = 9
    COS = 10
    TAN = 11
    ASIN = 12
    ACOS = 13
    ATAN = 14
    RECIPROCAL = 15
    TANH = 16
    LOG10 = 17
    ROUND = 18
    TRUNC = 19
    SIGN = 20
    EXPM1 = 21
    SINH = 22
    ASINH = 23
    COSH = 24
    ACOSH = 25
    ATANH = 26
    LOG1P = 27


class Binary(IntEnum):
    """A leading R swaps the operands."""

    ADD = 0
    SUB = 1
    MUL = 2
    DIV = 3
    MAX = 4
    MIN = 5
    POW = 6
    RSUB = 7
    RDIV = 8
    RPOW = 9
    ATAN2 = 10
    RATAN2 = 11
    FMOD = 12
    RFMOD = 13
    LOGADDEXP = 14
    FLOOR_DIVIDE = 15
    RFLOOR_DIVIDE = 16
    REMAINDER = 17
    RREMAINDER = 18


class Combine(IntEnum):
    PROD = 0
    SUM = 1
    MAX = 2


def _remainder(a: Array, b: Array, out: Array | None) -> Array:
    """C's remainder: a less the nearest multiple of b."""
    multiple = np.rint(np.divide(a, b, dtype=np.float64)) * b
    return np.positive((a - multiple).astype(np.float32), out=out)


def _power(a: Array, b: Array, out: Array | None) -> Array:
    # Norms written out as layers square a whole blob, and a multiplication is five times as fast.
    return np.square(a, out=out) if np.ndim(b) == 0 and b == 2 else np.power(a, b, out=out)


UNARY_FUNCTIONS: dict[int, Callable[..., Any]] = {
    Unary.ABS: np.abs,
    Unary.NEG: np.negative,
    Unary.FLOOR: np.floor,
    Unary.CEIL: np.ceil,
    Unary.SQUARE: np.square,
    Unary.SQRT: np.sqrt,
    Unary.RSQRT: lambda x, out: np.divide(1, np.sqrt(x, out=out), out=out),
    Unary.EXP: np.exp,
    Unary.LOG: np.log,
    Unary.SIN: np.sin,
    Unary.COS: np.cos,
    Unary.TAN: np.tan,
    Unary.ASIN: np.arcsin,
    Unary.ACOS: np.arccos,
    Unary.ATAN: np.arctan,
    Unary.RECIPROCAL: np.reciprocal,
    Unary.TANH: np.tanh,
    Unary.LOG10: np.log10,
    Unary.ROUND: np.rint,
    Unary.TRUNC: np.trunc,
    Unary.SIGN: np.sign,
    Unary.EXPM1: np.expm1,
    Unary.SINH: np.sinh,
    Unary.ASINH: np.arcsinh,
    Unary.COSH: np.cosh,
    Unary.ACOSH: np.arccosh,
    Unary.ATANH: np.arctanh,
    Unary.LOG1P: np.log1p,
}
BINARY_FUNCTIONS: dict[int, Callable[..., Array]] = {
    Binary.ADD: np.add,
    Binary.SUB: np.subtract,
    Binary.MUL: np.multiply,
    Binary.DIV: np.divide,
    Binary.MAX: np.maximum,
    Binary.MIN: np.minimum,
    Binary.POW: _power,
    Binary.ATAN2: np.arctan2,
    Binary.FMOD: np.fmod,
    Binary.LOGADDEXP: np.logaddexp,
    Binary.FLOOR_DIVIDE: lambda a, b, out: np.floor(a / b, out=out),
    Binary.REMAINDER: _remainder,
}
# The operations that are another one with the operands swapped.
SWAPPED: dict[int, Binary] = {Binary[f"R{op.name}"]: op for op in Binary if f"R{op.name}" in Binary.__members__}


@register
class UnaryOp(Pointwise):
    op_type = param(0, 0, low=0, high=max(Unary).value)

    def formula(self, x: Array, out: Array) -> None:
        UNARY_FUNCTIONS[self.op_type](x, out=out)


@register
class Exp(Pointwise):
    """base ^ (scale * x + shift)"""

    base = param(0, NATURAL_BASE)
    scale = param(1, 1.0)
    shift = param(2, 0.0)

    def formula(self, x: Array, out: Array) -> None:
        exponent = x * self.scale + self.shift
        if self.base == NATURAL_BASE:
            np.exp(exponent, out=out)
        else:
            np.power(self.base, exponent, out=out)


@register
class Log(Pointwise):
    """The logarithm of scale * x + shift."""

    base = param(0, NATURAL_BASE)
    scale = param(1, 1.0)
    shift = param(2, 0.0)

    def check(self) -> None:
        if self.base != NATURAL_BASE and not (0 < self.base < math.inf and self.base != 1):
            raise ParamError(f"base (id 0) is {self.base}, but must be positive and not 1, or -1 for e")

    @property
    def factor(self) -> float:
        """What turns the natural logarithm into this one."""
        return 1.0 if self.base == NATURAL_BASE else 1 / math.log(self.base)

    def formula(self, x: Array, out: Array) -> None:
        np.multiply(np.log(x * self.scale + self.shift), self.factor, out=out)


@register
class Power(Pointwise):
    """(scale * x + shift) ^ power"""

    power = param(0, 1.0)
    scale = param(1, 1.0)
    shift = param(2, 0.0)

    def formula(self, x: Array, out: Array) -> None:
        np.power(x * self.scale + self.shift, self.power, out=out)


def aligned(shape: Shape, other: Shape) -> Shape:
    """Raise `shape` to the rank of `other` as ncnn does, which is not as numpy does.

    The outermost axes line up. Only a vector that does not match the outermost axis runs along the innermost.
    """
    ones = (1,) * (len(other) - len(shape))
    return ones + shape if len(shape) == 1 and shape[0] != other[0] else shape + ones


@register
class BinaryOp(Elementwise):
    op_type = param(0, 0, low=0, high=max(Binary).value)
    with_scalar = param(1, 0)
    b = param(2, 0.0)
    arity = (1, 2)

    def check(self) -> None:
        self.one_blob_only = self.support_inplace = bool(self.with_scalar)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if self.with_scalar:
            return [shapes[0]]
        if len(shapes) != 2:
            raise ShapeError("it needs two inputs, or with_scalar (id 1)")
        a, b = aligned(shapes[0], shapes[1]), aligned(shapes[1], shapes[0])
        if any(m != n and 1 not in (m, n) for m, n in zip(a, b, strict=True)):
            raise ShapeError(f"{a} and {b} do not broadcast: along each axis the sizes must be equal, or one must be 1")
        return [tuple(n if m == 1 else m for m, n in zip(a, b, strict=True))]

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        operands: list[Any]
        if self.with_scalar:
            operands = [inputs[0], np.float32(self.b)]
        elif inputs[0].ndim == inputs[1].ndim:
            operands = list(inputs)
        else:
            a, b = inputs
            operands = [x.reshape(len(x), *aligned(x.shape[1:], y.shape[1:])) for x, y in ((a, b), (b, a))]
        if self.op_type in SWAPPED:
            operands.reverse()
        return BINARY_FUNCTIONS[SWAPPED.get(self.op_type, self.op_type)](*operands, out=out)


@register
class Eltwise(Elementwise):
    op_type = param(0, 0, low=0, high=max(Combine).value)
    coeffs = floats(1)
    arity = (2, None)
    support_inplace = False

    @property
    def weighted(self) -> bool:
        return self.op_type == Combine.SUM and any(coefficient != 1 for coefficient in self.coeffs)

    @property
    def operation(self) -> Binary:
        return (Binary.MUL, Binary.ADD, Binary.MAX)[self.op_type]

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if any(shape != shapes[0] for shape in like_first(shapes)):
            raise ShapeError("the inputs must all have the same shape")
        if self.weighted and len(self.coeffs) < len(shapes):
            raise ShapeError(f"it has {len(self.coeffs)} coeffs for {len(shapes)} inputs")
        return [shapes[0]]

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        terms = reshaped_like_first(inputs)
        if self.weighted:
            terms = [x * coefficient for x, coefficient in zip(terms, self.coeffs, strict=False)]
        combine = BINARY_FUNCTIONS[self.operation]
        result = terms[0]
        for term in terms[1:-1]:  # `out` may be a later input, so only the last step writes to it
            result = combine(result, term)
        return combine(result, terms[-1], out=out)
