"""Results stay right on a driver whose division and sine are as poor as Vulkan allows."""

from dataclasses import replace

import numpy as np
import pytest
import spirv
from given import model_of

import vkncnn
from vkncnn.cpu.layers.arithmetic import Binary, Unary
from vkncnn.gpu.device.pipeline import Pipeline
from vkncnn.gpu.device.testing import Switches
from vkncnn.tools.check.cases.model import Model

RANDOM = np.random.default_rng(0)


@pytest.fixture(params=[1 - 2.0**-22, 1 + 2.0**-22], ids=["low", "high"])
def run_inexactly(request, monkeypatch):
    """Runs a model on a device of its own, on which every quotient is 2 to 4 units off in the last place."""
    create = Pipeline.__init__

    def create_inexact(self, context, shader, code, *others):
        create(self, context, shader, spirv.with_inexact_division(code, request.param), *others)

    monkeypatch.setattr(Pipeline, "__init__", create_inexact)
    device = vkncnn.VulkanDevice(None, replace(Switches(), validation=True))

    def run(model):
        (got,), placements = model.run_on(model.load(device, use_vulkan_compute=True))
        assert {step.device for step in placements if step.type != "Input"} == {"vulkan"}
        return got

    yield run
    device.close()


def division(op, dividends, divisors):
    model = Model()
    a, b = model.add_input((1,)), model.add_input((1,))
    model.inputs[a], model.inputs[b] = (np.array(x, np.float32).reshape(1, -1) for x in (dividends, divisors))
    model.outputs = model.add_layer("BinaryOp", [a, b], {"op_type": op})
    return model


def test_the_edited_division_is_inexact(run_inexactly):
    assert run_inexactly(division(Binary.DIV, [6], [3])).item() != 2


@pytest.mark.parametrize("op", [Binary.FLOOR_DIVIDE, Binary.DIV], ids=lambda op: op.name)
def test_quotients_that_are_rounded_down_are_numpys(run_inexactly, op):
    whole = np.meshgrid(np.arange(-60, 61), np.arange(1, 30))
    # Above 2 ** 24 every float is whole, so these show all the bits of a quotient.
    large = RANDOM.uniform(-1e12, 1e12, 5000), RANDOM.uniform(-9, 9, 5000)
    special = [0, 1, -1, 1e-30, 3e38, np.inf], [5, 0, 0, 1e30, 1e-3, 2]
    model = division(op, *(np.concatenate(parts, axis=None) for parts in zip(whole, large, special, strict=True)))
    if op == Binary.DIV:
        model.outputs = model.add_layer("UnaryOp", model.outputs, {"op_type": Unary.FLOOR})
    np.testing.assert_array_equal(run_inexactly(model), model.run().outputs[0])


@pytest.mark.parametrize(
    ("type", "channels", "params"),
    [("ROIPooling", 1, {}), ("PSROIPooling", 7, {"output_dim": 1}), ("ROIAlign", 1, {"version": 1})],
)
def test_a_regions_bins_are_numpys_at_every_width(run_inexactly, type, channels, params):
    model, widths = Model(), np.arange(1, 65)
    image, regions = model.add_input((channels, 2, 70)), model.add_input((4,), len(widths))
    model.inputs[regions] = np.array([[0, 0, width, 1] for width in widths], np.float32)
    bins = {"pooled_width": 7, "pooled_height": 1, "spatial_scale": 1.0}
    model.outputs = model.add_layer(type, [image, regions], bins | params)
    np.testing.assert_allclose(run_inexactly(model), model.run().outputs[0], atol=1e-4)


@pytest.mark.parametrize(("op", "function"), [(Unary.SIN, np.sin), (Unary.COS, np.cos), (Unary.TAN, np.tan)])
def test_angles_of_any_size_need_no_built_in_function(op, function):
    magnitudes = 2.0 ** RANDOM.uniform(-30, 127.9, 3000)
    angles = np.concatenate([magnitudes, -magnitudes, np.arange(-99, 99) * np.pi / 4, [0, np.inf, np.nan]], dtype="f")
    model = model_of("UnaryOp", angles, op_type=op)
    net = model.load(use_vulkan_compute=True)
    (got,) = model.run_on(net).outputs
    with np.errstate(invalid="ignore"):
        expected = function(angles.astype(np.float64))
    np.testing.assert_allclose(
        np.arctan(got[0]), np.arctan(expected), rtol=1e-6, atol=1e-11
    )  # arctan tames tan's poles
    (stage,) = net.backend().stages
    used = set().union(*(spirv.built_in_functions(pipeline.spirv) for pipeline in stage.executable.pipelines))
    assert stage.executable.pipelines and not used & {spirv.SINE, spirv.COSINE, spirv.TANGENT}
