"""Every multiplier, loader and split gives numpy's result, and the plan proves that it was the one that ran."""

from dataclasses import replace
from math import prod

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.kernels.gemm_multipliers import MULTIPLIERS, lack_of
from vkncnn.gpu.plan.precision import UNIFORM
from vkncnn.gpu.plan.program import Format
from vkncnn.tools.check.cases.model import Model, difference

FP16 = {"use_fp16_packed": True, "use_fp16_storage": True}
INT8 = {"use_int8_packed": True, "use_int8_storage": True}
# The options under which each is used, and the error allowed. int8 sums are exact.
SETTINGS = {
    "scalar": ({}, 1e-5),
    "packed": ({**FP16, "use_fp16_arithmetic": True}, 5e-3),
    "matrix": (FP16, 2e-3),
    "dot": (INT8, 1e-6),
    "int8-matrix": (INT8, 1e-6),
}
FLOAT_MULTIPLIERS, INT8_MULTIPLIERS = ("scalar", "packed", "matrix"), ("dot", "int8-matrix")
slow = pytest.mark.slow


def as_discrete(multiplier="scalar", **changes):
    """Plan for a discrete GPU that has whatever this driver can run, emulated or not."""
    device = replace(vkncnn.get_gpu_info().claimed_capabilities, device_class="discrete", **changes)
    if lack := lack_of(next(each for each in MULTIPLIERS if each.name == multiplier), device):
        pytest.skip(lack)
    return testing.switched(capabilities=device, all_multipliers=True, poison=True, guards=True)


def one_layer(type, shapes, batch=1, **params):
    """A DeepCopy before the layer makes it read blobs as it would inside a network."""
    model = Model()
    bottoms = [model.add_layer("DeepCopy", [model.add_input(shape, batch)])[0] for shape in shapes]
    model.outputs = model.add_layer(type, bottoms, params)
    return model


def convolution(shape, outputs, kernel, type="Convolution", batch=1, **params):
    count = outputs * shape[0] // params.get("group", 1) * kernel ** (len(shape) - 1)
    sizes = {"num_output": outputs, "kernel_w": kernel, "weight_data_size": count, "bias_term": 1}
    return one_layer(type, [shape], batch, **sizes, **params)


def gemm(m, n, k, **params):
    sizes = {"constantB": 1, "transB": 1, "constantN": n, "constantK": k}
    return one_layer("Gemm", [(m, k)], **sizes, **params)


def run(model, variants, **options):
    """Return the error against numpy, and the plan that ran."""
    with model.load(use_vulkan_compute=True, **options) as net:
        net.backend().variants = UNIFORM | variants
        (got,), placements = model.run_on(net)
        assert {step.device for step in placements if step.type != "Input"} == {"vulkan"}
        assert not net.backend().fallbacks.count
        (stage,) = net.backend().stages
        return difference(got, model.run().outputs[0]), stage.plan


def kernels_of(plan):
    return [dispatch.variant for dispatch in plan.program.dispatches]


def check(multiplier, model, **changes):
    options, tolerance = SETTINGS[multiplier]
    with as_discrete(multiplier, **changes):
        error, plan = run(model, {"gemm": multiplier, "convolution": "direct"}, **options)
    assert any(kernel.startswith(f"gemm_staged/{multiplier}-") for kernel in kernels_of(plan))
    assert error < tolerance
    return plan


FLOAT_LAYERS = [
    pytest.param(lambda: convolution((7, 9, 11), 21, 3, pad_left=1, pad_value=0.5, batch=2), id="ragged window"),
    pytest.param(lambda: one_layer("MatMul", [(2, 19, 37), (2, 37, 18)]), id="two blobs"),
    pytest.param(lambda: convolution((32, 8, 8), 32, 1), id="whole tiles", marks=slow),
    pytest.param(lambda: convolution((16, 13, 9), 12, 3, stride_w=2, dilation_w=2, pad_left=2), id="runs", marks=slow),
    pytest.param(lambda: convolution((12, 7, 7), 10, 3, "ConvolutionDepthWise", group=2), id="groups", marks=slow),
    pytest.param(
        lambda: convolution((8, 6, 5), 9, 4, "Deconvolution", stride_w=2, pad_left=1), id="phases", marks=slow
    ),
    pytest.param(lambda: convolution((5, 4, 5, 6), 8, 3, "Convolution3D", pad_left=1), id="volume", marks=slow),
]


@pytest.mark.parametrize("layer", FLOAT_LAYERS)
@pytest.mark.parametrize("multiplier", FLOAT_MULTIPLIERS)
def test_float_multiplier(multiplier, layer):
    model = layer()
    if multiplier == "packed" and model.layers[-1].type == "MatMul":
        with as_discrete(multiplier):  # without known weights, the guard could not foresee an overflow
            assert not any(
                "packed" in name for name in kernels_of(run(model, {"gemm": multiplier}, **SETTINGS["packed"][0])[1])
            )
    else:
        check(multiplier, model)


INT8_LAYERS = [
    pytest.param(lambda: convolution((7, 9, 11), 21, 3, pad_left=1, int8_scale_term=1), id="ragged window"),
    pytest.param(lambda: convolution((80, 6, 7), 24, 1, int8_scale_term=1), id="runs", marks=slow),
    pytest.param(lambda: one_layer("Gemm", [(19, 37), (37, 18)], quantize_term=2), id="two blobs", marks=slow),
]


@pytest.mark.parametrize("layer", INT8_LAYERS)
@pytest.mark.parametrize("multiplier", INT8_MULTIPLIERS)
def test_int8_multiplier_is_exact(multiplier, layer):
    check(multiplier, layer())


@pytest.mark.parametrize("multiplier", ["scalar", "packed", "dot"])
def test_a_result_of_three_channels_gets_a_narrow_tile(multiplier):
    more = {"int8_scale_term": 1} if multiplier == "dot" else {}
    plan = check(multiplier, convolution((16, 30, 30), 3, 3, pad_left=1, **more))
    assert next(choice.work for choice in plan.choices if choice.work).padding < 0.7


@pytest.mark.parametrize("multiplier", FLOAT_MULTIPLIERS)
def test_a_long_sum_of_few_rows_is_split(multiplier):
    plan = check(multiplier, gemm(12, 20, 1100))
    assert kernels_of(plan)[-1] == "sum_parts"
    assert next(choice.work for choice in plan.choices if choice.work).splits > 1


def test_long_sums_stay_in_fp32_under_fp16_arithmetic():
    """In fp16, a sum of 4096 ones stops at 2048."""
    model = gemm(16, 16, 4096)
    for name in model.inputs:
        model.inputs[name][:] = 1
    with as_discrete("packed", compute_units=1), model.load(use_vulkan_compute=True, **SETTINGS["packed"][0]) as net:
        net.layers()[-1].b = np.ones((4096, 16), np.float32)
        net.backend().variants = UNIFORM | {"gemm": "packed"}
        assert (model.run_on(net).outputs[0] == 4096).all()
        assert any("packed" in name for stage in net.backend().stages for name in kernels_of(stage.plan))


def test_fp16_products_that_would_overflow_and_cancel_move_to_fp32():
    model = gemm(16, 16, 64)
    for name in model.inputs:
        model.inputs[name][:] = 30000
    with as_discrete("packed"), model.load(use_vulkan_compute=True, **SETTINGS["packed"][0]) as net:
        net.layers()[-1].b = np.repeat(np.float32([1, -1] * 8), 4)[:, None] * np.ones(16, np.float32)
        net.backend().variants = UNIFORM | {"gemm": "packed"}
        with pytest.warns(vkncnn.PrecisionWarning):
            assert not model.run_on(net).outputs[0].any()


@pytest.mark.parametrize(
    ("core", "rows", "term"),
    [
        ("vector", 1, 400),
        ("vector", 3, 611),
        ("scalar", 20, 600),
        ("registers-4x4", 5, 402),
        pytest.param("vector", 2, 801, marks=slow),
        pytest.param("matrix", 20, 410, marks=slow),
        pytest.param("packed", 20, 601, marks=slow),
        pytest.param("scalar", 20, 800, marks=slow),
        pytest.param("registers-4x4", 5, 600, marks=slow),
    ],
)
def test_block_quantized_weights_stay_packed(core, rows, term):
    n, k, bits = 22, 301, term // 100
    options, tolerance = SETTINGS.get(core, SETTINGS["scalar"])
    with as_discrete(core if core in SETTINGS else "scalar"):
        error, plan = run(gemm(rows, n, k, quantize_term=term), {"gemm": core}, **options)
    (product,) = (dispatch for dispatch in plan.program.dispatches if dispatch.variant.startswith("gemm"))
    (weights,) = (binding.storage for binding in product.bindings if binding.storage.format is Format.UINT32)
    assert core in product.variant.replace("gemm_registers", "")
    assert weights.nbytes < 1.5 * n * k * bits / 8
    assert error < tolerance


@pytest.mark.parametrize(
    "layer",
    [
        pytest.param(lambda: gemm(1, 37, 530), id="one row"),
        pytest.param(lambda: one_layer("MatMul", [(3, 2, 70), (3, 70, 9)]), id="two blobs"),
        pytest.param(lambda: convolution((6, 4, 4), 5, 3, pad_left=1, stride_w=2), id="window", marks=slow),
        pytest.param(lambda: gemm(7, 5, 3), id="short", marks=slow),
    ],
)
def test_few_rows_take_the_matrix_vector_kernel(layer):
    with as_discrete():
        error, plan = run(layer(), {})
    assert any(kernel.startswith("gemm_vector") for kernel in kernels_of(plan))
    assert error < 1e-5


@pytest.mark.parametrize(
    ("tile", "options", "multiplier", "tolerance"),
    [
        (4, FP16, "scalar", 1e-3),
        pytest.param(2, SETTINGS["packed"][0], "packed", 5e-3, marks=slow),
        pytest.param(6, {}, "scalar", 1e-4, marks=slow),
    ],
)
def test_winograd_on_hardware(tile, options, multiplier, tolerance):
    model = convolution((10, 17, 22), 13, 3, pad_left=1, batch=2)
    with as_discrete(multiplier):
        error, plan = run(model, {"convolution": f"winograd{tile}3", "gemm": multiplier}, **options)
    into, product, back = kernels_of(plan)[-3:]
    assert (into, back) == (f"winograd_shared/{tile}3-input", f"winograd_shared/{tile}3-output")
    assert product.startswith(f"gemm_staged/{multiplier}-")
    assert error < tolerance


@slow
@pytest.mark.parametrize("multiplier", SETTINGS)
@settings(max_examples=5, phases=[Phase.generate])
@given(
    shape=st.tuples(st.integers(2, 70), st.integers(3, 20), st.integers(3, 20)),
    outputs=st.integers(2, 140),
    kernel=st.integers(1, 3),
    compute_units=st.sampled_from([1, 64]),
)
def test_any_shape_gets_a_tile_that_is_right(multiplier, shape, outputs, kernel, compute_units):
    assume(prod(shape[1:]) > 8)
    more = {"int8_scale_term": 1} if multiplier in INT8_MULTIPLIERS else {}
    check(multiplier, convolution(shape, outputs, kernel, pad_left=kernel // 2, **more), compute_units=compute_units)
