"""What the planner makes of small graphs. None of this needs a device."""

from dataclasses import replace

import numpy as np
import pytest

import vkncnn
from vkncnn.core.tensor.spec import Spec
from vkncnn.gpu import layers as _lowerings  # noqa: F401
from vkncnn.gpu.plan.capabilities import Capabilities, DriverId, MatrixShape
from vkncnn.gpu.plan.planner import plan
from vkncnn.gpu.plan.program import Access, Format
from vkncnn.gpu.plan.target import Target
from vkncnn.tools.check.cases.model import Model

ROOMY = Capabilities(max_storage_buffers=32, max_storage_images=32, fp16_storage=True)
SOFTWARE = replace(ROOMY, device_class="software", subgroup_size=8, subgroup_operations=frozenset({"basic", "shuffle"}))


def convolve(model, x, inputs, outputs, kernel=1, **params):
    sizes = {"num_output": outputs, "kernel_w": kernel, "weight_data_size": inputs * outputs * kernel**2}
    return model.add_layer("Convolution", [x], {**sizes, "bias_term": 1, **params})[0]


def one_convolution(shape=(32, 40, 40), outputs=32, kernel=1):
    model = Model()
    model.outputs = [convolve(model, model.add_input(shape), shape[0], outputs, kernel)]
    return model


def planned(model, capabilities=ROOMY, net=None, **options):
    net = net or model.load(use_vulkan_compute=True, **options)
    graph = net.graph
    known = {graph.find_blob(name): Spec.of(value) for name, value in model.inputs.items()}
    wanted = frozenset(map(graph.find_blob, model.outputs))
    return plan(graph, graph.schedule(known, wanted), known, wanted, Target(capabilities, net.opt))


def kernels(result):
    """Return the kinds of shader that run, without the copies that lay the input and the output out."""
    names = [dispatch.shader.name.partition("_")[0] for dispatch in result.program.dispatches][1:]
    return names[:-1] if names[-1] == "transpose" else names


def product_of(result):
    (product,) = (each for each in result.program.dispatches if each.shader.name.startswith("gemm"))
    return product


def residual_block(model):
    x = convolve(model, model.add_input((3, 9, 9)), 3, 8)
    skip, branch = model.add_layer("Split", [x], outputs=2)
    inner = convolve(model, branch, 8, 8)
    (y,) = model.add_layer("BatchNorm", [inner], {"channels": 8})
    (y,) = model.add_layer("BinaryOp", [y, skip])
    model.outputs = model.add_layer("ReLU", [y])
    return inner


def test_batchnorm_residual_and_activation_join_the_convolution():
    model = Model()
    residual_block(model)
    assert kernels(planned(model)) == ["gemm", "gemm"]


def test_a_wanted_inner_blob_is_stored_and_the_rest_is_one_pass():
    model = Model()
    model.outputs = [residual_block(model), *model.outputs]
    assert kernels(planned(model)) == ["gemm", "gemm", "elementwise"]


def test_convolutions_write_straight_into_a_concat():
    model = Model()
    branches = model.add_layer("Split", [model.add_input((4, 9, 9))], outputs=2)
    (both,) = model.add_layer("Concat", [convolve(model, branch, 4, 8) for branch in branches])
    model.outputs = [convolve(model, both, 16, 4)]
    assert kernels(planned(model)) == ["gemm"] * 3


def test_zero_padding_joins_the_convolution():
    model = Model()
    (x,) = model.add_layer("Padding", [model.add_input((4, 9, 9))], {"top": 1, "bottom": 2, "left": 1})
    model.outputs = [convolve(model, x, 4, 8, 3)]
    assert kernels(planned(model)) == ["gemm"]


def test_constants_are_folded():
    model = Model()
    (constant,) = model.add_layer("Sigmoid", model.add_layer("MemoryData", [], {"w": 5}))
    model.outputs = model.add_layer("BinaryOp", [model.add_input((5,)), constant])
    result = planned(model)
    (dispatch,) = result.program.dispatches
    assert len(result.layers) == 3
    assert len(dispatch.layers) == 1


def test_planning_stops_at_a_layer_that_needs_numpy():
    model = Model()
    residual_block(model)
    net = model.load(use_vulkan_compute=True)
    net.layers()[4].support_vulkan = False
    result = planned(model, net=net)
    assert result.refused == {4: "its support_vulkan is false"}
    assert result.layers == (1, 2, 3)
    assert len(result.program.outputs) == 2  # what the refused layer reads, and the skip connection


@pytest.mark.parametrize(
    ("capabilities", "options", "variant"),
    [
        (replace(ROOMY, device_class="discrete"), {}, "gemm_staged/scalar"),
        (replace(ROOMY, device_class="discrete"), {"use_shader_local_memory": False}, "gemm_registers/registers-4x4"),
        (ROOMY, {}, "gemm_staged/scalar"),
        (SOFTWARE, {}, "gemm_registers/shuffle"),
        (SOFTWARE, {"use_subgroup_shuffle": False}, "gemm_registers/registers"),
        (SOFTWARE, {"use_sgemm_convolution": False}, "gemm_registers/registers-4x4"),
        (replace(SOFTWARE, subgroup_size=0), {}, "gemm_registers/registers"),
        (replace(SOFTWARE, subgroup_size=2), {}, "gemm_registers/registers"),
    ],
)
def test_the_device_class_and_the_options_pick_the_core(capabilities, options, variant):
    assert product_of(planned(one_convolution(), capabilities, **options)).variant.startswith(variant)


@pytest.mark.parametrize(
    ("capabilities", "channels", "row_bytes"), [(SOFTWARE, 256, 1024 + 64), (SOFTWARE, 252, 1008), (ROOMY, 256, 1024)]
)
def test_rows_that_would_share_cache_sets_are_moved_apart(capabilities, channels, row_bytes):
    model = Model()
    model.outputs = [convolve(model, convolve(model, model.add_input((4, 5, 5)), 4, channels), channels, 4)]
    result = planned(model, capabilities, use_fp16_storage=False, use_fp16_packed=False)
    (between,) = (binding.storage for binding in result.program.dispatches[1].bindings if binding.writes)
    assert between.nbytes == 25 * row_bytes


@pytest.mark.parametrize("tile", [2, 4, 6])
def test_each_winograd_switch_allows_its_own_tile(tile):
    switches = {f"use_winograd{each}3_convolution": each == tile for each in (2, 4, 6)}
    model = one_convolution((64, 50, 50), 64, 3)
    assert planned(model, SOFTWARE, **switches).program.dispatches[-1].variant == f"winograd_output/{tile}3"
    assert kernels(planned(model, SOFTWARE, **switches, use_winograd_convolution=False)) == ["gemm"]


LARGE_GPU = replace(ROOMY, device_class="discrete", compute_units=64, max_shared_bytes=49152, max_group_threads=1024)
WITH_MATRICES = replace(
    LARGE_GPU, subgroup_size=32, subgroup_sizes=(32,), matrix_shapes=(MatrixShape(16, 16, 16, "fp16"),)
)


@pytest.mark.parametrize("capabilities", [ROOMY, LARGE_GPU, WITH_MATRICES], ids=["integrated", "discrete", "matrices"])
@pytest.mark.parametrize(
    ("shape", "outputs", "kernel"),
    [((160, 130, 130), 32, 3), ((64, 194, 194), 64, 3), ((256, 56, 56), 256, 1), ((1024, 14, 14), 256, 1)],
)
def test_a_product_pads_little_and_fills_the_device_or_splits_its_sums(capabilities, shape, outputs, kernel):
    result = planned(one_convolution(shape, outputs, kernel), capabilities, use_fp16_storage=True)
    (work,) = (choice.work for choice in result.choices if choice.work)
    assert work.padding <= 0.15
    assert work.fill >= 0.5 or work.splits > 1
    assert ("matrix" in result.multipliers) == (capabilities is WITH_MATRICES)


def test_one_shader_serves_the_sizes_of_one_tile_and_weights_are_shared():
    small, large = (product_of(planned(one_convolution((4, side, side + 1), 8, 3))) for side in (200, 300))
    assert small.shader == large.shader
    keys = [[b.storage.constant.key for b in each.bindings if b.storage.constant] for each in (small, large)]
    assert keys[0] == keys[1] != []


def test_fusion_keeps_to_the_guaranteed_number_of_buffers():
    model = Model()
    residual_block(model)
    result = planned(model, Capabilities(max_texel_elements=0))
    assert not result.refused
    assert max(len(dispatch.bindings) for dispatch in result.program.dispatches) == 4


def test_a_blob_past_the_binding_range_is_bound_in_pages():
    result = planned(one_convolution(), replace(ROOMY, max_storage_range=1 << 16))
    bindings = result.program.dispatches[-1].bindings
    assert max(binding.quads for binding in bindings) == (1 << 16) // 16
    assert sum(binding.quads for binding in bindings if binding.writes) == 32 * 40 * 40 // 4


def test_a_blob_past_the_image_limits_is_a_buffer():
    def accesses(size):
        result = planned(one_convolution(), replace(ROOMY, max_image_size=size), use_image_storage=True)
        return set(product_of(result).shader.accesses)

    assert Access.IMAGE in accesses(128)
    assert Access.IMAGE not in accesses(64)


@pytest.mark.parametrize(("factor", "format"), [(1, Format.FP16), (1e6, Format.FP32), (1e-6, Format.FP32)])
def test_weights_outside_fp16s_range_stay_in_fp32(factor, format):
    model = one_convolution()
    net = model.load(use_vulkan_compute=True, use_fp16_storage=True)
    net.layers()[1].weight = net.layers()[1].weight * np.float32(factor)
    assert product_of(planned(model, net=net)).bindings[1].storage.format is format


def test_long_attention_never_stores_all_its_scores():
    model, length = Model(), 8192
    model.outputs = model.add_layer("SDPA", [model.add_input((2, length, 8)) for _ in range(3)])
    storages = {binding.storage for dispatch in planned(model).program.dispatches for binding in dispatch.bindings}
    assert max(4 * storage.quads for storage in storages) <= 2 * length * length // 32


def test_a_wrong_shape_is_an_error_and_no_fallback():
    model = one_convolution()
    model.inputs = {name: value[:, :5] for name, value in model.inputs.items()}
    with pytest.raises(vkncnn.ShapeError, match="32 input channels"):
        planned(model)


def test_swiftshader_is_offered_no_kernel_that_takes_it_minutes_to_compile():
    attention = Model()
    attention.outputs = attention.add_layer("SDPA", [attention.add_input((2, 64, 8)) for _ in range(3)])

    def offered(driver_id):
        plans = (planned(model, replace(SOFTWARE, driver_id=driver_id)) for model in (one_convolution(), attention))
        choices = (choice for plan in plans for choice in plan.choices if choice.family in ("gemm", "attention"))
        return {name.partition("-")[0] for choice in choices for name in choice.candidates}

    assert offered(DriverId.MESA_LLVMPIPE) - offered(DriverId.GOOGLE_SWIFTSHADER) >= {"shuffle", "staged"}
