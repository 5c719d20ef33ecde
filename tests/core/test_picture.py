"""Picture, DLPack and bare PIL images as inputs, on numpy."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from small_models import CLASSIFIER, UPSCALER, random_pixels, write_model
from upscalers import convolution

import vkncnn
from vkncnn import Mat, Picture

SIZES = st.tuples(st.integers(1, 60), st.integers(1, 60))
SOURCES = {1: "GRAY", 3: "RGB"}


@pytest.fixture
def load(tmp_path):
    return lambda layers: vkncnn.load(write_model(tmp_path / "model.param", layers), device="cpu")


class Tensor:
    """Offers its memory through DLPack alone."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@given(SIZES, SIZES, st.sampled_from([1, 3]), st.sampled_from(["rgb", "bgr", "grey", "rgba", "bgra"]))
def test_the_numbers_are_those_of_from_pixels_resize(source, size, channels, order):
    pixels = random_pixels(source[1], source[0], channels)
    names = dict.fromkeys([SOURCES[channels], order.upper().replace("GREY", "GRAY")])
    mat = Mat.from_pixels_resize(pixels, Mat.PixelType["PIXEL_" + "2".join(names)], *source, *size)
    mean, norm = [104, 117, 123, 5][: mat.c], [0.5, 0.02, 3, 1][: mat.c]
    mat.substract_mean_normalize(mean, norm)
    np.testing.assert_array_equal(Picture(pixels, size, order, mean, norm), mat.numpy())


def test_levels_are_divided_by_255_unless_there_is_a_mean():
    pixels = np.full((2, 2), 51, np.uint8)
    np.testing.assert_allclose(Picture(pixels), np.full((3, 2, 2), 0.2))
    np.testing.assert_allclose(Picture(pixels, mean=50), np.ones((3, 2, 2)))


def test_16_bits_keep_their_steps_on_the_same_scale():
    pixels = np.uint16([[40000, 40002]])
    numbers = np.asarray(Picture(Image.fromarray(pixels), (3, 1), "grey", norm=257))
    np.testing.assert_allclose(numbers, [[[40000, 40001, 40002]]], atol=0.02)


def test_transparency_lies_over_white_unless_the_model_takes_alpha():
    pixels = random_pixels(9, 12, 4)
    pixels[:4, :, 3] = 0
    on_white = Image.alpha_composite(Image.new("RGBA", (12, 9), "white"), Image.fromarray(pixels)).convert("RGB")
    np.testing.assert_allclose(Picture(pixels, (7, 5), norm=1), Picture(on_white, (7, 5), norm=1), atol=1)
    np.testing.assert_array_equal(Picture(pixels, channels="rgba", norm=1), pixels.transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("layers", "shape"),
    [
        (CLASSIFIER.replace("1=224", "1=32"), (3, 32, 224)),
        (CLASSIFIER.replace(" 0=224 1=224 2=3", ""), (3, 9, 12)),
        (UPSCALER.replace("0 1 data", "0 1 data 0=64 1=64 2=3"), (3, 9, 12)),
        (convolution(3, 1).replace("0 1 data", "0 1 data 0=16 1=16 2=3"), (3, 16, 16)),
        (convolution(1, 1), (1, 9, 12)),
        (convolution(4, 4), (4, 9, 12)),
    ],
    ids=["stated", "not stated", "upscaler", "mask", "grey", "rgba"],
)
def test_what_is_left_open_follows_the_model(load, layers, shape):
    assert load(layers)(Picture(random_pixels(9, 12, 3)), outputs="data").shape == shape


def test_a_net_and_an_extractor_take_a_picture(load):
    net, picture = load(CLASSIFIER), Picture(random_pixels(9, 12, 3), 20, "bgr", (1, 2, 3))
    expected = net(np.asarray(picture))
    extractor = net.create_extractor()
    extractor.input("data", pickle.loads(pickle.dumps(picture)))
    for scores in (net(picture), net(data=picture), extractor.extract("prob")[1].numpy()):
        np.testing.assert_allclose(scores, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"size": (0, 4)}, "size"),
        ({"size": (2.5, 4)}, "size"),
        ({"size": (1, 2, 3)}, "size"),
        ({"size": (10**6, 10**6)}, "limit"),
        ({"channels": "yuv"}, "channels"),
        ({"mean": (1, 2)}, "mean"),
        ({"mean": "a"}, "mean"),
        ({"norm": float("inf")}, "norm"),
        ({"channels": "grey", "norm": (1, 2, 3)}, "norm has 3 values"),
    ],
)
def test_wrong_settings_are_named(settings, cause):
    with pytest.raises(vkncnn.Error, match=cause):
        Picture(random_pixels(4, 4, 3), **settings)


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_bare_pil_image_is_refused_with_a_pointer(load, mode):
    net, image = load(CLASSIFIER), Image.new(mode, (8, 8))
    for call in (net, lambda image: net.create_extractor().input(0, image), lambda image: next(net.map([image]))):
        with pytest.raises(vkncnn.UsageError, match=r"vkncnn\.Picture"):
            call(image)


def test_dlpack_comes_in_without_a_copy(load):
    net, pixels = load(UPSCALER), random_pixels(6, 8, 3)
    values = np.asarray(Picture(pixels))
    assert np.shares_memory(Mat(Tensor(values)).numpy(), values)
    assert np.shares_memory(Picture(Tensor(pixels)).pixels, pixels)
    np.testing.assert_array_equal(Mat.from_pixels(Tensor(pixels), 1, 8, 6), pixels.transpose(2, 0, 1))
    np.testing.assert_array_equal(net(Tensor(values)), net(values))
    np.testing.assert_array_equal(vkncnn.Tiler(net)(Tensor(values)), vkncnn.Tiler(net)(values))


def test_a_tensor_that_dlpack_withholds_is_named(load):
    def refuse(**request):
        raise BufferError("it is on a GPU")

    tensor = Tensor(np.zeros(3))
    tensor.__dlpack__, tensor.__dlpack_device__ = refuse, lambda: (2, 0)
    with pytest.raises(vkncnn.UsageError, match=r"copy it to the host.*on a GPU"):
        load(UPSCALER)(tensor)


def test_dlpack_goes_out_with_every_sample():
    mat = Mat(5, 3, 2)  # its channels are padded
    mat.numpy()[...] = random_pixels(2, 3, 5)
    assert np.shares_memory(np.from_dlpack(mat), mat.numpy())
    np.testing.assert_array_equal(np.from_dlpack(mat), mat.numpy())
    batch = np.float32(random_pixels(2, 3, 5))
    np.testing.assert_array_equal(np.from_dlpack(Mat(batch, batch_index=0)), batch)
    reversed_rows = np.from_dlpack(Mat(batch[:, ::-1]))
    assert min(reversed_rows.strides) > 0 and np.array_equal(reversed_rows, batch[:, ::-1])
