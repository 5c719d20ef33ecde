"""The manual's Python runs, its links lead somewhere, and it names every option."""

import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from small_models import furnish

import vkncnn
from vkncnn.core.option import FEATMASK_BITS, SINGLE_THREAD_BIT

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
PYTHON_BLOCK = re.compile(r"^( *)```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def read(page):
    return PAGES[page].read_text(encoding="utf-8")


def script_of(text):
    """Return a page's Python blocks on the lines where they stand, so that a traceback points into the page."""
    script = ""
    for block in PYTHON_BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n"))
        script += re.sub(rf"(?m)^{block[1]}", "", block[2])
    return script


def test_blocks_keep_their_order_and_lines():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- Item\n  ```python\n  if a:\n      b = 2\n  ```\n"
    assert script_of(page) == "\n\na = 1\n\n\n\n\n\n\nif a:\n    b = 2\n"


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(read(page))])
def test_python_blocks_run(page, tmp_path):
    furnish(tmp_path)
    # A process for each page: a snippet may register a layer, or stand in for the ncnn module.
    script = tmp_path / f"snippets_of_{Path(page).stem}.py"
    script.write_text(script_of(read(page)), encoding="utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    if done.returncode and not vkncnn.get_gpu_count() and os.environ.get("CI") != "true":
        pytest.skip("the page needs a Vulkan device")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)", prose)
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_the_options_page_has_every_field_and_no_other():
    rows = re.findall(r"^\| (`[a-z].*?) \|", read("options.md"), re.MULTILINE)
    assert {name for row in rows for name in re.findall(r"`(\w+)`", row)} == {
        each.name for each in fields(vkncnn.Option)
    }


def test_the_options_page_has_every_featmask_bit():
    rows = dict(re.findall(r"^\| (\d+) \|(.*)$", read("options.md"), re.MULTILINE))
    expected = {**FEATMASK_BITS, SINGLE_THREAD_BIT: ("num_threads",)}
    assert {int(mask): tuple(re.findall(r"`(\w+)`", row)) for mask, row in rows.items()} == {
        1 << bit: names for bit, names in expected.items()
    }
