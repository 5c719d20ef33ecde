"""The edge of the public API: ncnn's keyword names, and errors that name a wrong argument.

Arguments are examined only after a call has failed. So a call that works pays nothing, and is never refused.
"""

import collections.abc
import functools
import inspect
import numbers
import os
import re
import reprlib
import types
import typing
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, TypeVar

import numpy as np

from .errors import Error, UsageError, misuse

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

CHECKED_SPECIAL_METHODS = ("__init__", "__call__", "__getitem__", "__setitem__")
_NUMBERS: dict[Any, tuple[Any, str]] = {
    int: (numbers.Integral, "an integer"),
    float: (numbers.Real, "a number"),
    bool: ((numbers.Integral, np.bool_), "True or False"),
}
_NAMES = {
    str: "a string",
    bytes: "bytes",
    type(None): "None",
    os.PathLike: "a path",
    collections.abc.Callable: "a function",
    collections.abc.Mapping: "a dict",
    collections.abc.Sequence: "a list",
    collections.abc.Iterable: "a list",
}
LARGEST_INTEGER = 2**63 - 1


def checked(function: Function, **aliases: str) -> Function:
    """Turn the failure of a call with a wrong argument into a UsageError. The annotations say what is right."""
    if hasattr(function, "aliases"):
        return function

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if aliases and named:
            named = _renamed(named, aliases)
        try:
            return function(*args, **named)
        except Exception as error:
            if isinstance(error, Error) and not isinstance(error, UsageError):
                raise
            if (message := _find_misuse(function, args, named, error)) is None:
                raise
            raise misuse(message, type(error)) from None

    call.aliases = aliases  # type: ignore[attr-defined]
    return typing.cast(Function, call)


def also_named(**aliases: str) -> Callable[[Function], Function]:
    """`checked`, for a function whose arguments have other names in ncnn: `also_named(theirs="ours")`."""
    return lambda function: checked(function, **aliases)


def checked_methods(cls: Class) -> Class:
    """Apply `checked` to the public methods that a class itself defines."""
    for name, member in list(vars(cls).items()):
        if not name.startswith("_") or name in CHECKED_SPECIAL_METHODS:
            if isinstance(member, staticmethod):
                setattr(cls, name, staticmethod(checked(member.__func__)))
            elif isinstance(member, types.FunctionType):
                setattr(cls, name, checked(member))
    return cls


def require(name: str, value: Any, kind: Any, like: type[Exception] = TypeError) -> None:
    """Refuse a value at once, where keeping it would fail later or give a wrong result. `kind` is an annotation."""
    if not fits(value, kind):
        raise misuse(f"{name} must be {_spell(kind)}, not {show(value)}", like)


def as_integer(name: str, value: Any) -> int:
    """Take what ncnn takes for an int: numpy's numbers too, whose fractions it drops."""
    if (
        isinstance(value, np.generic | np.ndarray)
        and value.size == 1
        and value.dtype.kind in "biuf"
        and np.isfinite(value)
    ):
        return int(value.item())
    if not isinstance(value, int):
        require(name, value, int)
    return int(value)


def show(value: Any) -> str:
    """Spell a user's value for a message, briefly."""
    if isinstance(value, str | bytes | numbers.Number | list | tuple | dict | None):
        return reprlib.repr(value)
    return _with_article(type(value).__name__)


def fits(value: Any, kind: Any) -> bool:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return any(fits(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str | int) and value in parts
    if origin is Annotated:  # its second part tests the value, and its third names the kind
        return bool(parts[1](value))
    if kind in _NUMBERS:
        return isinstance(value, _NUMBERS[kind][0]) and (kind is not int or abs(int(value)) <= LARGEST_INTEGER)
    if origin in (collections.abc.Sequence, collections.abc.Iterable):
        if isinstance(value, list | tuple | np.ndarray | str | bytes | dict):
            return (
                not isinstance(value, str | bytes | dict)
                and np.iterable(value)
                and all(fits(x, parts[0]) for x in value)
            )
        return isinstance(value, collections.abc.Iterable)
    if origin is collections.abc.Mapping:
        return isinstance(value, origin) and all(fits(k, parts[0]) and fits(v, parts[1]) for k, v in value.items())
    cls = origin or kind
    return cls is Any or not isinstance(cls, type) or getattr(cls, "_is_protocol", False) or isinstance(value, cls)


def _spell(kind: Any) -> str:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(map(_spell, parts)))
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is Annotated:
        return parts[2]
    if kind in _NUMBERS:
        return _NUMBERS[kind][1]
    name = _NAMES.get(origin or kind) or _with_article((origin or kind).__name__)
    is_collection = origin in (collections.abc.Sequence, collections.abc.Iterable, collections.abc.Mapping)
    return f"{name} in which each is {_spell(parts[-1])}" if is_collection and parts[-1] is not Any else name


def _with_article(noun: str) -> str:
    return f"{'an' if noun[:1].lower() in 'aeio' else 'a'} {noun}"


def _renamed(named: dict[str, Any], aliases: dict[str, str]) -> dict[str, Any]:
    renamed = {aliases.get(name, name): value for name, value in named.items()}
    if len(renamed) < len(named):
        raise misuse(f"two of the arguments {', '.join(named)} are names for the same one", TypeError)
    return renamed


def _find_misuse(
    function: Callable[..., Any], args: tuple[Any, ...], named: dict[str, Any], error: Exception
) -> str | None:
    """Return what is wrong with the arguments, or None if nothing is, or if the error already says so."""
    title = re.sub(r"\._\w+$", "", function.__qualname__)
    signature = inspect.signature(function)
    try:
        bound = signature.bind(*args, **named)
    except TypeError as mismatch:
        takes = ", ".join(name for name in signature.parameters if name != "self") or "no arguments"
        return f"{title}: {mismatch}; it takes {takes}"
    for name, value, kind in _annotated(function, bound):
        if not fits(value, kind):
            if isinstance(error, UsageError):
                return None if f"{name} must be" in str(error) else f"{title}, argument {name}: {error}"
            return f"{title}: {name} must be {_spell(kind)}, not {show(value)}"
    if isinstance(error, UsageError):
        for name, value, _ in _annotated(function, bound):
            if isinstance(value, int) and value < 0 and str(value) in str(error) and f"{name} must" not in str(error):
                return f"{title}, argument {name}: {error}"
    return None


def _annotated(function: Callable[..., Any], bound: inspect.BoundArguments) -> Iterator[tuple[str, Any, Any]]:
    for name, given in bound.arguments.items():
        parameter = bound.signature.parameters[name]
        kind = parameter.annotation
        if isinstance(kind, str):
            kind = inspect.unwrap(function).__globals__.get(kind, Any)
        if kind is parameter.empty:
            continue
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from ((key, value, kind) for key, value in given.items())
        else:
            yield from (
                (name, each, kind) for each in (given if parameter.kind is parameter.VAR_POSITIONAL else [given])
            )
