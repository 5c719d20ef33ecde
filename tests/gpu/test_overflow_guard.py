"""An overflow of fp16 is never silent."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from small_nets import SMOOTH, assert_runs_on_vulkan, counting_calls, on_vulkan, programs_of, sample_of

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.plan.precision import UNIFORM
from vkncnn.gpu.plan.program import Format
from vkncnn.tools.check.cases.case import Input
from vkncnn.tools.check.cases.model import Model, difference

FP16 = {"use_fp16_packed": True, "use_fp16_storage": True}


def scaled(*factors, squash=False):
    """Each factor is followed by a pooling, so its product is stored. `squash` hides an infinity at the end."""
    model = Model()
    blob = model.add_layer("Pooling", [model.add_input(Input((8, 9, 11), low=0.5, high=1))], SMOOTH)
    for factor in factors:
        blob = model.add_layer("BinaryOp", blob, {"op_type": 2, "with_scalar": 1, "b": factor})
        blob = model.add_layer("Pooling", blob, SMOOTH)
    model.outputs = model.add_layer("TanH", blob) if squash else blob
    return model


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def in_fp16(model, **options):
    """The precision pass would keep these small blobs in fp32, and leave the guard nothing to see."""
    net = on_vulkan(model, **(options if options.keys() & FP16.keys() else FP16 | options))
    net.backend().variants = UNIFORM
    return net


def formats_written(net):
    (program,) = programs_of(net)
    return [binding.storage.format for each in program.dispatches for binding in each.bindings if binding.writes]


@pytest.mark.parametrize(
    ("options", "switches"),
    [(FP16, {}), (FP16, testing.MINIMAL), (FP16 | {"use_image_storage": True}, {})],
    ids=["storage", "packed on a minimal device", "images"],
)
def test_an_overflow_is_repeated_in_fp32_with_one_warning_and_remembered(options, switches):
    model = scaled(1.0, 1e6, 1e-6, 1.0, squash=True)
    with testing.switched(**switches):
        net = in_fp16(model, **options)
        with pytest.warns(vkncnn.PrecisionWarning, match=r"'layer4' \(BinaryOp\)") as caught:
            assert_runs_on_vulkan(model, net, tolerance=5e-3)
    assert len(caught) == 1
    assert formats_written(net)[1] in (Format.FP16, Format.FP16_PACKED), "the layers before it stay in fp16"
    with no_warnings(), counting_calls() as calls:
        assert_runs_on_vulkan(model, net, tolerance=5e-3)
    assert calls["QueueSubmit"] == 1


def test_without_the_guard_the_result_is_finite_and_wrong():
    model = scaled(1.0, 1e6, 1e-6, 1.0, squash=True)
    net = in_fp16(model, use_fp16_overflow_guard=False)
    with no_warnings():
        result = model.run_on(net).outputs[0]
    assert not programs_of(net)[0].flag_bytes
    assert difference(result, model.run().outputs[0]) > 0.1


def test_a_long_run_of_large_values_takes_one_repeat():
    model = scaled(1e6, *[1.0] * 20)
    with pytest.warns(vkncnn.PrecisionWarning), counting_calls() as calls:
        assert_runs_on_vulkan(model, in_fp16(model), tolerance=5e-3)
    assert calls["QueueSubmit"] == 2


def test_an_input_that_overflows_later_is_caught_then():
    model = scaled(1.0)
    net, small = in_fp16(model), sample_of(model)
    with no_warnings():
        expected = net(small)
    with pytest.warns(vkncnn.PrecisionWarning):
        assert difference(net(small * 1e6), expected * 1e6) < 5e-3


def test_an_infinity_that_was_given_is_no_overflow():
    model = scaled(1.0)
    array = sample_of(model).copy()
    array[0, 0, 0] = -np.inf
    net = in_fp16(model)
    with no_warnings():
        assert difference(net(array), model.load()(array)) < 5e-3
    assert not net.backend().fallbacks.fp32_layers


def test_a_warning_that_is_turned_into_an_error_leaves_the_net_usable():
    model = scaled(1e6)
    net = in_fp16(model)
    with no_warnings():
        with pytest.raises(vkncnn.PrecisionWarning):
            model.run_on(net)
        assert_runs_on_vulkan(model, net, tolerance=5e-3)
