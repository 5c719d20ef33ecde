"""What ncnn cannot judge of the elementwise layers: working in place, memory order, extremes and refusals."""

import math

import numpy as np
import pytest
from single_layer import image, make, run

from vkncnn.core.errors import ParamError, ShapeError
from vkncnn.core.registry import LAYERS
from vkncnn.cpu.layers.activations import fused_activation
from vkncnn.cpu.layers.arithmetic import Binary
from vkncnn.cpu.layers.elementwise import BLOCK, Elementwise
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model

ELEMENTWISE = {name: case for name, case in all_cases().items() if issubclass(LAYERS[case.type], Elementwise)}


@pytest.mark.parametrize("kind", sorted({case.type for case in ELEMENTWISE.values()}))
def test_any_input_of_the_right_shape_can_take_the_result(kind):
    for case in (case for case in ELEMENTWISE.values() if case.type == kind):
        layer = make(kind, **case.params)
        inputs = [x.astype(np.float32) for x in Model.of(case).inputs.values()]
        expected = layer.apply(*inputs)
        for index in (index for index, x in enumerate(inputs) if x.shape == expected.shape):
            copies = [x.copy() for x in inputs]
            assert layer.apply(*copies, out=copies[index]) is copies[index]
            np.testing.assert_allclose(copies[index], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "params", "others"),
    [
        ("Swish", {}, []),
        ("PReLU", {"num_slope": 6}, []),
        ("BatchNorm", {"channels": 6}, []),
        ("BinaryOp", {"op_type": Binary.MUL}, [np.ones(6, np.float32)]),
        ("Eltwise", {}, [image(6, 5, 7)]),
        ("Quantize", {}, []),
    ],
)
def test_channels_stay_last(kind, params, others):
    result = run(make(kind, **params), image(6, 5, 7), *others)
    assert result.strides[0] == result.itemsize


@pytest.mark.parametrize("part", [np.s_[:], np.s_[1:, ::2, ::-1]])
def test_a_blob_of_several_blocks_is_computed_whole(part):
    x = image(7, 101, 103)[part]
    assert x.base.size > 2 * BLOCK
    np.testing.assert_allclose(run(make("Swish"), x), x / (1 + np.exp(-x.astype(np.float64))), atol=1e-6)
    np.testing.assert_array_equal(run(make("ReLU"), x), np.where(x > 0, x, 0))


def test_erf_and_gelu_are_as_exact_as_float32():
    x = np.linspace(-9, 9, 4001, dtype=np.float32)
    erf = np.vectorize(math.erf, [np.float64])
    np.testing.assert_allclose(run(make("Erf"), x), erf(x), rtol=0, atol=3e-7)
    np.testing.assert_allclose(run(make("GELU"), x), x * (1 + erf(x / np.sqrt(2))) / 2, rtol=3e-7, atol=3e-7)


@pytest.mark.parametrize("kind", ["Softplus", "Mish", "Swish", "GELU", "HardSwish", "ReLU"])
def test_ramps_do_not_overflow(kind):
    x = np.array([-1e30, -1e4, 1e4, 1e30], np.float32)
    np.testing.assert_allclose(run(make(kind), x), [0, 0, 1e4, 1e30], rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize(("exponent", "expected"), [(2.0, [4, 0, 9]), (3.0, [-8, 0, 27]), (0.5, [np.nan, 0, 3**0.5])])
def test_pow_takes_a_negative_base(exponent, expected):
    layer = make("BinaryOp", op_type=Binary.POW, with_scalar=1, b=exponent)
    np.testing.assert_allclose(run(layer, [-2, 0, 3]), expected, rtol=1e-6)


def test_quantize_rounds_halves_away_from_zero():
    layer = make("Quantize")
    layer.scale = np.ones(1, np.float32)
    assert run(layer, [0.49999997, 0.5, 2.5, -2.5, 300, -300]).tolist() == [0, 1, 3, -3, 127, -127]


def test_integers_are_taken_by_value():
    assert run(make("AbsVal"), np.array([-3, 4], np.int32)).tolist() == [3.0, 4.0]


@pytest.mark.parametrize(
    ("kind", "params", "shapes", "message"),
    [
        ("BinaryOp", {}, [(5, 6, 7), (5, 3, 7)], "do not broadcast"),
        ("BinaryOp", {}, [(5, 6, 7), (6, 7)], "do not broadcast"),
        ("BinaryOp", {}, [(5,)], "two inputs"),
        ("Eltwise", {}, [(5, 6), (6, 5)], "same shape"),
        ("Eltwise", {"op_type": 1, "coeffs": [2.0, 1.0]}, [(5,)] * 3, "2 coeffs for 3"),
        ("BatchNorm", {"channels": 4}, [(5, 6, 7)], "4 means.*5 channels"),
        ("PReLU", {"num_slope": 4}, [(5, 6, 7)], "4 slopes"),
        ("Scale", {"scale_data_size": -233}, [(5, 6, 7), (4,)], "4 scales"),
        ("Bias", {"bias_data_size": 5}, [(5, 6)], "5 biases"),
        ("Quantize", {"scale_data_size": 4}, [(5, 6)], "4 scales"),
        ("Dequantize", {}, [(5,)], "int32"),
        ("GLU", {}, [(5, 6)], "odd size"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(kind, params, shapes, message):
    with pytest.raises(ShapeError, match=message):
        run(make(kind, **params), *(np.zeros(shape, np.float32) for shape in shapes))


@pytest.mark.parametrize(
    ("kind", "params", "message"),
    [
        ("UnaryOp", {"op_type": 99}, "op_type"),
        ("CELU", {"alpha": 0.0}, "alpha"),
        ("Log", {"base": 1.0}, "base"),
        ("Scale", {"scale_data_size": -233, "bias_term": 1}, "bias_term"),
    ],
)
def test_senseless_parameters_are_refused(kind, params, message):
    with pytest.raises(ParamError, match=message):
        make(kind, **params)


@pytest.mark.parametrize(("kind", "params"), [(7, []), (3, [0.0])])
def test_a_fused_activation_must_exist_and_have_its_parameters(kind, params):
    with pytest.raises(ParamError, match="activation_"):
        fused_activation(kind, params)
