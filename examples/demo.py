"""Classify a photograph with a pretrained ResNet-50 on Vulkan, and check the result against numpy."""

import statistics
import sys
import time

import numpy as np
import skimage.data
from numpy.typing import NDArray
from PIL import Image, ImageOps
from resnet50 import cached_model

import vkncnn

MEAN = np.array([0.485, 0.456, 0.406], np.float32)
DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)
TIMED_RUNS = 5
TOLERANCE = 0.02


def prepared(photo: Image.Image) -> NDArray[np.float32]:
    """Scale, crop and normalise a photograph as the network was trained."""
    square = ImageOps.fit(photo, (256, 256), Image.Resampling.BICUBIC).crop((16, 16, 240, 240))
    return ((np.asarray(square) / 255 - MEAN) / DEVIATION).transpose(2, 0, 1).astype(np.float32)


def timed(net: vkncnn.Net, image: NDArray[np.float32]) -> tuple[NDArray[np.float32], float]:
    start = time.perf_counter()
    scores = np.asarray(net(image))
    return scores, time.perf_counter() - start


def main() -> None:
    param = cached_model()
    labels = param.with_name("labels.txt").read_text(encoding="utf-8").splitlines()
    image = prepared(Image.fromarray(skimage.data.chelsea()))

    net = vkncnn.Net()
    net.opt.use_vulkan_compute = True  # any device will do; with none, a warning says what to install
    net.load_param(param)
    net.load_model(param.with_suffix(".bin"))
    scores, first = timed(net, image)
    usual = statistics.median(timed(net, image)[1] for _ in range(TIMED_RUNS))

    with net.create_extractor() as extractor:
        extractor.input("data", image)
        extractor.extract("prob")
        devices = [step.device for step in extractor.placement() if step.type != "Input"]
    device = vkncnn.get_gpu_info().device_name() if "vulkan" in devices else "none, so numpy does the work"
    print(f"Device: {device} ({devices.count('vulkan')} of {len(devices)} layers on Vulkan)")
    print("ResNet-50 on Chelsea the cat, a CC0 photograph by Stefan van der Walt:")
    for index in np.argsort(-scores)[:5]:
        print(f"  {scores[index]:6.1%}  {labels[index]}")
    print(f"Time: {usual * 1e3:.0f} ms a run, after {first:.1f} s for the first")

    difference = np.abs(scores - np.asarray(vkncnn.load(param, device="cpu")(image))).max()
    print(f"Largest difference from numpy: {difference:.1e}")
    if not difference <= TOLERANCE:
        sys.exit(f"That is too large. To find the layer: vkncnn compare {param}")


if __name__ == "__main__":
    main()
