"""The `vkncnn` command."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from ... import __version__
from ...core.errors import Error
from ..shared.console import describe_error, escape_unencodable_output, remark
from .commands.bench import bench
from .commands.compare import compare
from .commands.inspect import inspect
from .commands.probe import probe
from .commands.run import run
from .commands.tune import tune
from .interrupts import Interrupts

MISTAKE = 2  # 1 is for a command that ran, and found a mismatch or a bad file
INTERRUPTED = 130


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        remark(self.format(record))


@click.group(
    commands=[run, inspect, compare, probe, bench, tune],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(__version__, message="vkncnn %(version)s")
@click.option("-v", "--verbose", count=True, help="Show the library's log. Twice for more.")
@click.pass_context
def vkncnn(context: click.Context, verbose: int) -> None:
    """Run ncnn models on any Vulkan GPU, or on numpy.

    \b
    Example:
      vkncnn run upscaler.param photo.png -o large.png
    """
    logger, handler = logging.getLogger("vkncnn"), _Remarks()
    logger.setLevel({0: logging.NOTSET, 1: logging.INFO}.get(verbose, logging.DEBUG))
    logger.addHandler(handler)
    context.call_on_close(lambda: logger.removeHandler(handler))


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. A warning or a mistake gets one line on standard error."""
    escape_unencodable_output()
    interrupts, status = Interrupts(), INTERRUPTED
    try:
        with interrupts:
            status = _run(arguments, interrupts)
    except (KeyboardInterrupt, click.Abort):
        pass
    except Exception:
        # A library may turn the KeyboardInterrupt into an error of its own.
        if not interrupts.status:
            raise
    sys.exit(interrupts.status or status)


def _run(arguments: Sequence[str] | None, interrupts: Interrupts) -> int:
    shown: set[str] = set()

    def show_warning(message: Warning | str, *where: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            remark(f"Warning: {' '.join(str(message).splitlines())}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            return vkncnn.main(arguments, "vkncnn", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        remark(f"Error: {' '.join(error.format_message().split())}")
    except (Error, OSError, MemoryError) as error:
        if not interrupts.status:
            remark(f"Error: {describe_error(error)}")
    return MISTAKE
