"""Declare a layer's parameters once, by name, id and default.

class Clip(Operator):
    low = param(0, -1.0)
    high = param(1, like="low", default=0.0)
"""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

Kind = Literal["int", "float", "string", "ints", "floats"]
Scalar = TypeVar("Scalar", int, float, str)
SCALAR_KINDS: dict[type, Kind] = {int: "int", float: "float", str: "string"}


@dataclass(frozen=True)
class Param:
    id: int
    kind: Kind
    default: Any
    like: str | None = None  # an earlier parameter whose value is the default
    low: int | None = None
    high: int | None = None


def param(
    id: int, default: Scalar, *, like: str | None = None, low: int | None = None, high: int | None = None
) -> Scalar:
    """Declare an int, a float or a string, after the type of `default`. `low` and `high` are inclusive bounds."""
    return cast(Scalar, Param(id, SCALAR_KINDS[type(default)], default, like, low, high))


def ints(id: int) -> tuple[int, ...]:
    """Declare an array of ints, empty by default."""
    return cast(tuple[int, ...], Param(id, "ints", ()))


def floats(id: int) -> tuple[float, ...]:
    """Declare an array of floats, empty by default."""
    return cast(tuple[float, ...], Param(id, "floats", ()))
