"""The Dask example, on a local cluster of spawned workers."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from small_models import furnish

import vkncnn

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "dask_folder.py"
PICTURES = 70  # more than the example has in flight


def test_every_picture_gets_its_own_result(tmp_path):
    furnish(tmp_path)
    folder = tmp_path / "photos"
    folder.mkdir()
    net, expected = vkncnn.load(tmp_path / "model.param", device="cpu"), {"bad.png: not a readable picture"}
    (folder / "bad.png").write_text("no picture")
    for index, colour in enumerate(np.random.default_rng(0).integers(0, 256, (PICTURES, 3), np.uint8)):
        Image.new("RGB", (8, 8), tuple(colour)).save(folder / f"{index}.png")
        scores = net(np.broadcast_to(colour.astype(np.float32)[:, None, None] / 255, (3, 224, 224)))
        expected.add(f"{index}.png: class {scores.argmax()} ({scores.max():.4f})")

    command = [sys.executable, EXAMPLE, "model.param", "photos", "--device", "cpu"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert sorted(done.stdout.splitlines()) == sorted(expected)
