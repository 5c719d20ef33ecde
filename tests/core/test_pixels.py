import ncnn
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vkncnn
from vkncnn import Mat
from vkncnn.core.tensor.pixels import channel_orders

PIXEL = Mat.PixelType
TYPES = [name for name in PIXEL.__members__ if "MASK" not in name and "SHIFT" not in name]


def picture(h, w, channels):
    return np.random.default_rng(0).integers(0, 256, (h, w, channels), np.uint8)


def both(method, *args):
    return (np.array(getattr(engine.Mat, method)(*args)) for engine in (vkncnn, ncnn))


def test_the_types_have_ncnns_numbers():
    theirs = {name: int(value) & 0xFFFFFFFF for name, value in ncnn.Mat.PixelType.__members__.items()}
    assert {name: int(value) for name, value in PIXEL.__members__.items()} == theirs


@pytest.mark.parametrize("strided", [False, True])
@pytest.mark.parametrize("name", TYPES)
def test_every_form_and_type_agrees_with_ncnn(name, strided):
    channels = len(channel_orders(PIXEL[name])[0])
    head = [picture(19, 29 if strided else 23, channels), int(PIXEL[name]), 23, 19, *[29 * channels] * strided]
    assert np.array_equal(*both("from_pixels", *head))
    assert np.array_equal(*both("from_pixels_roi", *head, 3, 2, 11, 13))
    assert np.allclose(*both("from_pixels_resize", *head, 40, 7), rtol=0, atol=1)
    assert np.allclose(*both("from_pixels_roi_resize", *head, 3, 2, 11, 13, 5, 31), rtol=0, atol=1)


@given(*[st.integers(2, 60)] * 4)
def test_resizing_is_within_a_grey_level_at_any_size(w, h, target_w, target_h):
    resized = both("from_pixels_resize", picture(h, w, 3), int(PIXEL.PIXEL_RGB), w, h, target_w, target_h)
    assert np.allclose(*resized, rtol=0, atol=1)


def test_a_picture_of_one_pixel_can_be_enlarged():
    assert np.array(Mat.from_pixels_resize(b"\x07", PIXEL.PIXEL_GRAY, 1, 1, 3, 2)).tolist() == [[[7] * 3] * 2]


def test_a_sliced_or_flipped_array_is_read_as_it_looks():
    view = picture(9, 9, 3)[2:7, 1:5, ::-1]
    assert np.array_equal(np.array(Mat.from_pixels(view, PIXEL.PIXEL_RGB, 4, 5)), view.transpose(2, 0, 1))


def test_arguments_go_by_keyword_too():
    pool = vkncnn.PoolAllocator()
    mat = Mat.from_pixels_resize(picture(4, 6, 3), PIXEL.PIXEL_RGB, 5, 4, 18, target_width=2, target_height=3)
    assert (mat.w, mat.h) == (2, 3)
    assert Mat.from_pixels(picture(4, 6, 3), PIXEL.PIXEL_RGB, 6, 4, pool).allocator is pool


def test_to_pixels_truncates_and_saturates():
    mat = Mat(np.array([[-5, 0.9, 17.9, 300, np.nan]], np.float32))
    assert mat.to_pixels(PIXEL.PIXEL_GRAY).ravel().tolist() == [0, 0, 17, 255, 0]


@pytest.mark.parametrize("name", TYPES)
def test_to_pixels_converts_and_resizes_as_ncnn_reads(name):
    original = picture(6, 7, len(channel_orders(PIXEL[name])[0]))
    mat = Mat(original.transpose(2, 0, 1).astype(np.float32))
    expected = np.array(ncnn.Mat.from_pixels(original, int(PIXEL[name]), 7, 6))
    assert np.array_equal(mat.to_pixels(PIXEL[name]).transpose(2, 0, 1), expected)
    expected = np.array(ncnn.Mat.from_pixels_resize(original, int(PIXEL[name]), 7, 6, 11, 4))
    assert np.allclose(mat.to_pixels_resize(PIXEL[name], 11, 4).transpose(2, 0, 1), expected, rtol=0, atol=1)


def test_to_pixels_writes_into_a_strided_buffer():
    buffer = bytearray(b"\xff" * 8)
    Mat(np.array([[1, 2, 3], [4, 5, 6]], np.float32)).to_pixels(buffer, PIXEL.PIXEL_GRAY, 4)
    assert list(buffer) == [1, 2, 3, 255, 4, 5, 6, 255]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mat.from_pixels(picture(4, 6, 3), PIXEL.PIXEL_RGB, 4, 6), r"\(4, 6, 3\).*\(6, 4, 3\)"),
        (lambda: Mat.from_pixels(bytes(10), PIXEL.PIXEL_RGB, 4, 6), "need 72 bytes"),
        (lambda: Mat.from_pixels(np.zeros((2, 2, 3)), PIXEL.PIXEL_RGB, 2, 2), "uint8"),
        (lambda: Mat.from_pixels(picture(2, 2, 3), 77, 2, 2), "no pixel type"),
        (lambda: Mat.from_pixels_roi(picture(4, 4, 3), PIXEL.PIXEL_RGB, 4, 4, 2, 2, 3, 1), "not inside"),
        (lambda: Mat(2, 2, 4).to_pixels(PIXEL.PIXEL_RGB), "needs 3 channels"),
        (lambda: Mat(2, 2).to_pixels(bytes(4), PIXEL.PIXEL_GRAY), "writable"),
    ],
)
def test_misuse_names_the_cause(call, message):
    with pytest.raises(vkncnn.UsageError, match=message):
        call()
