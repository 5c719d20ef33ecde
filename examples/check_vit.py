"""Convert a Vision Transformer with pnnx, run it wholly on Vulkan, and compare it with PyTorch.

This needs torch, transformers, pnnx and pillow, which vkncnn itself does not, and about 2 GB of disk.

    python examples/check_vit.py photo.png
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Literal

import numpy as np
import pnnx
import torch
from numpy.typing import NDArray
from PIL import Image
from transformers import ViTForImageClassification

import vkncnn

Precision = Literal["fp32", "fp16"]

MODEL = "google/vit-base-patch16-224"
SIZE = 224
# The largest error allowed, as a share of the largest logit.
TOLERANCES: dict[Precision, float] = {"fp32": 1e-3, "fp16": 2e-2}


class Logits(torch.nn.Module):
    """pnnx traces tensors in and tensors out, but the model returns a record."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, pixels: torch.Tensor) -> torch.Tensor:
        return self.model(pixels).logits


def pixels_of(path: Path) -> NDArray[np.float32]:
    photo = Image.open(path).convert("RGB").resize((SIZE, SIZE), Image.Resampling.BILINEAR)
    return np.asarray(photo, np.float32).transpose(2, 0, 1) / 127.5 - 1


def converted(model: torch.nn.Module, folder: Path) -> Path:
    """Return the .param that pnnx makes, with fp32 weights beside it."""
    before = os.getcwd()
    os.chdir(folder)  # pnnx writes beside the working directory
    try:
        pnnx.export(model, "vit.pt", torch.rand(1, 3, SIZE, SIZE), fp16=False)
    finally:
        os.chdir(before)
    return folder / "vit.ncnn.param"


def agrees(param: Path, precision: Precision, pixels: NDArray[np.float32], expected: NDArray[np.float32]) -> bool:
    with vkncnn.load(param, device="vulkan", precision=precision) as net, net.create_extractor() as extractor:
        extractor.input("in0", pixels)
        logits = np.array(extractor.extract("out0")[1])
        devices = [step.device for step in extractor.placement() if step.type != "Input"]
    error = np.abs(logits - expected).max() / np.abs(expected).max()
    same_top_five = np.array_equal(np.argsort(-logits)[:5], np.argsort(-expected)[:5])
    print(
        f"{precision}: {devices.count('vulkan')} of {len(devices)} layers on Vulkan, error {error:.1e}, "
        f"{'the same' if same_top_five else 'another'} top five"
    )
    return set(devices) == {"vulkan"} and error <= TOLERANCES[precision]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photo", type=Path)
    pixels = pixels_of(parser.parse_args().photo)

    classifier = ViTForImageClassification.from_pretrained(MODEL)
    model = Logits(classifier).eval()
    with torch.no_grad():
        expected = model(torch.from_numpy(pixels)[None])[0].numpy()

    with tempfile.TemporaryDirectory() as folder:
        param = converted(model, Path(folder))
        print(f"Device: {vkncnn.get_gpu_info().device_name()}")
        print(f"PyTorch says: {classifier.config.id2label[int(expected.argmax())]}")
        results = [agrees(param, precision, pixels, expected) for precision in TOLERANCES]
    if not all(results):
        sys.exit("vkncnn does not agree with PyTorch, or did not stay on the GPU")


if __name__ == "__main__":
    main()
