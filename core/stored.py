"""The pickle format of the public classes: a version, a public name and plain data.

Pickles name `new` and `call`, and no other part of the package. So these two never move, and everything else may.
"""

import importlib
from typing import Any

from .errors import FormatError

# Raise it whenever a class stores something else, and let that class's `_migrate` convert the older data.
FORMAT_VERSION = 1
UNVERSIONED = 0  # the first release stored its objects as they were

State = dict[str, Any]

_PACKAGE = __name__.partition(".")[0]
# Classes that are not public, but that a public object holds, with the module where each is today.
PRIVATE_KINDS = {
    "FunctionLayer": "core.function_layer",
    "FunctionCreator": "core.function_layer",
    "DispatchTime": "gpu.run.profile",
}


class Stored:
    """The base of what users may pickle. A subclass overrides `_store` and `_restore` unless its members are plain."""

    __slots__ = ()

    def _store(self) -> State:
        return dict(vars(self))

    def _restore(self, state: State) -> None:
        vars(self).update(state)

    def _migrate(self, state: Any, version: int) -> State:
        """Turn what an older version stored into what `_restore` takes."""
        return (state[0] or {}) | state[1] if isinstance(state, tuple) else state  # slots come as a second dict

    def __reduce__(self) -> tuple[Any, ...]:
        return new, (FORMAT_VERSION, kind_of(type(self))), self.__getstate__()

    def __getstate__(self) -> State:
        return {"format_version": FORMAT_VERSION, **self._store()}

    def __setstate__(self, state: Any) -> None:
        version = UNVERSIONED
        if isinstance(state, dict):
            state = dict(state)
            version = state.pop("format_version", UNVERSIONED)
        _require_known(version)
        self._restore(state if version == FORMAT_VERSION else self._migrate(state, version))


def kind_of(cls: type) -> str | type:
    """Return a user's class itself, and for one of ours the name of its nearest base that pickles may name."""
    if cls.__module__.partition(".")[0] != _PACKAGE:
        return cls
    names = {*importlib.import_module(_PACKAGE).__all__, *PRIVATE_KINDS}
    return next(base.__name__ for base in cls.__mro__ if base.__name__ in names)


def as_call(kind: str | type, *arguments: Any) -> tuple[Any, ...]:
    """Return the `__reduce__` of an object that a public class or function makes from these arguments."""
    return call, (FORMAT_VERSION, kind, *arguments)


def new(version: int, kind: str | type) -> Any:
    cls = find_kind(version, kind)
    return cls.__new__(cls)


def call(version: int, kind: str | type, *arguments: Any) -> Any:
    return find_kind(version, kind)(*arguments)


def find_kind(version: int, kind: str | type) -> Any:
    _require_known(version)
    if not isinstance(kind, str):
        return kind
    found: Any = importlib.import_module(f"{_PACKAGE}.{PRIVATE_KINDS[kind]}" if kind in PRIVATE_KINDS else _PACKAGE)
    for name in kind.split("."):
        found = getattr(found, name)
    return found


def _require_known(version: int) -> None:
    if version > FORMAT_VERSION:
        raise FormatError(
            f"this pickle is from a newer vkncnn: its format is version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade vkncnn, or load the model from its .param and .bin"
        )
