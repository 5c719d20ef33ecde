"""The forms that depthwise filters and norms take on a GPU, against numpy, and the passes that they cost."""

from dataclasses import replace

import numpy as np
import pytest
from given import model_of
from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.tools.check.cases import Case, Input
from vkncnn.tools.check.cases.model import Model
from vkncnn.tools.check.trials import MODES, planned

ON_A_GPU = replace(MODES["discrete"], tolerance=2e-5)


def assert_agrees(examiner, model, variant=None, mode=ON_A_GPU):
    error, problem = examiner.compare(model, mode, variant)
    assert not problem, f"{problem} ({error:.1e}) on\n{model.param}"


def kernels(model, mode=ON_A_GPU, variants=None):
    return [dispatch.shader.name for dispatch in planned(model, mode, Capabilities(), variants).program.dispatches]


@pytest.mark.parametrize(
    ("variant", "kernel", "stride", "dilation"),
    [
        ("row", (5, 5), (1, 1), 1),
        ("row", (3, 7), (3, 2), 2),
        ("strip", (4, 2), (2, 1), 1),
        ("strip", (3, 1), (1, 2), 1),
    ],
)
@settings(max_examples=4)
@given(st.tuples(st.integers(2, 9), st.integers(5, 30), st.integers(7, 23)), st.integers(0, 3))
def test_depthwise_windows(examiner, variant, kernel, stride, dilation, shape, pad):
    names = ("kernel_h", "kernel_w", "stride_h", "stride_w", "dilation_h")
    params = dict(zip(names, (*kernel, *stride, dilation), strict=True))
    params |= {"num_output": shape[0], "group": shape[0], "weight_data_size": shape[0] * kernel[0] * kernel[1]}
    params |= {"pad_left": pad, "pad_value": 0.5, "bias_term": 1}
    model = Model.of(Case("ConvolutionDepthWise", [shape], params, batch=2), through="DeepCopy")
    assert f"depthwise_{variant}" in kernels(model, variants={"depthwise": variant})
    assert_agrees(examiner, model, ("depthwise", variant))


NORMS = {
    "InstanceNorm": {"channels": 12},
    "GroupNorm": {"group": 4, "channels": 12},
    "MVN": {"normalize_variance": 1, "across_channels": 1},
}


@pytest.mark.parametrize("type", NORMS)
def test_a_large_norm_reads_its_blob_twice(examiner, type):
    model = Model.of(Case(type, [Input((12, 131, 127), 3, 5)], NORMS[type]), through="DeepCopy")
    copy, *others = planned(model, ON_A_GPU, Capabilities()).program.dispatches
    (blob,) = (binding.storage for binding in copy.bindings if binding.writes)
    assert sum(binding.storage is blob for dispatch in others for binding in dispatch.bindings) == 2
    assert_agrees(examiner, model)


def test_a_large_mean_and_a_first_value_far_from_it_cost_the_variance_no_digits(examiner):
    x = np.random.default_rng(0).normal(1000, 1, (1, 500, 400)).astype(np.float32)
    x[0, 0, 0] = 990
    model = model_of("InstanceNorm", x, channels=1, affine=0)
    assert "moments" in kernels(model)
    assert_agrees(examiner, model, mode=replace(ON_A_GPU, tolerance=1e-4))


@pytest.mark.parametrize("variant", ["shuffle", "shared"])
@pytest.mark.parametrize("width", [70, 768, 9001])
def test_a_team_of_any_size_takes_a_row(examiner, variant, width):
    assert_agrees(examiner, Model.of(Case("LayerNorm", [(3, width)], {"affine_size": width})), ("reduce", variant))


@settings(max_examples=12)
@given(st.permutations([2, 9, 37, 12]), st.integers(0, 23))
def test_any_change_of_layout(examiner, shape, order):
    model = Model()
    permuted = model.add_layer("Permute", [model.add_input(tuple(shape), batch=2)], {"order_type": order})
    model.outputs = model.add_layer("DeepCopy", permuted)
    assert examiner.compare(model, ON_A_GPU) == (0, "")


def test_a_picture_comes_in_by_whole_quads():
    assert kernels(Model.of(Case("DeepCopy", [(3, 16, 17)]))) == ["transpose"]
