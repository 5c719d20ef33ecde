"""All that the commands print. Text from a model or a file name never acts as markup or as a control code."""

import codecs
import io
import json
import math
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

# str.isprintable refuses these spaces and joiners, which names in many languages need.
HARMLESS = frozenset("\u00a0\u200c\u200d\u202f\u3000")
ESTIMATE_SECONDS = 600  # the time left is estimated from this much of the past


def printable(text: object) -> str:
    """Spell out control codes, line breaks and undecodable bytes as Python escapes."""
    return "".join(each if each.isprintable() or each in HARMLESS else ascii(each)[1:-1] for each in str(text))


def escape_unencodable_output() -> None:
    """Let letters that the encoding of standard output lacks appear as escapes, as they do on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # ASCII is what a locale gives that nobody has set, as under cron. Whatever reads the output then takes UTF-8.
        is_unset = codecs.lookup(sys.stdout.encoding).name == "ascii" and not os.environ.get("PYTHONIOENCODING")
        sys.stdout.reconfigure(encoding="utf-8" if is_unset else None, errors="backslashreplace")


def say(text: object = "") -> None:
    """Print one line of a result."""
    click.echo(printable(text), file=sys.stdout)


def remark(text: object) -> None:
    """Print one line that is not part of the result."""
    click.echo(printable(text), file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a row a line, never wrapped, so that it can be searched. A heading that starts with > aligns right."""
    lines = [[heading.lstrip(">") for heading in headings], *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for heading, width, cell in zip(headings, widths, line, strict=True):
            gap = " " * (width - cell_len(cell))
            cells.append(gap + cell if heading.startswith(">") else cell + gap)
        click.secho("  ".join(cells).rstrip(), bold=line is lines[0], file=sys.stdout)


def print_json(report: Any) -> None:
    """Print strict JSON, in which an infinity or a NaN is null."""
    click.echo(json.dumps(_finite(report), indent=2, default=str), file=sys.stdout)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def progress_bar(counts: bool = True) -> Progress:
    """Return bars that show on a terminal only, and vanish when done. Without `counts`, they give a percentage."""
    console = Console(stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn() if counts else TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        speed_estimate_period=ESTIMATE_SECONDS,
        redirect_stdout=sys.stdout.isatty(),
        disable=not console.is_terminal,
    )


def describe_error(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines()) or type(error).__name__


def format_shape(shape: Sequence[int] | None) -> str:
    return "?" if shape is None else "x".join(map(str, shape))


def format_bytes(count: float) -> str:
    for unit, size in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} B"


def format_count(count: int) -> str:
    for unit, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return str(count)
