"""What movement and elementwise layers cost on Vulkan, counted in dispatches, and what they give at the extremes."""

import numpy as np
import pytest

from vkncnn.cpu.layers.arithmetic import Binary, Unary
from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.tools.check.cases.model import Model
from vkncnn.tools.check.trials import MODES, planned

FP32 = MODES["fp32"]


def stored(model, shape):
    return model.add_layer("DeepCopy", [model.add_input(shape)])[0]


def kernels(model):
    """The kernels that run after the inputs are stored."""
    return [dispatch.shader.name for dispatch in planned(model, FP32, Capabilities()).program.dispatches][
        len(model.inputs) :
    ]


@pytest.mark.parametrize("half", [7, 24, 58])
@pytest.mark.parametrize("cutter", ["Slice", "Crop"])
def test_concat_shuffle_and_cut_write_each_value_once(examiner, half, cutter):
    model = Model()
    joined = model.add_layer("Concat", [stored(model, (half, 3, 5)) for _ in range(2)])
    shuffled = model.add_layer("ShuffleChannel", joined, {"group": 2})
    if cutter == "Slice":
        model.outputs = model.add_layer("Slice", shuffled, {"slices": [-233, -233]}, 2)
    else:
        for start, part in zip((0, half), model.add_layer("Split", shuffled, outputs=2), strict=True):
            model.outputs += model.add_layer("Crop", [part], {"starts": [start], "ends": [start + half], "axes": [0]})
    assert kernels(model) == ["interleave", "interleave"]
    assert examiner.compare(model, FP32) == (0, "")


def test_a_blob_inside_a_shuffle_can_be_extracted(examiner):
    model = Model()
    joined = model.add_layer("Concat", [stored(model, (7, 3, 5)) for _ in range(2)])
    shuffled = model.add_layer("ShuffleChannel", joined, {"group": 2})
    model.outputs = [*joined, *shuffled, *model.add_layer("Slice", shuffled, {"slices": [5, 9]}, 2)]
    assert examiner.compare(model, FP32) == (0, "")


def test_a_chain_of_elementwise_layers_is_one_kernel():
    model = Model()
    x, y = stored(model, (6, 3, 5)), stored(model, (6, 3, 5))
    blobs = model.add_layer("Eltwise", [x, y])
    for kind, params in [("PReLU", {"num_slope": 6}), ("Dropout", {}), ("Swish", {}), ("Clip", {})]:
        blobs = model.add_layer(kind, blobs, params)
    model.outputs = blobs
    assert kernels(model) == ["elementwise"]


def test_views_cost_nothing():
    model = Model()
    blobs = [stored(model, (6, 3, 5))]
    for kind, params in [("Flip", {"axes": [1]}), ("Permute", {"order_type": 3}), ("ExpandDims", {"axes": [0]})]:
        blobs = model.add_layer(kind, blobs, params)
    model.outputs = model.add_layer("Slice", blobs, {"slices": [2, 3], "axis": 2}, 2)
    assert kernels(model) == []


def on_vulkan_and_numpy(model):
    got, placements = model.run(use_vulkan_compute=True)
    assert {step.device for step in placements if step.type != "Input"} == {"vulkan"}
    return zip(got, model.run().outputs, strict=True)


@pytest.mark.parametrize(
    "op", [op for op in Unary if op not in (Unary.SIN, Unary.COS, Unary.TAN)], ids=lambda op: op.name
)
def test_unary_functions_keep_their_digits_and_their_domains(examiner, op):
    magnitudes = [1e-20, 1e-6, 0.01, 0.124, 0.126, 0.5, 0.999, 1, 1.001, 2.5, 30, 80]
    model = Model()
    x = model.add_input((1,))
    model.inputs[x] = np.array([[0, *magnitudes, *(-value for value in magnitudes)]], np.float32)
    model.outputs = model.add_layer("UnaryOp", [x], {"op_type": op})
    for got, expected in on_vulkan_and_numpy(model):
        np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-30)


@pytest.mark.parametrize(
    "op", [Binary.POW, Binary.ATAN2, Binary.FMOD, Binary.FLOOR_DIVIDE, Binary.REMAINDER], ids=lambda op: op.name
)
def test_binary_functions_on_whole_numbers_and_zeros(examiner, op):
    model = Model()
    a, b = model.add_input((1,)), model.add_input((1,))
    grid = np.meshgrid(np.arange(-21, 22), [-7, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 7])
    model.inputs[a], model.inputs[b] = (axis.reshape(1, -1).astype(np.float32) for axis in grid)
    model.outputs = model.add_layer("BinaryOp", [a, b], {"op_type": op})
    for got, expected in on_vulkan_and_numpy(model):
        np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-30)
