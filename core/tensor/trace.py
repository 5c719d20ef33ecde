"""Sizes as formulas of the inputs' sizes, so that one plan serves a range of them.

While a plan is made, each input axis that varies is a Size. Arithmetic on Sizes is recorded. Whatever looks at a
value leaves a guard: a branch requires the same outcome, and `int()`, hashing or numpy require the same value.
So code that was written for ints stays right, and at worst narrows the range. `sizes.py` has the ways to keep it wide.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

# The exported sizes of one run, by slot.
Actuals = tuple[Any, ...]
# Takes the variables. Gives None if a guard fails.
Evaluator = Callable[..., Actuals | None]

INFIX: dict[Callable[..., Any], str] = {
    operator.add: "+", operator.sub: "-", operator.mul: "*", operator.truediv: "/", operator.floordiv: "//",
    operator.mod: "%", operator.lshift: "<<", operator.rshift: ">>", operator.and_: "&", operator.or_: "|",
    operator.xor: "^", operator.eq: "==", operator.ne: "!=", operator.lt: "<", operator.le: "<=", operator.gt: ">",
    operator.ge: ">=",
}  # fmt: skip
COMPARISONS = {operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge}
INT32_LIMIT = 1 << 31

active_trace: "ContextVar[Trace | None]" = ContextVar("active_trace", default=None)


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[["Size", Any], Any]:
    def compute(size: "Size", other: Any) -> Any:
        if isinstance(other, np.integer):
            other = int(other)
        if type(other) not in (Size, int, float, bool):
            if isinstance(other, np.generic | np.ndarray | int | float):  # numpy's rounding, or an enum
                return function(other, size.pinned()) if reflected else function(size.pinned(), other)
            return NotImplemented
        return apply(function, other, size) if reflected else apply(function, size, other)

    def method(self: "Size", other: Any) -> Any:
        # Most layers of a model repeat the arithmetic of an earlier one.
        trace, is_size = self.trace, type(other) is Size
        if trace is not active_trace.get() or not (other.trace is trace if is_size else type(other) is int):
            return compute(self, other)
        key = compute, self.index, is_size, other.index if is_size else other
        if (result := trace.results.get(key)) is None:
            result = trace.results[key] = compute(self, other)
        return result

    return method


def _unary(function: Any) -> Callable[["Size"], Any]:
    return lambda self: apply(function, self)


def _pinning(function: Any) -> Callable[..., Any]:
    return lambda self, *arguments: function(self.pinned(), *arguments)


class Size:
    """An int, a float or a condition, with the formula that gave it. Outside its trace it is a constant."""

    __slots__ = ("function", "index", "operands", "slot", "trace", "values")

    def __init__(
        self, trace: "Trace", function: Callable[..., Any] | None, operands: tuple[Any, ...], values: tuple[Any, ...]
    ) -> None:
        self.trace = trace
        self.function = function  # None for a variable
        self.operands = operands
        self.values = values  # at each of the trace's points, of which the first is the size being planned
        self.index = len(trace.nodes)
        self.slot: int | None = None
        trace.nodes.append(self)

    def pinned(self) -> Any:
        """Return the plain value, which the plan then requires."""
        if self.trace is active_trace.get():
            self.trace.guarded.add(self.index)
        return self.values[0]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.values[0])  # for isinstance(size, int)

    def __bool__(self) -> bool:
        return self.pinned() if type(self.values[0]) is bool else bool(self != 0)

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __floordiv__, __rfloordiv__ = _binary(operator.floordiv), _binary(operator.floordiv, True)
    __mod__, __rmod__ = _binary(operator.mod), _binary(operator.mod, True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, True)
    __lshift__, __rlshift__ = _binary(operator.lshift), _binary(operator.lshift, True)
    __rshift__, __rrshift__ = _binary(operator.rshift), _binary(operator.rshift, True)
    __and__, __rand__ = _binary(operator.and_), _binary(operator.and_, True)
    __or__, __ror__ = _binary(operator.or_), _binary(operator.or_, True)
    __xor__, __rxor__ = _binary(operator.xor), _binary(operator.xor, True)
    __eq__, __ne__ = _binary(operator.eq), _binary(operator.ne)
    __lt__, __le__, __gt__, __ge__ = map(_binary, (operator.lt, operator.le, operator.gt, operator.ge))
    __pos__, __abs__, __invert__ = map(_unary, (operator.pos, abs, operator.invert))
    __floor__, __ceil__, __trunc__ = map(_unary, (math.floor, math.ceil, math.trunc))
    bit_length, bit_count = map(_unary, (int.bit_length, int.bit_count))
    __index__, __int__, __float__, __format__ = map(_pinning, (operator.index, int, float, format))
    __hash__, __repr__ = _pinning(hash), _pinning(repr)

    def __neg__(self) -> Any:
        return self * -1

    def __round__(self, *digits: int) -> Any:
        return apply(round, self, *digits)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Any, Any]:
        return other // self, other % self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.pinned(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(each.pinned() if type(each) is Size else each for each in inputs), **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.values[0]), (self.pinned(),)


class Trace:
    """The formulas and guards of one plan.

    Each point gives a value to every variable. `seen` starts with the sizes being planned, and goes on with those of
    earlier plans. `room` has the sizes that memory is set aside for.
    """

    def __init__(self, seen: Sequence[Sequence[int]], room: Sequence[Sequence[int]] = ()) -> None:
        self.seen_count = len(seen)
        self.nodes: list[Size] = []
        self.guarded: set[int] = set()  # the nodes that must keep their values
        self.results: dict[tuple[Any, ...], Any] = {}  # of the operators, by their operands
        self.variables = [Size(self, None, (), values) for values in zip(*seen, *room, strict=True)]
        self._point_count = len(seen) + len(room)
        self._by_formula: dict[Hashable, Size] = {}
        self._exported: list[Size] = []

    @contextmanager
    def recording(self) -> Iterator[None]:
        token = active_trace.set(self if self.variables else None)
        try:
            yield
        finally:
            active_trace.reset(token)

    def node(self, function: Callable[..., Any], *operands: Any) -> Size:
        """Return the one Size of this formula."""
        key: Any = (function, *[each.index if type(each) is Size else (type(each), each) for each in operands])
        if (node := self._by_formula.get(key)) is None:
            columns = [each.values if type(each) is Size else (each,) * self._point_count for each in operands]
            now, *others = zip(*columns, strict=True)
            values = [function(*now)]
            for arguments in others:
                try:
                    values.append(function(*arguments))
                except Exception:  # another point need not be a shape that the model takes
                    values.append(values[0])
            node = self._by_formula[key] = Size(self, function, operands, tuple(values))
        return node

    def export(self, size: Size) -> int:
        """Have every run compute a size, which must fit 32 bits. Return its slot among the Actuals."""
        if size.slot is None:
            size.slot = len(self._exported)
            self._exported.append(size)
        return size.slot

    def compile(self) -> Evaluator:
        """End the trace, and return one Python function that checks the guards and computes the exported sizes."""
        needed = self.guarded.union(size.index for size in self._exported)
        for node in reversed(self.nodes):
            # A formula that can fail is a guard too.
            if node.index in needed or _can_fail(node):
                needed.add(node.index)
                needed.update(each.index for each in node.operands if type(each) is Size)
        namespace: dict[str, Any] = {}

        def spell(value: Any) -> str:
            if type(value) is Size:
                return f"v{value.index}"
            if type(value) in (int, bool):
                return str(value)
            namespace[name := f"c{len(namespace)}"] = value
            return name

        body = []
        for node in (self.nodes[index] for index in sorted(needed)):
            name, operands = spell(node), [spell(each) for each in node.operands]
            if node.function in INFIX:
                body.append(f"{name} = {f' {INFIX[node.function]} '.join(operands)}")
            elif node.function:
                body.append(f"{name} = {spell(node.function)}({', '.join(operands)})")
            if node.index in self.guarded:
                value = node.values[0]
                fails = name if value is False else f"not {name}" if value is True else f"{name} != {spell(value)}"
                body.append(f"if {fails}: return None")
        body.append(f"actuals = ({''.join(f'{spell(size)}, ' for size in self._exported)})")
        if self._exported:
            body.append(f"if max(actuals) >= {INT32_LIMIT} or min(actuals) < -{INT32_LIMIT}: return None")
        lines = [f"def evaluate({', '.join(map(spell, self.variables))}):", "  try:"]
        lines += [f"    {line}" for line in body] + ["  except Exception: return None", "  return actuals"]
        # The text holds only our own names, operators and ints. It is compiled apart, because Python dies of SIGINT
        # at exit if a KeyboardInterrupt has ever left the `exec` of a string.
        exec(compile("\n".join(lines), "<sizes>", "exec"), namespace)
        self.nodes, self.variables, self._by_formula, self._exported, self.results = [], [], {}, [], {}
        return namespace.pop("evaluate")


def _can_fail(node: Size) -> bool:
    if node.function in (operator.floordiv, operator.truediv, operator.mod):
        return type(node.operands[1]) is Size
    return node.function is not None and node.function not in INFIX and node.function not in (min, max)


def is_traced(value: Any) -> bool:
    return type(value) is Size and value.trace is active_trace.get()


def apply(function: Callable[..., Any], *operands: Any) -> Any:
    """Call a pure function, and record the call if an operand is traced."""
    trace = active_trace.get()
    operands = tuple([each.values[0] if type(each) is Size and each.trace is not trace else each for each in operands])
    if trace is None or Size not in map(type, operands):
        return function(*operands)
    if function is int and _is_int(operands[0]):
        return operands[0]
    if len(operands) == 2 and _is_int(operands[0]) and _is_int(operands[1]):
        return _simplified(trace, function, *operands)
    return trace.node(function, *operands)


def _is_int(value: Any) -> bool:
    return type(value.values[0] if type(value) is Size else value) is int


def _split(value: Any, function: Callable[..., Any], identity: int) -> tuple[Any, int]:
    """Return (x, c) for a value that is `function(x, c)`, with c a constant. x is None for a constant value."""
    if type(value) is int:
        return None, value
    if value.function is function and type(value.operands[1]) is int and _is_int(value.operands[0]):
        return value.operands
    return value, identity


def _simplified(trace: Trace, function: Callable[..., Any], a: Any, b: Any) -> Any:
    """Bring int formulas to a common form, so that the layers of a model share them."""
    if function is operator.rshift and type(b) is int and b >= 0:
        function, b = operator.floordiv, 1 << b
    elif function is operator.sub and type(b) is int:
        function, b = operator.add, -b
    if function is operator.add or function is operator.mul:
        identity = int(function is operator.mul)
        (x, first), (y, second) = _split(a, function, identity), _split(b, function, identity)
        constant = function(first, second)
        if identity and not constant:
            return 0
        if x is None or y is None:
            rest = y if x is None else x
        else:
            rest = trace.node(function, x, y) if x.index <= y.index else trace.node(function, y, x)
        return rest if constant == identity else trace.node(function, rest, constant)
    if (function is operator.floordiv or function is operator.mod) and type(b) is int and b:
        x, factor = _split(a, operator.mul, 1)
        if factor % b == 0:
            return 0 if function is operator.mod else x * (factor // b)
    if a is b:
        if function in COMPARISONS or function is operator.sub:
            return function(0, 0)
        if function is min or function is max:
            return a
    return trace.node(function, a, b)
