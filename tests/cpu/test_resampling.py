import numpy as np
import pytest
from given import counting, difference_from_ncnn, model_of, noise, output_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import vkncnn
from vkncnn.cpu.layers.resampling import Resize

METHODS = st.sampled_from([Resize.NEAREST, Resize.BILINEAR, Resize.BICUBIC])
SCALES = st.sampled_from([1 / 3, 0.5, 0.7, 1.0, 1.1, 1.5, 2.0, 2.9767, 3.0, 7.0])
SIZES = st.integers(1, 9)


@given(METHODS, st.integers(4, 40), st.integers(4, 40), SCALES, SCALES, st.booleans())
def test_interp_rounds_its_scales_as_ncnn_does(method, height, width, height_scale, width_scale, align):
    params = {"height_scale": height_scale, "width_scale": width_scale, "align_corner": align}
    assert difference_from_ncnn("Interp", noise(1, height, width), resize_type=method, **params) < 1e-4


@given(METHODS, SIZES, SIZES, SIZES, SIZES)
def test_a_flat_image_stays_flat_at_any_size(method, height, width, new_height, new_width):
    """That includes images smaller than the filter, beyond which ncnn reads."""
    x = np.full((2, height, width), 3, np.float32)
    y = output_of("Interp", x, resize_type=method, output_height=new_height, output_width=new_width)
    assert_allclose(y, np.full((2, new_height, new_width), 3), rtol=1e-5)


@pytest.mark.parametrize("method", [Resize.NEAREST, Resize.BILINEAR])
def test_interp_keeps_channels_last_memory(method):
    net = model_of("Interp", noise(3, 4, 5), resize_type=method, height_scale=2.0, width_scale=2.0).load()
    (y,) = net.layers()[-1].run([noise(1, 4, 5, 3).transpose(0, 3, 1, 2)], net.opt)
    assert y.transpose(0, 2, 3, 1).flags.c_contiguous


def test_warp_reads_where_the_flow_points():
    image = [[[0, 10, 20], [100, 110, 120]]]
    dx = [[0.5, 1, 7], [-3, -0.25, 0]]
    dy = [[0, 0.5, 0], [0, -1, 9]]
    assert_allclose(output_of("rife.Warp", image, [dx, dy]), [[[5, 70, 20], [100, 7.5, 120]]])


def test_a_grid_far_outside_or_not_finite_reads_zero():
    grid = [[[1e30, 0], [np.nan, 0], [0, -np.inf], [0, 0]]]
    assert_array_equal(output_of("GridSample", counting(1, 3, 3), grid), [[[0, 0, 0, 4]]])


@pytest.mark.parametrize(
    ("type", "shapes", "params", "message"),
    [
        ("Interp", [(2, 2, 2, 2)], {"resize_type": 1}, "rank 3 or less"),
        ("Interp", [(2, 3, 3)], {"resize_type": 1, "width_scale": 0.1}, r"shape \(2, 3, 0\)"),
        ("Interp", [(2, 3, 3)], {"width_scale": 2.0}, "resize_type .* is missing"),
        ("Interp", [(2, 3, 3)], {"resize_type": 1, "dynamic_target_size": 1}, "second input"),
        ("Interp", [(2, 3, 3)], {"resize_type": 1, "size_expr": "1,2,3"}, "3 sizes"),
        ("Interp", [(2, 3, 3)], {"resize_type": 1, "width_scale": 1e30, "height_scale": 1e30}, "values in a blob"),
        ("GridSample", [(2, 3, 3), (3, 3, 3)], {}, "2 coordinates"),
        ("GridSample", [(2, 3, 3), (3, 2)], {}, "both have rank 3"),
        ("GridSample", [(2, 3, 3, 3), (3, 3, 3, 3)], {"sample_type": 3}, "not volumes"),
        ("rife.Warp", [(3, 4, 5), (2, 4, 4)], {}, "a flow"),
    ],
)
def test_what_cannot_be_resampled_is_refused(type, shapes, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, *(noise(*shape) for shape in shapes), **params)
