"""The options that the commands share, so that each has one name and one meaning."""

import difflib
import functools
import math
from collections.abc import Callable
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from ...core import limits
from ...core.errors import UsageError
from ...core.option import Option
from ...core.tensor.layout import MAX_RANK
from ...core.tensor.spec import Shape
from ...loading import find_param
from ..shared.inputs import CHANNEL_ORDERS, Conversion
from ..shared.pictures import WHITE
from ..shared.recipe import PRECISIONS, Recipe

Command = Callable[..., Any]
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
PATH = click.Path(path_type=Path)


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


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _sizes(text: str) -> Shape:
    sizes = tuple(int(size) for size in text.lower().replace(",", "x").split("x"))
    _require(min(sizes) > 0 and len(sizes) <= MAX_RANK)
    if math.prod(sizes) > limits.BLOB_ELEMENTS:
        raise click.BadParameter(f"{text} is more than the {limits.BLOB_ELEMENTS:,} values that a blob may have")
    return sizes


def _height_and_width(text: str) -> Shape:
    sizes = _sizes(text)
    _require(len(sizes) <= 2)
    return _sizes(f"{sizes[-1]}x{sizes[0]}")


def _named_shape(text: str) -> tuple[str, Shape]:
    name, _, sizes = text.rpartition("=")
    return name, _sizes(sizes)


def _file(path: Path) -> Path:
    FILE.convert(str(path), None, None)
    return path


def _named_file(text: str) -> tuple[str, Path]:
    name, path = text.split("=", 1)
    return name, _file(Path(path))


def _numbers(text: str) -> tuple[float, ...]:
    parts = (number.partition("/") for number in text.split(","))
    return tuple(float(Fraction(top) / Fraction(bottom or 1)) for top, _, bottom in parts)


def _factors(text: str) -> tuple[float, ...]:
    _require(all(_numbers(text)))
    return _numbers(text)


def _range(text: str) -> tuple[float, float]:
    low, high = _numbers(text)
    _require(low != high)
    return low, high


def _device(text: str) -> str | int:
    _require(text in ("auto", "vulkan", "cpu") or text.isdecimal())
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
    _require(int(mask, 0) >= 0)
    return layer, int(mask, 0)


def _model(text: str) -> Path:
    try:
        return _file(find_param(Path(text)))
    except UsageError as error:
        raise click.BadParameter(str(error)) from None


MODEL = Parsed("MODEL", _model, "model.param, or a folder that holds one")
RANGE = Parsed("LOW,HIGH", _range, "0,1")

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


def runs_option(default: int) -> Callable[[Command], Command]:
    return click.option(
        "--runs", type=click.IntRange(1), default=default, show_default=True, metavar="N", help="Timed runs."
    )


def _stacked(command: Command, *options: Callable[[Command], Command]) -> Command:
    return functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def recipe_options(device: str) -> Callable[[Command], Command]:
    """Add the options that say how to load a model. The command gets `recipe`, which makes a Recipe of a path."""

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

        return _stacked(
            gather,
            click.option("-w", "--weights", type=FILE, help="The weight file.  [default: the .bin beside MODEL]"),
            device_option(device),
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


def picture_options(command: Command) -> Command:
    """Add the options that say how a picture becomes numbers. The command gets them as `conversion`."""

    @functools.wraps(command)
    def gather(resize: Any, mean: Any, norm: Any, channels: str | None, **others: Any) -> Any:
        conversion = Conversion(resize, mean or (0.0,), norm or (1.0 if mean else 1 / WHITE,), channels)
        return command(conversion=conversion, **others)

    return _stacked(
        gather,
        click.option(
            "--resize",
            type=Parsed("WxH", _height_and_width, "640x480 or 224"),
            help="Resize pictures first.  [default: as the model states, but for upscalers and the like]",
        ),
        click.option(
            "--mean",
            type=Parsed("M[,M,M]", _numbers, "104,117,123"),
            help="Subtract this from pixels of 0 to 255, in the model's channel order.",
        ),
        click.option(
            "--norm",
            type=Parsed("N[,N,N]", _factors, "1/255 or 0.017,0.018,0.017"),
            help="Then multiply by this.  [default: 1/255, or 1 with --mean]",
        ),
        click.option(
            "--channels",
            type=click.Choice(list(CHANNEL_ORDERS), case_sensitive=False),
            help="The model's channel order.  [default: rgb, grey or rgba, as it takes]",
        ),
    )
