"""A model that only repeats pixels, so that a test of the command line knows its result exactly."""

import io

import numpy as np
from PIL import Image
from small_models import random_pixels

ENLARGER = "Input data 0 1 data\nInterp enlarge 1 1 data output 0=1 1=2.0 2=2.0"
ENLARGE = "run enlarger.param -d cpu"


def doubled(pixels):
    return np.asarray(pixels).repeat(2, 0).repeat(2, 1)


def noise(seed=0, channels=3):
    return Image.fromarray(random_pixels(8, 12, channels, seed=seed))


def opened(path):
    """Return the picture without holding its file open."""
    return Image.open(io.BytesIO(path.read_bytes()))
