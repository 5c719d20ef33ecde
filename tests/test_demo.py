"""The demo, from the download to the label."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from huggingface_hub import constants, hf_hub_download

import vkncnn

DEMO = Path(__file__).resolve().parents[1] / "examples" / "demo.py"


def test_the_demo_names_the_cat(tmp_path):
    try:
        hf_hub_download("microsoft/resnet-50", "model.safetensors")
    except Exception as error:  # the hub's client has no one base class for these
        pytest.skip(f"Hugging Face cannot be reached: {error}")
    # An empty cache, so that the model is written out again; only the download is kept.
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HF_HUB_CACHE": constants.HF_HUB_CACHE}
    done = subprocess.run([sys.executable, DEMO], env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    labels = [line for line in done.stdout.splitlines() if "%" in line]
    assert len(labels) == 5 and all(label.endswith("cat") for label in labels[:3])
    if vkncnn.get_gpu_count():
        assert "105 of 105 layers on Vulkan" in done.stdout
