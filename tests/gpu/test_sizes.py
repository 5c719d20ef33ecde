"""Past the limits of one binding, one grid, one loop and one submission, with validation silent."""

from dataclasses import replace

import numpy as np
import pytest
from small_nets import SMOOTH, assert_runs_on_vulkan, counting_calls, on_vulkan, programs_of, smoothing, weighted

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.gpu.plan.memory_plan import plan_memory
from vkncnn.gpu.plan.program import Access
from vkncnn.gpu.run import stages
from vkncnn.tools.check.cases.case import Input
from vkncnn.tools.check.cases.model import Model, difference


def one_layer(type, source, **params):
    model = Model()
    model.outputs = model.add_layer(type, [model.add_input(source)], params)
    return model


def dispatches_of(net):
    return [dispatch for program in programs_of(net) for dispatch in program.dispatches]


def has_pages(net):
    bindings = [binding for dispatch in dispatches_of(net) for binding in dispatch.bindings]
    return any(binding.first_quad and binding.access is Access.BUFFER for binding in bindings)


def guaranteed_ranges():
    """The real device, with no larger bindings than Vulkan guarantees."""
    real, least = vkncnn.get_gpu_info().capabilities, Capabilities()
    return replace(real, max_storage_range=least.max_storage_range, max_texel_elements=least.max_texel_elements)


@pytest.mark.slow
def test_the_first_inner_product_of_vgg16():
    model = one_layer("InnerProduct", (512, 7, 7), num_output=4096, bias_term=1, weight_data_size=4096 * 25088)
    for changes in ({}, {"capabilities": guaranteed_ranges()}):
        with testing.switched(**changes):
            net = on_vulkan(model)
            assert_runs_on_vulkan(model, net, tolerance=1e-4)
    assert has_pages(net)


def test_64_channels_of_full_hd():
    model = one_layer("ReLU", (1,), slope=0.5)
    array = np.random.default_rng(0).random((64, 1080, 1920), np.float32)
    array -= 0.5
    with testing.switched(capabilities=guaranteed_ranges()), counting_calls() as calls:
        net = on_vulkan(model)
        result = net(array)
    assert has_pages(net) and calls["CmdDispatch"]
    for got, given in zip(result, array, strict=True):
        assert np.array_equal(got, np.maximum(given, given / 2))


def test_a_grid_of_more_than_65535_groups():
    model = one_layer("Pooling", (4, 2100, 2100), **SMOOTH)
    with testing.switched(**testing.MINIMAL, submission_seconds=100), counting_calls() as calls:
        net = on_vulkan(model)
        assert_runs_on_vulkan(model, net)
    assert max(dispatch.groups for dispatch in dispatches_of(net)) > 65535
    assert calls["CmdDispatch"] > len(dispatches_of(net))


def test_submissions_and_single_dispatches_are_cut_by_work():
    model = weighted((8, 100, 100))
    with testing.switched(submission_seconds=1e-4):
        net = on_vulkan(model)
        with counting_calls() as calls:
            assert_runs_on_vulkan(model, net)
    assert calls["QueueSubmit"] > 2 * len(dispatches_of(net))


def test_blobs_are_spread_over_several_allocations():
    model = Model()
    branches = model.add_layer("Split", model.add_layer("Pooling", [model.add_input((8, 64, 64))], SMOOTH), outputs=5)
    model.outputs = [model.add_layer("Pooling", [blob], SMOOTH)[0] for blob in branches]
    with testing.switched(capabilities=replace(vkncnn.get_gpu_info().capabilities, max_allocation=300_000)):
        assert_runs_on_vulkan(model, net := on_vulkan(model))
    assert len(plan_memory(programs_of(net)[0], net.backend().device.capabilities).arenas) > 1


MILLIONS = 3_000_000
LONG_SUMS = {
    "sum": ("Reduction", (MILLIONS,), {"operation": 0}),
    "global pooling": ("Pooling", (1, 1500, 2000), {"pooling_type": 1, "global_pooling": 1}),
    "softmax": ("Softmax", (MILLIONS,), {}),
    "layer norm": ("LayerNorm", (MILLIONS,), {"affine_size": MILLIONS, "affine": 0}),
    "dot product": ("InnerProduct", (MILLIONS,), {"num_output": 2, "weight_data_size": 2 * MILLIONS}),
}


@pytest.mark.parametrize(("type", "shape", "params"), LONG_SUMS.values(), ids=LONG_SUMS)
def test_sums_over_millions_of_values(type, shape, params):
    model = one_layer(type, Input(shape, low=0, high=1), **params)
    assert_runs_on_vulkan(model, on_vulkan(model), tolerance=1e-3)


def test_a_matrix_product_over_a_million_values():
    model = Model()
    operands = [model.add_input(Input(shape, low=0, high=1)) for shape in ((3, 1_000_000), (1_000_000, 2))]
    model.outputs = model.add_layer("MatMul", operands)
    assert_runs_on_vulkan(model, on_vulkan(model), tolerance=1e-3)


@pytest.mark.slow
def test_a_chain_of_20000_layers():
    model = Model()
    blob = model.add_input((8, 4, 4))
    for index in range(10_000):
        (blob,) = model.add_layer("Pooling", [blob], SMOOTH)
        (blob,) = model.add_layer("BinaryOp", [blob], {"op_type": 0, "with_scalar": 1, "b": index % 7 - 2.5})
    model.outputs = [blob]
    net = on_vulkan(model)
    assert_runs_on_vulkan(model, net, tolerance=1e-3)
    (stage,) = net.backend().stages
    assert len(stage.plan.program.dispatches) >= 10_000
    assert sum(plan_memory(stage.plan.program, Capabilities()).arenas) < 4096


def test_planning_stays_linear_when_a_chain_keeps_changing_sides(monkeypatch):
    monkeypatch.setattr(stages, "PART_LAYERS", 16)
    walked, plan = [], stages.plan
    monkeypatch.setattr(stages, "plan", lambda *arguments: walked.append(len(arguments[1])) or plan(*arguments))
    model = smoothing(400)
    net = on_vulkan(model)
    for layer in net.layers()[2::2]:
        layer.support_vulkan = False
    run = model.run_on(net)
    assert [step.device for step in run.placements] == ["vulkan", "cpu"] * 200
    assert difference(run.outputs[0], model.run().outputs[0]) < 1e-4
    assert sum(walked) < 400 * 8
