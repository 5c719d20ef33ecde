"""The manual's signatures are the code's, and a type checker knows every public name."""

import inspect
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import vkncnn

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
# Pages whose calls are ncnn's, or the methods that a user writes.
NOT_OURS = ("coming-from-ncnn.md", "custom-layers.md", "architecture.md", "kernels.md")


def public_callables():
    found = defaultdict(list)
    for name in vkncnn.__all__:
        thing = getattr(vkncnn, name)
        found[name].append(thing)
        for member, function in inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ():
            found[member].append(function)
    return found


def agrees(function, documented):
    parameters = {name: each for name, each in inspect.signature(function).parameters.items() if name != "self"}
    if any(each.kind is each.VAR_POSITIONAL for each in parameters.values()):
        return True  # ncnn's overloads, which tests/core/test_binding.py calls by keyword
    takes_any_keyword = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    after_star = False
    for position, argument in enumerate(documented):
        name, has_default, default = argument.lstrip("*").partition("=")
        if not name:
            after_star = True
        elif name not in parameters:
            if not (has_default and takes_any_keyword):
                return False
        elif not has_default and not after_star and not argument.startswith("*"):
            if list(parameters).index(name) != position:
                return False
        elif parameters[name].kind is inspect.Parameter.KEYWORD_ONLY and not after_star:
            is_signature = default.replace('"', "'") == repr(parameters[name].default)  # and not a call
            if is_signature:
                return False
    return True


def wrong_signatures(text):
    callables = public_callables()
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for spelled, name, arguments in re.findall(r"`((?:(?!np\.)\w+\.)?(\w+)\(([^`()]*)\))`", prose):
        documented = [each.strip() for each in arguments.split(",") if each.strip()]
        is_signature = all(re.fullmatch(r"\*{0,2}([a-z_]\w*(=.*)?)?", each) for each in documented)
        if is_signature and name in callables and not any(agrees(each, documented) for each in callables[name]):
            yield spelled


def test_a_wrong_signature_is_found():
    wrong = ["load_param(source)", "profile(net, inputs, outputs=None, runs=5)", "channel_range(channels, c)"]
    right = ["load_param(protopath)", "profile(net, inputs, outputs=None, *, runs=5)", "profile(net, runs=9)"]
    assert list(wrong_signatures(" ".join(f"`{each}`" for each in wrong + right))) == wrong


@pytest.mark.parametrize("page", [page for page in PAGES if page.name not in NOT_OURS], ids=lambda page: page.name)
def test_documented_signatures_are_the_codes(page):
    assert list(wrong_signatures(page.read_text(encoding="utf-8"))) == []


def test_the_manual_names_all_that_is_public():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    in_families = ("cpu_", "_cpu_", "_omp_", "_kmp_")  # api.md gives these as patterns
    unnamed = [name for name in vkncnn.__all__ if not re.search(rf"\b{name}\b", manual)]
    assert [name for name in unnamed if not any(part in name for part in in_families)] == []


@pytest.mark.parametrize(
    "page", [ROOT / "CONTRIBUTING.md", ROOT / "docs" / "architecture.md"], ids=lambda page: page.name
)
def test_every_file_that_a_guide_names_exists(page):
    named = re.findall(r"`([\w./]+(?:/|\.py|\.pyi|\.comp|\.glsl|\.md|\.toml))`", page.read_text(encoding="utf-8"))
    assert len(named) > 5
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_mypy_knows_every_public_name_and_no_other(tmp_path):
    (tmp_path / "vkncnn").symlink_to(ROOT, target_is_directory=True)
    lines = ["import vkncnn", *(f"reveal_type(vkncnn.{name})" for name in vkncnn.__all__), "vkncnn.Tilr"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    settings = ["--config-file", "vkncnn/pyproject.toml", "--cache-dir", ROOT / ".mypy_cache" / sys.platform]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *settings, "user.py"], cwd=tmp_path, capture_output=True, text=True
    )
    revealed = re.findall(r'Revealed type is "(.*)"', done.stdout)
    assert len(revealed) == len(vkncnn.__all__) and "Any" not in revealed
    assert re.findall(r'error: (.*?"Tilr"|.*)', done.stdout) == ['Module has no attribute "Tilr"']
