"""Kernels that take places to read from the data agree with numpy when those places are odd or far away."""

import numpy as np
import pytest
from given import model_of, noise

from vkncnn.tools.check.trials import MODES

FP32 = MODES["fp32-edge"]
IDS = np.array([4, 0, 2, -1, 9], np.int32)
BINS = {"pooled_width": 3, "pooled_height": 2}


@pytest.mark.parametrize("ids", [IDS.view(np.float32), IDS.astype(np.float32)], ids=["bits", "numbers"])
def test_ids_in_a_float_blob(examiner, ids):
    model = model_of("Embed", ids, num_output=3, input_dim=5, weight_data_size=15)
    assert examiner.compare(model, FP32) == (0, "")


def test_a_grid_far_outside(examiner):
    model = model_of("GridSample", noise(5, 3, 3), [[[1e30, 0], [0, -1e9], [0.2, 0.1]]])
    assert not examiner.compare(model, FP32)[1]


@pytest.mark.parametrize(
    ("type", "params"), [("ROIPooling", {}), ("ROIAlign", {"version": 0}), ("ROIAlign", {"version": 1, "aligned": 1})]
)
@pytest.mark.parametrize("region", [[-900.3, -700.2, 5000.1, 600.4], [20, 20, 30, 30], [6.5, 5.5, 1.2, 2.1]])
def test_regions_that_are_huge_outside_or_upside_down(examiner, type, params, region):
    assert not examiner.compare(model_of(type, noise(5, 9, 7) + 2, region, **BINS, **params), FP32)[1]


def test_an_image_too_large_for_one_thread_runs_on_numpy(examiner):
    model = model_of("ROIPooling", noise(1, 300, 300), [0, 0, 299, 299], pooled_width=1, pooled_height=1)
    assert "loop limit" in examiner.compare(model, FP32)[1]
