"""One layer's parameters, by id."""

import struct
from enum import IntEnum
from typing import Any

import numpy as np

from ..arguments import also_named, checked_methods
from ..errors import ParamError, UsageError
from ..stored import State, Stored
from ..tensor.mat import Mat
from .params import Kind

PARAM_COUNT = 32
# As float bits, integers below this are denormals, which no converter means.
SMALLEST_FLOAT_BITS = 1 << 23
INFINITY_BITS = 0x7F800000


class Word(int):
    """Four bytes of a binary param file, which does not say whether they are an int or a float."""


Number = int | float
Value = Number | str | tuple[Number, ...]


class ValueType(IntEnum):
    """What `ParamDict.type` returns, in ncnn's numbering."""

    UNSET = 0
    WORD = 1
    INT = 2
    FLOAT = 3
    WORDS = 4
    INTS = 5
    FLOATS = 6
    STRING = 7


@checked_methods
class ParamDict(Stored):
    """Up to 32 ints, floats, strings and arrays."""

    def __init__(self) -> None:
        self._values: dict[int, Value] = {}

    def __copy__(self) -> "ParamDict":
        twin = ParamDict()
        twin._values = dict(self._values)
        return twin

    def _store(self) -> State:
        return {"values": {id: _stored_value(value) for id, value in self._values.items()}}

    def _migrate(self, state: Any, version: int) -> State:
        return {"values": state["_values"]}

    def _restore(self, state: State) -> None:
        self._values = {id: _restored_value(value) for id, value in state["values"].items()}

    def has(self, id: int) -> bool:
        return id in self._values

    def clear(self) -> None:
        self._values.clear()

    def type(self, id: int) -> int:
        value = self._values.get(id)
        if value is None:
            return ValueType.UNSET
        if isinstance(value, str):
            return ValueType.STRING
        if not isinstance(value, tuple):
            return {Word: ValueType.WORD, int: ValueType.INT, float: ValueType.FLOAT}[type(value)]
        if any(isinstance(item, Word) for item in value):
            return ValueType.WORDS
        return ValueType.FLOATS if any(isinstance(item, float) for item in value) else ValueType.INTS

    @also_named(i="value", f="value", v="value")
    def set(self, id: int, value: Any) -> None:
        """Store an int, a float, a string, a sequence of numbers or a Mat."""
        if not 0 <= id < PARAM_COUNT:
            raise UsageError(f"a parameter's id must be from 0 to {PARAM_COUNT - 1}, not {id}")
        if isinstance(value, Mat):
            value = value.numpy().ravel()
            if value.dtype == np.float32:  # ncnn's programs keep ints in such Mats too
                value = list(map(Word, value.view(np.int32).tolist()))
        if isinstance(value, np.ndarray | np.generic):
            value = value.ravel().tolist() if value.ndim else value.item()
        if isinstance(value, list | tuple):
            self._values[id] = tuple(map(_plain_number, value))
        else:
            self._values[id] = value if isinstance(value, str) else _plain_number(value)

    @also_named(**{"def": "default"})
    def get(self, id: int, default: Any) -> Any:
        """Return the value as the type of `default`, or `default` if the id is not set."""
        if id not in self._values:
            return default
        if isinstance(default, Mat | list | tuple):
            value = self._values[id]
            items = value if isinstance(value, tuple) else (value,)
            if self.type(id) in (ValueType.WORD, ValueType.WORDS):
                array = np.array(items, np.int32).view(np.float32)
            elif self.type(id) in (ValueType.INT, ValueType.INTS):
                array = np.array(self.read(id, "ints", ()), np.int32)
            else:
                array = np.array(self.read(id, "floats", ()), np.float32)
            return Mat(array) if isinstance(default, Mat) else array.tolist()
        if isinstance(default, str):
            return self.read(id, "string", default)
        return self.read(id, "float" if isinstance(default, float | np.floating) else "int", default)

    def read(self, id: int, kind: Kind, default: Any) -> Any:
        """Return the value as `kind`, or `default` if the id is not set. Raise ParamError if it is of another kind."""
        value = self._values.get(id)
        if value is None:
            return default
        if kind == "string":
            if isinstance(value, str):
                return value
            raise ParamError(f'id {id} must be a string, but is {_spell(value)}; put it in "quotes" if it is one')
        convert = _as_int if kind in ("int", "ints") else _as_float
        if kind in ("ints", "floats"):
            items = value if isinstance(value, tuple) else (value,)
            if kind == "floats" and all(map(_may_be_float_bits, items)):
                items = tuple(map(Word, items))
            return tuple(convert(id, item) for item in items)
        if isinstance(value, tuple):
            hint = "; write a decimal point, not a comma" if len(value) == 2 and kind == "float" else ""
            raise ParamError(f"id {id} must be one {kind}, but is the array {_spell(value)}{hint}")
        return convert(id, value)


def _stored_value(value: Value) -> Any:
    """Store a Word as its four bytes, and all else as it is."""
    if isinstance(value, tuple):
        return tuple(map(_stored_value, value))
    return struct.pack("<i", value) if isinstance(value, Word) else value


def _restored_value(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_restored_value, value))
    return Word(*struct.unpack("<i", value)) if isinstance(value, bytes) else value


def _plain_number(value: Any) -> Number:
    if isinstance(value, Word):
        return value
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return float(value)
    raise UsageError(f"value must be a number, a string, a sequence of numbers or a Mat, not {value!r}")


def _spell(value: Value) -> str:
    if isinstance(value, tuple):
        return ",".join(map(str, value[:8])) + (",..." if len(value) > 8 else "")
    return repr(value)


def _may_be_float_bits(value: Number | str) -> bool:
    """ncnn's optimizer writes some float arrays as the integers that have the same bits."""
    return isinstance(value, int) and (value == 0 or SMALLEST_FLOAT_BITS <= abs(value) < INFINITY_BITS)


def _as_int(id: int, value: Number | str) -> int:
    if isinstance(value, int) or (isinstance(value, float) and value == 0):
        return int(value)
    raise ParamError(f"id {id} must be an integer, but is {value!r}")


def _as_float(id: int, value: Number | str) -> float:
    if isinstance(value, str):
        if value.lower() in ("inf", "nan"):
            return float(value)
        raise ParamError(f"id {id} must be a number, but is {value!r}")
    if isinstance(value, Word):
        return struct.unpack("<f", struct.pack("<I", value & 0xFFFFFFFF))[0]
    try:
        return struct.unpack("<f", struct.pack("<f", value))[0]
    except OverflowError:
        return float("inf") if value > 0 else float("-inf")
