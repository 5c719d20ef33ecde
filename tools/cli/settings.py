"""Preprocessing that is stored beside a model, as lines of `option = value`."""

import difflib
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from ...core.errors import FormatError
from ..shared.text_files import read_lines
from ..shared.whole_files import whole_file

HEADING = "# How `vkncnn run` and `vkncnn compare` prepare pictures for this model."
NOT_A_SETTING = re.compile(r"([#;].*|\[.*\].*)?")  # blank, a comment, or a section's heading
SETTING = re.compile(r"-{0,2}([\w-]+)\s*[=:\s]\s*(.*?)(?:\s+[#;].*)?")


def settings_path(model: Path) -> Path:
    return model.with_name(re.sub(r"\.param(\.bin)?$", "", model.name) + ".vkncnn.ini")


def read_settings(path: Path, names: Collection[str]) -> dict[str, str]:
    settings: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, read_lines(path) if path.is_file() else []), 1):
        if NOT_A_SETTING.fullmatch(line):
            continue
        if not (match := SETTING.fullmatch(line)):
            raise FormatError(f"{path}, line {number}: {line!r} is not like `mean = 104,117,123`")
        name, value = match[1].lower().replace("_", "-"), match[2].strip("\"'\u201c\u201d\u2018\u2019")
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(names)}"
            raise FormatError(f"{path}, line {number}: there is no setting {name}; {hint}")
        if settings.setdefault(name, value) != value:
            raise FormatError(f"{path}, line {number}: {name} already has another value")
    return settings


def write_settings(path: Path, settings: Mapping[str, str]) -> None:
    """Make the file hold these settings. Its comments stay."""
    lines = read_lines(path) if path.is_file() else [HEADING]
    comments = [line for line in lines if NOT_A_SETTING.fullmatch(line.strip())]
    with whole_file(path) as file:
        file.write("\n".join([*comments, *(f"{name} = {value}" for name, value in settings.items()), ""]).encode())
