"""Seeded filter geometries through each convolution kernel, against numpy."""

from math import prod

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.tools.check.cases.model import Model, difference

sides = st.integers(5, 23)


def check(type, shape, params, variants, kernel, batch=1):
    model = Model()
    model.outputs = model.add_layer(type, [model.add_input(shape, batch)], params | {"bias_term": 1})
    net = model.load(use_vulkan_compute=True)
    net.backend().variants = variants
    (got,) = model.run_on(net).outputs
    (stage,) = net.backend().stages
    assert any(dispatch.variant.startswith(kernel) for dispatch in stage.plan.program.dispatches)
    assert difference(got, model.run().outputs[0]) < 5e-5
    net.clear()


@pytest.mark.parametrize("tile", ["23", "43", "63"])
@settings(max_examples=10)
@given(st.tuples(st.integers(8, 21), sides, sides), st.integers(8, 21), st.integers(0, 2), st.integers(1, 2))
def test_winograd(tile, shape, outputs, pad, batch):
    params = {"num_output": outputs, "kernel_w": 3, "pad_left": pad, "weight_data_size": 9 * outputs * shape[0]}
    variants = {"convolution": f"winograd{tile}", "gemm": "registers-4x8"}
    check("Convolution", shape, params | {"pad_value": 0.5}, variants, f"winograd_output/{tile}", batch)


@pytest.mark.parametrize("type", ["ConvolutionDepthWise", "DeconvolutionDepthWise"])
@pytest.mark.parametrize("core", ["shuffle-2x32", "scalar"])
@settings(max_examples=15)
@given(st.tuples(*[st.integers(1, 3)] * 7), st.integers(4, 9), st.integers(2, 40), sides, st.integers(0, 2))
def test_windows_and_phases(type, core, small, inputs, outputs, side, pad):
    names = ("kernel_h", "kernel_w", "stride_h", "stride_w", "dilation_h", "dilation_w", "group")
    params = dict(zip(names, small, strict=True))
    groups = params["group"]
    params |= {"num_output": groups * outputs, "weight_data_size": groups * outputs * inputs * prod(small[:2])}
    check(type, (groups * inputs, 7, side + 2), params | {"pad_left": pad}, {"gemm": core}, "gemm", 2)


@pytest.mark.parametrize(("kernel", "stride"), [(3, 1), (3, 2), (5, 2), (1, 2)])
@settings(max_examples=10)
@given(st.tuples(st.integers(2, 9), st.integers(5, 150), sides), st.integers(0, 2))
def test_depthwise_strips(kernel, stride, shape, pad):
    params = {"num_output": shape[0], "group": shape[0], "kernel_w": kernel, "stride_w": stride, "pad_left": pad}
    params["weight_data_size"] = shape[0] * kernel**2
    check("ConvolutionDepthWise", shape, params, {"depthwise": "strip"}, "depthwise_strip", 2)


def test_attention_in_blocks_of_queries(monkeypatch):
    monkeypatch.setattr("vkncnn.gpu.layers.attention.SCORES_AT_ONCE", 1)
    model = Model()
    inputs = [model.add_input(shape, 2) for shape in ((4, 70, 6), (2, 45, 6), (2, 45, 5), (70, 45))]
    model.outputs = model.add_layer("SDPA", inputs, {"attn_mask": 1})
    net = model.load(use_vulkan_compute=True)
    (got,) = model.run_on(net).outputs
    (stage,) = net.backend().stages
    assert sum(dispatch.shader.name == "softmax" for dispatch in stage.plan.program.dispatches) == 3
    assert difference(got, model.run().outputs[0]) < 1e-5
