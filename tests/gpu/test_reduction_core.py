"""What the conformance cases are too small, or too plainly laid out, to show of the reduction core."""

from dataclasses import replace

import numpy as np
import pytest
from given import model_of, noise
from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.cpu.layers.reduction import Reduce
from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.tools.check.cases.case import Case, Input
from vkncnn.tools.check.cases.model import Model
from vkncnn.tools.check.trials import MODES, planned

FP32 = replace(MODES["fp32-edge"], tolerance=1e-5)
# Even a team of 32 threads would take more than lavapipe's 65,535 steps over this many values.
MILLIONS = 9_000_001
WITH_SHUFFLE = replace(Capabilities(), subgroup_size=32, subgroup_operations=frozenset({"basic", "shuffle"}))

LONG = {
    "sum": Case("Reduction", [Input((MILLIONS,), 0, 1)]),
    "mean of columns": Case(
        "Reduction",
        [Input((2_200_001, 4), 0, 1)],
        {"operation": Reduce.MEAN, "reduce_all": 0, "axes": [0], "fixbug0": 1},
    ),
    "softmax": Case("Softmax", [(MILLIONS,)]),
    "norm": Case("InstanceNorm", [Input((1, 1500, 2001), 3, 5)], {"channels": 1}),
    "running sum": Case("CumulativeSum", [Input((MILLIONS,), 0, 1)]),
    "top 3": Case("ArgMax", [(1_000_003,)], {"topk": 3, "out_max_val": 1}),
}


def assert_agrees(examiner, model, mode=FP32, variant=None):
    error, problem = examiner.compare(model, mode, variant and ("reduce", variant))
    assert not problem, f"{problem} ({error:.1e}) on\n{model.param}"


@pytest.mark.parametrize("name", LONG)
def test_millions_of_values(examiner, name):
    assert_agrees(examiner, Model.of(LONG[name]))


@pytest.mark.parametrize("variant", ["shared", "shuffle"])
def test_teams_take_millions_of_values(examiner, variant):
    assert_agrees(examiner, Model.of(LONG["sum"]), variant=variant)


@pytest.mark.parametrize("variant", ["shared", "shuffle"])
@pytest.mark.parametrize("axis", [0, 1])
def test_teams_share_lines_longer_than_a_team(examiner, variant, axis):
    case = Case("Softmax", [Input((131, 277), -5, 5)], {"axis": axis, "fixbug0": 1})
    assert_agrees(examiner, Model.of(case), variant=variant)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([1, 2, 3, 4, 8, 9]), min_size=4, max_size=4),
    st.integers(0, 23),
    st.sets(st.integers(0, 3), min_size=1),
    st.integers(1, 2),
)
def test_any_axes_of_any_layout(examiner, shape, order, axes, batch):
    model = Model()
    permuted = model.add_layer("Permute", [model.add_input(tuple(shape), batch)], {"order_type": order})
    params = {"operation": Reduce.LOG_SUM_EXP, "reduce_all": 0, "axes": sorted(axes), "keepdims": 1, "fixbug0": 1}
    model.outputs = model.add_layer("Reduction", permuted, params)
    assert_agrees(examiner, model)


@pytest.mark.parametrize(
    ("type", "params"),
    [
        ("Softmax", {"axis": 0}),
        ("Softmax", {"axis": 1, "fixbug0": 1}),
        ("CumulativeSum", {"axis": 2}),
        ("InstanceNorm", {"channels": 12}),
        ("GroupNorm", {"group": 4, "channels": 12}),
        ("LayerNorm", {"affine_size": 35}),
    ],
)
def test_channels_last_images_are_read_in_place(examiner, type, params):
    model = Model()
    image = model.add_layer("Permute", [model.add_input((5, 7, 12), batch=2)], {"order_type": 4})
    model.outputs = model.add_layer(type, image, params)
    assert_agrees(examiner, model)
    assert not planned(model, FP32, Capabilities()).program.dispatches[0].variant.startswith("elementwise")


@pytest.mark.parametrize(
    ("capabilities", "changes", "variant"),
    [
        (WITH_SHUFFLE, {}, "shuffle"),
        (WITH_SHUFFLE, {"use_subgroup_shuffle": False}, "shared"),
        (Capabilities(), {}, "shared"),
        (Capabilities(), {"use_shader_local_memory": False}, "thread"),
        (replace(WITH_SHUFFLE, device_class="software"), {}, "thread"),
    ],
)
def test_options_and_device_pick_the_variant(capabilities, changes, variant):
    model = Model.of(Case("LayerNorm", [(197, 768)], {"affine_size": 768}))
    dispatch = planned(model, replace(FP32, changes=changes), capabilities).program.dispatches[0]
    assert dispatch.variant == f"standardize/{variant}"
    assert dispatch.shader.subgroups == (variant == "shuffle")


def test_a_few_long_lines_still_fill_a_discrete_gpu():
    plan = planned(Model.of(LONG["sum"]), MODES["fp32-edge"], replace(Capabilities(), device_class="discrete"))
    assert plan.program.dispatches[0].groups >= 256


def test_statistics_stay_in_fp32_when_blobs_are_fp16(examiner):
    """The sum of squares is far beyond fp16, and the examiner takes a repeat in fp32 for a failure."""
    case = Case("InstanceNorm", [Input((2, 90, 90), -3000, 3000)], {"affine": 0})
    assert_agrees(examiner, Model.of(case, through="DeepCopy"), MODES["fp16-storage"])


def test_an_index_that_fp16_cannot_hold_is_exact(examiner):
    x = noise(5000)
    x[4099] = 2
    assert_agrees(examiner, model_of("ArgMax", x), replace(MODES["fp16-storage"], tolerance=0))


def test_softmax_gives_masked_values_no_weight(examiner):
    assert_agrees(examiner, model_of("Softmax", [0, -np.inf, 1, -np.inf, -np.inf]))
