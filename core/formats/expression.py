"""ncnn's shape expressions, such as `-1,*(0h,2),+(1c,2)`: a list of prefix formulas over the inputs' sizes.

`1c` is the channel count of input 1. Whole numbers compute as C's ints do and the rest as float32, so that
a size comes out as it does in ncnn. Parsing and evaluation use explicit stacks and never recurse.
"""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import ParamError, ShapeError
from ..tensor.sizes import derived
from ..tensor.spec import Spec

MAX_DEPTH = 64
MAX_TOKENS = 4096
INT_LIMIT = 2**31

Number = int | np.float32

TOKEN = re.compile(r"[(),]|[^(),\s]+")
SIZE = re.compile(r"[0-9][whdcn]")
LITERAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


class Function(NamedTuple):
    arity: int
    on_floats: Callable[..., Any] | None  # None: it takes only ints
    on_ints: Callable[..., int] | None = None  # None: ints become floats first

    def apply(self, *arguments: Number) -> Number:
        if self.on_ints and all(isinstance(argument, int) for argument in arguments):
            return _checked_int(self.on_ints(*arguments))
        if self.on_floats is None:
            raise ValueError("a bitwise operator got a fraction")
        result = self.on_floats(*map(np.float32, arguments))
        return _checked_int(result) if isinstance(result, int) else np.float32(result)


class Size(NamedTuple):
    """A reference to an input's size along one of w, h, d, c and n."""

    blob: int
    axis: str

    def of(self, specs: Sequence[Spec]) -> int:
        spec = specs[self.blob]
        axes = ("w", "hw", "chw", "cdhw")[len(spec.shape) - 1]
        return derived(int, dict(zip(axes, spec.shape, strict=True), n=spec.batch).get(self.axis, 1))


def _checked_int(value: int) -> int:
    if not -INT_LIMIT <= value < INT_LIMIT:
        raise OverflowError("a value does not fit 32 bits")
    return value


def _shift(value: int, bits: int, left: bool) -> int:
    if not 0 <= bits < 32:
        raise ValueError(f"a shift by {bits} bits")
    return value << bits if left else value >> bits


def _remainder(a: np.float32, b: np.float32) -> np.float32:
    return np.fmod(a, b) + (b if a * b < 0 else 0)


def _round_half_away(a: np.float32) -> int:
    return int(float(a) + math.copysign(0.5, a))


FUNCTIONS: dict[str, Function] = {
    "+": Function(2, operator.add, operator.add),
    "-": Function(2, operator.sub, operator.sub),
    "*": Function(2, operator.mul, operator.mul),
    "/": Function(2, operator.truediv),
    "//": Function(2, lambda a, b: np.floor(a / b), lambda a, b: int(a / b)),
    "max": Function(2, max, max),
    "min": Function(2, min, min),
    "pow": Function(2, math.pow),
    "fmod": Function(2, math.fmod),
    "atan2": Function(2, math.atan2),
    "remainder": Function(2, _remainder),
    "logaddexp": Function(2, np.logaddexp),
    "and": Function(2, None, operator.and_),
    "or": Function(2, None, operator.or_),
    "xor": Function(2, None, operator.xor),
    "lshift": Function(2, None, lambda a, b: _shift(a, b, left=True)),
    "rshift": Function(2, None, lambda a, b: _shift(a, b, left=False)),
    "abs": Function(1, abs, abs),
    "neg": Function(1, operator.neg, operator.neg),
    "sign": Function(1, np.sign, lambda a: (a > 0) - (a < 0)),
    "square": Function(1, np.square, lambda a: a * a),
    "trunc": Function(1, int, int),
    "ceil": Function(1, math.ceil, int),
    "floor": Function(1, math.floor, int),
    "round": Function(1, _round_half_away, int),
    "reciprocal": Function(1, np.reciprocal),
    "rsqrt": Function(1, lambda a: np.reciprocal(np.sqrt(a))),
    **{name: Function(1, getattr(math, name)) for name in ("sqrt", "exp", "log", "log10", "erf")},
    **{name: Function(1, getattr(math, name)) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: Function(1, getattr(math, name)) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
}

Term = Number | Size | Function


class Expression:
    """A parsed list of formulas. `len()` counts them, and `blob_count` the inputs that they need."""

    def __init__(self, text: str) -> None:
        self.text = text
        require_small(text)
        try:
            self._terms = list(_parse(text))
        except ValueError as error:
            raise ParamError(f"the expression {_quoted(text)} is malformed: {error}") from None
        self.blob_count = max((term.blob + 1 for term in self._terms if isinstance(term, Size)), default=0)

    def __len__(self) -> int:
        return len(self._terms) - sum(term.arity for term in self._terms if isinstance(term, Function))

    def evaluate(self, specs: Sequence[Spec]) -> list[int]:
        """Return each formula's value, truncated to an int, in the order written."""
        if len(specs) < self.blob_count:
            raise ShapeError(f"the expression {_quoted(self.text)} needs {self.blob_count} inputs, not {len(specs)}")
        stack: list[Number] = []
        try:
            with np.errstate(all="ignore"):
                for term in reversed(self._terms):
                    if isinstance(term, Function):
                        stack.append(derived(term.apply, *[stack.pop() for _ in range(term.arity)]))
                    else:
                        stack.append(term.of(specs) if isinstance(term, Size) else term)
            return [_checked_int(derived(int, value)) for value in reversed(stack)]
        except (ArithmeticError, ValueError) as error:
            raise ShapeError(f"the expression {_quoted(self.text)} has no value: {error}") from None


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def require_small(text: str) -> None:
    """Raise ParamError for an expression that is past a limit."""
    opened = text.count("(")
    if len(text) > MAX_TOKENS and next(itertools.islice(TOKEN.finditer(text), MAX_TOKENS, None), None):
        raise ParamError(f"the expression {_quoted(text)} is malformed: it has more than {MAX_TOKENS} tokens")
    if opened > MAX_DEPTH:
        letters = np.frombuffer(text.encode(errors="replace"), np.uint8)
        if np.cumsum((letters == ord("(")).astype(int) - (letters == ord(")"))).max() > MAX_DEPTH:
            raise ParamError(f"the expression {_quoted(text)} is malformed: it nests deeper than {MAX_DEPTH}")


def _parse(text: str) -> Iterator[Term]:
    """Yield the terms in prefix order, checking brackets, commas and argument counts."""
    stream = iter(TOKEN.findall(text))
    missing: list[int] = []  # for each open call, the arguments that have not begun yet
    while True:
        token = next(stream, "")
        term = _term(token)
        yield term
        if missing:
            missing[-1] -= 1
        if isinstance(term, Function):
            _expect("(", next(stream, ""))
            missing.append(term.arity)
            continue
        while missing and missing[-1] == 0:
            _expect(")", next(stream, ""))
            missing.pop()
        separator = next(stream, "")
        if not separator and not missing:
            return
        _expect(",", separator)


def _expect(wanted: str, token: str) -> None:
    if token != wanted:
        raise ValueError(f"expected {wanted!r}, but found {_quoted(token) if token else 'the end'}")


def _term(token: str) -> Term:
    if token in FUNCTIONS:
        return FUNCTIONS[token]
    if SIZE.fullmatch(token):
        return Size(int(token[0]), token[1])
    if not LITERAL.fullmatch(token):
        raise ValueError(
            f"expected a number, a size or an operator, but found {_quoted(token) if token else 'the end'}"
        )
    value = float(token)
    if abs(value) > float(np.finfo(np.float32).max):
        raise ValueError(f"{_quoted(token)} is too large")
    # ncnn takes a literal for an int when C's %d reads the same number from it: 2.0 is one, 2e1 is not.
    leading = re.match(r"[+-]?[0-9]+", token)
    is_int = leading is not None and float(leading[0]) == value and -INT_LIMIT <= value < INT_LIMIT
    return int(value) if is_int else np.float32(value)
