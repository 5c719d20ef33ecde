"""The options that the commands share, so that each has one name and one meaning."""

import difflib
import functools
import math
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ...core.errors import UsageError
from ...core.option import Option
from ...core.tensor.spec import Shape
from ...loading import find_param
from ..shared.recipe import PRECISIONS, Recipe
from .parsing import Command, Parsed, parse_sizes, require, stacked
from .picture_options import picture_options as picture_options

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
SOURCE = click.Path(exists=True, allow_dash=True, path_type=Path)
PATH = click.Path(path_type=Path)


def _named_shape(text: str) -> tuple[str, Shape]:
    name, _, sizes = text.rpartition("=")
    return name, parse_sizes(sizes)


def _file(path: Path) -> Path:
    FILE.convert(str(path), None, None)
    return path


def _named_file(text: str) -> tuple[str, Path]:
    name, path = text.split("=", 1)
    return name, _file(Path(path))


def _source_or_named_file(text: str) -> Path | tuple[str, Path]:
    """A file's own name may hold an equals sign."""
    if "=" in text and (os.path.isfile(text.partition("=")[2]) or not os.path.exists(text)):
        return _named_file(text)
    SOURCE.convert(text, None, None)
    return Path(text)


def _scale(text: str) -> float:
    scale = float(text.lower().strip("x"))
    require(0 < scale < math.inf)
    return scale


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except LookupError:
        raise ValueError from None
    return text


def _devices(text: str) -> tuple[str | int, ...]:
    # The ncnn upscalers call the CPU -1.
    return tuple(_device("cpu" if name == "-1" else name) for name in map(str.strip, text.split(",")))


def _device(text: str) -> str | int:
    require(text in ("auto", "vulkan", "cpu") or text.isdecimal())
    return int(text) if text.isdecimal() else text


def _setting(text: str) -> tuple[str, bool | int]:
    name, value = text.split("=")
    defaults = {name: default for name, default in asdict(Option()).items() if isinstance(default, int)}
    if name == "use_vulkan_compute":
        raise click.BadParameter("--device sets use_vulkan_compute")
    if name not in defaults:
        close = difflib.get_close_matches(name, defaults, n=1)
        raise click.BadParameter(f"there is no option {name}" + (f"; did you mean {close[0]}?" if close else ""))
    return name, click.BOOL.convert(value, None, None) if isinstance(defaults[name], bool) else int(value)


def _featmask(text: str) -> tuple[str, int]:
    layer, mask = text.rsplit("=", 1)
    require(int(mask, 0) >= 0)
    return layer, int(mask, 0)


def _model(text: str) -> Path:
    try:
        return _file(find_param(Path(text)))
    except UsageError as error:
        raise click.BadParameter(str(error)) from None


MODEL = Parsed("MODEL", _model, "model.param, or a folder that holds one")
SOURCE_OR_NAMED_FILE = Parsed("[NAME=]FILE", _source_or_named_file, "photo.png or mask=mask.png")
SCALE = Parsed("X", _scale, "2 or 1.5")
ENCODING = Parsed("NAME", _encoding, "cp1252 or shift_jis")
DEVICES = Parsed("auto|vulkan|cpu|N[,N]", _devices, "auto, vulkan, cpu, a device's number or 0,1")

model_argument = click.argument("model", type=MODEL)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
extract_option = click.option(
    "-e", "--extract", multiple=True, metavar="NAME", help="A blob to compute, in place of the model's outputs."
)
shape_option = click.option(
    "-s",
    "--shape",
    "shapes",
    multiple=True,
    type=Parsed("[NAME=]CxHxW", _named_shape, "3x224x224 or data=3x224x224"),
    help="An input's shape, outermost axis first.  [default: as the model states]",
)
input_option = click.option(
    "-i",
    "--input",
    "named_files",
    multiple=True,
    type=Parsed("NAME=FILE", _named_file, "mask=mask.png"),
    help="A picture or an array for a named blob.",
)


def device_option(default: str) -> Callable[[Command], Command]:
    return click.option(
        "-d",
        "--device",
        type=Parsed("auto|vulkan|cpu|N", _device, "auto, vulkan, cpu or a device's number"),
        default=default,
        show_default=True,
        help="auto takes a hardware GPU, or else numpy. vulkan takes any device. N is from `vkncnn probe`.",
    )


class _DevicesOption(click.Option):
    """Its line in the help reads as in every other command. `-g` is for the habits of the ncnn upscalers."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        record = super().get_help_record(ctx)
        return record and (record[0].replace("-g, ", ""), record[1])


def _devices_option(default: str) -> Callable[[Command], Command]:
    return click.option(
        "-d",
        "--device",
        "-g",
        cls=_DevicesOption,
        type=DEVICES,
        default=default,
        show_default=True,
        help="auto takes a hardware GPU, or else numpy. vulkan takes any device. N is from `vkncnn probe`. "
        "Several devices share the files and frames. Also spelled -g.",
    )


def runs_option(default: int) -> Callable[[Command], Command]:
    return click.option(
        "--runs", type=click.IntRange(1), default=default, show_default=True, metavar="N", help="Timed runs."
    )


def recipe_options(device: str, several_devices: bool = False) -> Callable[[Command], Command]:
    """Add the options that say how to load a model. The command gets `recipe`, which makes a Recipe of a path.

    With `several_devices`, the Recipe's device is a tuple.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(
            weights: Path | None, device: str | int, precision: str, settings: Any, featmasks: Any, **others: Any
        ) -> Any:
            options = PRECISIONS[precision] | dict(settings)
            recipe = functools.partial(
                Recipe, weights=weights, device=device, options=options, featmasks=dict(featmasks)
            )
            return command(recipe=recipe, **others)

        return stacked(
            gather,
            click.option("-w", "--weights", type=FILE, help="The weight file.  [default: the .bin beside MODEL]"),
            _devices_option(device) if several_devices else device_option(device),
            click.option(
                "-p",
                "--precision",
                type=click.Choice(list(PRECISIONS)),
                default="fp32",
                show_default=True,
                help="How Vulkan keeps blobs. numpy always works in fp32.",
            ),
            click.option(
                "-O",
                "--option",
                "settings",
                multiple=True,
                type=Parsed("NAME=VALUE", _setting, "use_image_storage=on"),
                help="Set a field of Option, as in use_image_storage=on.",
            ),
            click.option(
                "--featmask",
                "featmasks",
                multiple=True,
                type=Parsed("LAYER=MASK", _featmask, "conv1=16"),
                help="Turn features off for one layer.",
            ),
        )

    return decorate
