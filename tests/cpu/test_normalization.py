import numpy as np
import pytest
from given import noise, output_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vkncnn


@given(st.integers(1, 4), st.integers(1, 3), st.integers(4, 9), st.floats(-100, 100))
def test_each_group_ends_with_mean_zero_and_variance_one(groups, per_group, width, offset):
    x = noise(groups * per_group, 2, width) + np.float32(offset)
    y = output_of("GroupNorm", x, group=groups, channels=len(x), affine=0, eps=0.0).reshape(groups, -1)
    assert_allclose(y.mean(axis=1), 0, atol=1e-3)
    assert_allclose(y.var(axis=1), 1, atol=1e-3)


def test_layer_norm_over_a_whole_sample_follows_pytorch():
    x = noise(2, 3, 5)
    assert_allclose(output_of("LayerNorm", x, affine_size=30, affine=0, eps=0.0), (x - x.mean()) / x.std(), atol=1e-5)


def test_instance_norm_of_a_large_channels_last_image_does_not_drift():
    x = (noise(1080, 1920, 2) + 10).transpose(2, 0, 1)
    y = output_of("InstanceNorm", x, affine=0, eps=0.0)
    assert_allclose(y.mean(axis=(1, 2), dtype=np.float64), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("type", "shape", "params", "message"),
    [
        ("LayerNorm", (3, 5), {"affine_size": 4}, "affine_size = 4"),
        ("RMSNorm", (5,), {}, "affine_size .* is missing"),
        ("GroupNorm", (6, 2, 2), {"group": 4, "channels": 6}, "do not divide"),
        ("GroupNorm", (6, 2, 2), {"group": 2, "channels": 4}, "expected 4 channels, but got 6"),
        ("InstanceNorm", (6, 2, 2), {"channels": 4}, "expected 4 channels, but got 6"),
        ("Normalize", (6, 2, 2), {"scale_data_size": 4}, "expected 4 channels, but got 6"),
        ("LRN", (2, 2, 2, 2), {}, "rank 3 or less"),
    ],
)
def test_what_does_not_fit_the_norm_is_refused(type, shape, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, noise(*shape), **params)
