import numpy as np
import pytest
from given import counting, difference_from_ncnn, noise, output_of
from numpy.testing import assert_array_equal

import vkncnn
from vkncnn.cpu.layers.regions import AlignVersion, Pool

BINS = {"pooled_width": 3, "pooled_height": 2}


@pytest.mark.parametrize("region", [[4, 4, 20, 16], [1.2, 0.9, 27, 25], [-6.6, -3, 20, 22.8]])
def test_roi_pooling_agrees_with_ncnn(region):
    """The regions end outside the image and no inner bin ends on a border, so ncnn's inexact division cannot show."""
    assert (
        difference_from_ncnn("ROIPooling", noise(4, 9, 7), region, spatial_scale=0.5, pooled_width=5, pooled_height=3)
        == 0
    )


def test_roi_pooling_takes_each_bins_maximum():
    image = counting(1, 10, 10)
    assert_array_equal(output_of("ROIPooling", image, [0, 0, 6, 6], **BINS), [[[32, 34, 36], [62, 64, 66]]])
    assert_array_equal(output_of("ROIPooling", -image - 1, [-3, -3, 2, 2], **BINS), [[[0, 0, 0], [0, -1, -2]]])


@pytest.mark.parametrize("version", AlignVersion)
def test_roi_align_chooses_its_samples_as_ncnn_does(version):
    params = {"version": version, "aligned": 1, **BINS}
    assert difference_from_ncnn("ROIAlign", noise(3, 13, 11), [1.3, 2.2, 9.9, 11.5], **params) < 1e-5


@pytest.mark.parametrize("type", ["ROIPooling", "ROIAlign"])
def test_a_region_outside_the_image_pools_to_zero(type):
    assert_array_equal(output_of(type, noise(2, 4, 4), [20, 20, 30, 30], **BINS), np.zeros((2, 2, 3)))


def test_spp_lists_each_level_channel_by_channel():
    x = counting(2, 4, 4)
    assert_array_equal(output_of("SPP", x, pyramid_height=2), [15, 31, 5, 7, 13, 15, 21, 23, 29, 31])


def test_spp_pads_the_start_of_an_odd_size_with_zeros():
    y = output_of("SPP", counting(1, 3, 3) + 1, pyramid_height=2, pooling_type=Pool.AVERAGE)
    assert_array_equal(y, [5, 1 / 4, (2 + 3) / 4, (4 + 7) / 4, (5 + 6 + 8 + 9) / 4])


@pytest.mark.parametrize(
    ("type", "region", "params", "message"),
    [
        ("ROIPooling", [0, 0, 1], BINS, "4 values"),
        ("ROIPooling", [0, 0, 1, np.nan], BINS, "not finite"),
        ("ROIPooling", [0, 0, 1, 1], {}, "at least 1"),
        ("ROIAlign", [0, 0, 1, 1e20], {**BINS, "version": 1}, "samples along one side"),
        ("PSROIPooling", [0, 0, 1, 1], {**BINS, "output_dim": 2}, "expected 12 channels"),
    ],
)
def test_what_cannot_be_pooled_is_refused(type, region, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, noise(2, 4, 4), region, **params)
