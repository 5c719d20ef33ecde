"""The manual's table of layers says what the registry says."""

from pathlib import Path

from vkncnn.core.registry import TYPE_NAMES
from vkncnn.tools.layer_table import render, runs_on_vulkan

PAGE = Path(__file__).parent.parent / "docs" / "layers.md"


def test_the_page_is_current():
    assert PAGE.read_text("utf-8") == render(), "run: python -m vkncnn.tools.layer_table > docs/layers.md"


def test_a_row_gives_index_devices_and_parameters():
    assert "| HardSwish | 67 | numpy, Vulkan | `0` alpha = 0.2, `1` beta = 0.5 |" in render()
    assert "| DetectionOutput | 49 | numpy | " in render()


def test_at_least_90_of_ncnns_types_run_on_vulkan():
    assert sum(map(runs_on_vulkan, TYPE_NAMES)) >= 90
