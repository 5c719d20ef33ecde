"""Little models and a picture, as files, for the tests of the manual, the examples and the command line."""

import numpy as np
from PIL import Image

import vkncnn
from vkncnn.core.formats.random_weights import RandomModelBin

CLASSIFIER = """
Input data 0 1 data 0=224 1=224 2=3
Convolution conv1 1 1 data conv1 0=8 1=3 3=2 4=1 5=1 6=216 9=1
Pooling pool 1 1 conv1 pool 0=1 4=1
InnerProduct fc 1 1 pool fc 0=10 1=1 2=80
Softmax prob 1 1 fc prob 0=0 1=1
"""
# Nearest-neighbour enlargement plus a small correction that depends on the neighbours.
UPSCALER = """
Input data 0 1 data
Split split 1 2 data main side
Convolution conv1 1 1 main conv1 0=8 1=3 4=1 6=216 9=1
Convolution conv2 1 1 conv1 conv2 0=12 1=3 4=1 6=864
PixelShuffle shuffle 1 1 conv2 detail 0=2
Interp enlarge 1 1 side large 0=1 1=2.0 2=2.0
Eltwise sum 2 1 detail large output 0=1 -23301=2,0.1,1.0
"""


def write_model(path, layers, weights=True):
    """Write a .param of these lines, and beside it a .bin of seeded weights."""
    lines = layers.strip("\n").split("\n")
    blobs = sum(int(line.split(" ")[3]) for line in lines)
    path.write_text("\n".join(["7767517", f"{len(lines)} {blobs}", *lines, ""]), encoding="utf-8")
    if weights:
        vkncnn.load(path, blocks := RandomModelBin(), device="cpu").close()
        path.with_suffix(".bin").write_bytes(blocks.tobytes())
    return path


def random_pixels(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def furnish(folder):
    """Write the files that the manual's snippets name."""
    write_model(folder / "model.param", CLASSIFIER)
    write_model(folder / "upscaler.param", UPSCALER)
    Image.fromarray(random_pixels(6, 8, 3)).resize((64, 48), Image.Resampling.BICUBIC).save(folder / "photo.png")
