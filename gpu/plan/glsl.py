"""A kernel's whole text, with its includes pasted in. Not every compiler can read files, so none is asked to."""

import re
from functools import cache
from pathlib import Path

SHADER_FOLDER = Path(__file__).resolve().parents[2] / "shaders"
OWN_LINES = "<kernel>"  # what a compiler's messages call the lines that come from no file

_DIRECTIVE = re.compile(r'[ \t]*#[ \t]*(?:include[ \t]*"(?P<file>[^"]+)"|(?P<branch>if|elif|else|endif))')


def whole_text(source: str) -> str:
    """Return GLSL that compiles alone, and whose errors name the file and the line that they come from."""
    version, _, rest = source.partition("\n")
    named_lines = "#extension GL_GOOGLE_cpp_style_line_directive : require"
    return f"{version}\n{named_lines}\n{_pasted(rest, OWN_LINES, first_line=2, within=())}\n"


@cache
def included(name: str, within: tuple[str, ...]) -> str:
    """Return a file's text with all that it includes. `within` holds the files that led to it."""
    if name in within:
        return f"#error {name} includes itself"
    try:
        text = (SHADER_FOLDER / name).read_text(encoding="utf-8")
    except (OSError, ValueError):
        return f"#error there is no {name} to include"
    return _pasted(text, name, first_line=1, within=(*within, name))


def _pasted(text: str, name: str, first_line: int, within: tuple[str, ...]) -> str:
    lines = [f'#line {first_line} "{name}"']
    depth = 0  # of #if
    miscounted = False  # a compiler counts the pasted lines of a branch that it skips, and ignores the #line there
    for number, line in enumerate(text.split("\n"), first_line):
        directive = _DIRECTIVE.match(line) if "#" in line else None
        lines.append(included(directive["file"], within) if directive and directive["file"] else line)
        if not directive:
            continue
        if directive["file"] or miscounted:
            lines.append(f'#line {number + 1} "{name}"')
        depth += (directive["branch"] == "if") - (directive["branch"] == "endif")
        miscounted = depth > 0 and (miscounted or bool(directive["file"]))
    return "\n".join(lines)
