"""The options that say how a picture becomes numbers and back. Those not typed may be stored beside the model."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import click

from ...core.errors import FormatError
from ...core.tensor.conversion import CHANNEL_ORDERS
from ..shared.console import remark
from ..shared.preprocessing import Numbers, Preprocessing, mean_and_norm
from .parsing import Command, Parsed, parse_sizes, require, stacked
from .settings import read_settings, settings_path, write_settings


def _width_and_height(text: str) -> tuple[int, int]:
    sizes = parse_sizes(text.replace("\u00d7", "x"))
    require(len(sizes) <= 2)
    width, height = parse_sizes(f"{sizes[0]}x{sizes[-1]}")
    return width, height


def _numbers(text: str) -> Numbers:
    """Read numbers and fractions, also as they are copied from Python: [0.485, 0.456, 0.406]."""
    parts = (number.partition("/") for number in text.replace("\u2212", "-").strip("[]() ").split(","))
    return tuple(float(Fraction(top) / Fraction(bottom or 1)) for top, _, bottom in parts)


def _one_a_channel(allowed: Callable[[float], bool]) -> Callable[[str], Numbers]:
    def parse(text: str) -> Numbers:
        numbers = _numbers(text)
        require(all(map(allowed, numbers)))
        if len(numbers) not in (1, 3, 4):
            raise click.BadParameter(f"{text} is {len(numbers)} values, and not 1, 3 or 4; decimals take a point")
        return numbers

    return parse


def _range(text: str) -> tuple[float, float]:
    low, high = _numbers(text)
    require(low != high)
    return low, high


def _channels(text: str) -> str:
    name = text.lower().replace("gray", "grey")
    require(name in CHANNEL_ORDERS)
    return name


# For each option: its type and its help.
OPTIONS = {
    "resize": (
        Parsed("WxH", _width_and_height, "640x480 or 224"),
        "Resize pictures first.  [default: as the model states, but for upscalers and the like]",
    ),
    "channels": (
        Parsed("|".join(CHANNEL_ORDERS), _channels, ", ".join(CHANNEL_ORDERS)),
        "The model's channel order.  [default: rgb, grey or rgba, as it takes]",
    ),
    "mean": (
        Parsed("M[,M,M]", _one_a_channel(lambda _: True), "127.5 or 104,117,123"),
        "Subtract this from pixels of 0 to 255, in the model's channel order.",
    ),
    "norm": (
        Parsed("N[,N,N]", _one_a_channel(bool), "1/255 or 0.017,0.018,0.017"),
        "Then multiply by this.  [default: 1/255, or 1 with --mean]",
    ),
    "std": (
        Parsed("S[,S,S]", _one_a_channel(lambda value: value > 0), "0.5 or 0.229,0.224,0.225"),
        "Or divide by this. With numbers up to 1, as torchvision has them, pixels go from 0 to 1.",
    ),
    "output-range": (
        Parsed("LOW,HIGH", _range, "0,1"),
        "The output's values of black and white.  [default: as in the input]",
    ),
}


def _parsed(name: str, text: str, origin: str) -> Any:
    try:
        return OPTIONS[name][0].convert(text, None, None)
    except click.BadParameter as error:
        raise FormatError(f"{origin}{name}: {error.message}") from None


def _adding(command: Command, with_output: bool) -> Command:
    names = [name for name in OPTIONS if with_output or name != "output-range"]

    @functools.wraps(command)
    def gather(save_settings: bool = False, **others: Any) -> Any:
        path = settings_path(others["model"])
        typed = {name: text for name in names if (text := others.pop(name.replace("-", "_"))) is not None}
        stored = read_settings(path, OPTIONS)
        if typed.keys() & {"norm", "std"}:
            stored = {name: text for name, text in stored.items() if name not in ("norm", "std")}
        texts = stored | typed
        values = {name: _parsed(name, text, "--" if name in typed else f"{path}: ") for name, text in texts.items()}
        mean, norm = mean_and_norm(values.get("mean"), values.get("std"), values.get("norm"))
        if save_settings:
            write_settings(path, texts)
            remark(f"Stored in {path}: {', '.join(texts) or 'nothing'}")
            if not others["sources"] and not others["inputs"]:
                return 0
        if with_output:
            others["output_range"] = values.get("output-range")
        return command(conversion=Preprocessing(values.get("resize"), values.get("channels"), mean, norm), **others)

    options = [click.option(f"--{name}", metavar=OPTIONS[name][0].name, help=OPTIONS[name][1]) for name in names]
    if with_output:
        options.append(click.option("--save-settings", is_flag=True, help="Store the six options above beside MODEL."))
    return stacked(gather, *options)


def picture_options(command: Command) -> Command:
    """The command gets a Preprocessing as `conversion`."""
    return _adding(command, with_output=False)


def picture_and_output_options(command: Command) -> Command:
    """The command gets `output_range` too, and can store all these options."""
    return _adding(command, with_output=True)
