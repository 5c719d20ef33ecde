"""What the modules of options build on."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

from ...core import limits
from ...core.tensor.layout import MAX_RANK
from ...core.tensor.spec import Shape

Command = Callable[..., Any]


class Parsed(click.ParamType):
    """A value that a function reads, or refuses with ValueError."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self._parse, self._example = name, parse, example

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except (ValueError, ArithmeticError):
            self.fail(f"{value!r} is not like {self._example}", param, ctx)


def require(condition: object) -> None:
    if not condition:
        raise ValueError


def parse_sizes(text: str) -> Shape:
    sizes = tuple(int(size) for size in text.lower().replace(",", "x").split("x"))
    require(min(sizes) > 0 and len(sizes) <= MAX_RANK)
    if math.prod(sizes) > limits.BLOB_ELEMENTS:
        raise click.BadParameter(f"{text} is more than the {limits.BLOB_ELEMENTS:,} values that a blob may have")
    return sizes


def stacked(command: Command, *options: Callable[[Command], Command]) -> Command:
    return functools.reduce(lambda inner, option: option(inner), reversed(options), command)
