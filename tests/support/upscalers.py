"""Image-to-image models, pictures for them, and what an Upscaler should make of those, computed the plain way."""

import numpy as np
from PIL import Image
from small_models import UPSCALER

import vkncnn

NEAREST = "Input data 0 1 data\nInterp up 1 1 data output 0=1 1=2.0 2=2.0"
BILINEAR = "Input data 0 1 data\nInterp up 1 1 data output 0=2 1=2.0 2=2.0"
MODELS = {
    "upscaler": UPSCALER,
    "trimming": """
Input data 0 1 data
Convolution a 1 1 data a 0=4 1=3 6=108 9=1
Convolution b 1 1 a b 0=4 1=3 2=2 6=144
Deconvolution c 1 1 b c 0=3 1=4 3=2 4=3 6=192
Sigmoid d 1 1 c output
""",
    # Two strides, a skip connection that needs them to line up, and two global poolings in a row.
    "unet": """
Input data 0 1 data
Convolution a 1 1 data a 0=4 1=3 4=1 6=108 9=1
Split s 1 2 a skip deep
Convolution b 1 1 deep b 0=4 1=3 3=2 4=1 6=144
Pooling c 1 1 b c 0=0 1=2 2=2
Split t 1 2 c c1 c2
Pooling mean 1 1 c1 mean 0=1 4=1
Scale d 2 1 c2 mean d 0=-233
Interp e 1 1 d e 0=2 1=4.0 2=4.0
Eltwise f 2 1 e skip f 0=1
Split u 1 2 f f1 f2
Pooling most 1 1 f1 most 0=0 4=1
Scale g 2 1 f2 most g 0=-233
Convolution h 1 1 g output 0=3 1=3 4=1 6=108 9=4
""",
    "shrinking": """
Input data 0 1 data
Convolution a 1 1 data output 0=3 1=5 3=2 4=2 6=225 9=4
""",
}


def convolution(takes, gives):
    return f"Input data 0 1 data\nConvolution c 1 1 data output 0={gives} 1=3 4=1 6={9 * takes * gives} 9=4"


def sloped(height, width, channels=3, dtype=np.uint8):
    """Noise on a slope, so that no tile has the statistics of the whole. No pixel is transparent."""
    values = np.random.default_rng(0).uniform(0.05, 1, (height, width, channels))
    return (values * np.linspace(0.2, 1, width)[:, np.newaxis] * np.iinfo(dtype).max).astype(dtype)


def cut_out(height, width, channels=4, dtype=np.uint8):
    """A picture with alpha, whose left third and some single pixels are transparent."""
    pixels = sloped(height, width, channels, dtype)
    pixels[:, : width // 3, -1] = pixels[::5, ::7, -1] = 0
    return pixels


def float_path(net, pixels):
    """Return the unrounded (height, width, channels) result of one tile of floats."""
    white = np.iinfo(pixels.dtype).max
    return vkncnn.Tiler(net, 10_000)(pixels.transpose(2, 0, 1) / white).transpose(1, 2, 0) * white


def bicubic(planes, height, width):
    images = (Image.fromarray(np.float32(plane)) for plane in planes.transpose(2, 0, 1))
    return np.dstack([image.resize((width, height), Image.Resampling.BICUBIC) for image in images])


def assert_rounds_to(pixels, exact, levels=0.51):
    assert pixels.shape == exact.shape
    assert np.abs(pixels - exact.clip(0, np.iinfo(pixels.dtype).max).astype(float)).max() <= levels
