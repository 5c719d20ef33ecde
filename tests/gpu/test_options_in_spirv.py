"""Each option changes the code that the driver is given, and the answer stays right."""

import numpy as np
import pytest

from vkncnn.gpu.plan.precision import UNIFORM
from vkncnn.gpu.plan.program import Access
from vkncnn.tools.check.cases.model import Model, difference

# From the SPIR-V specification: (opcode, first operands...).
FLOAT16, INT8, VOTE, BALLOT, SHUFFLE = (17, 9), (17, 39), (17, 62), (17, 64), (17, 65)
STORAGE_16_BIT, STORAGE_8_BIT = (17, 4433), (17, 4448)
CONTROL_BARRIER, IMAGE_WRITE, EXTENDED_INSTRUCTION = (224,), (99,), 12
PACK_HALF = "packHalf2x16"


def instructions(spirv):
    words, at = np.frombuffer(spirv, "<u4").tolist(), 5
    while at < len(words):
        count, opcode = divmod(words[at], 1 << 16)
        yield PACK_HALF if opcode == EXTENDED_INSTRUCTION and words[at + 4] == 58 else (opcode, words[at + 1 : at + 2])
        at += count


def two_convolutions(**params):
    model = Model()
    x = model.add_input((16, 12, 12))
    for _ in range(2):
        sizes = {"num_output": 16, "kernel_w": 1, "weight_data_size": 256, "activation_type": 1}
        (x,) = model.add_layer("Convolution", [x], sizes | params)
    model.outputs = [x]
    return model


def run(model, variants=None, featmask=0, **options):
    """Return what the SPIR-V of a run holds, and the bindings that it used."""
    net = model.load(use_vulkan_compute=True, use_fp16_overflow_guard=False, **options)
    net.backend().variants = UNIFORM | (variants or {})
    for layer in net.layers():
        layer.featmask = featmask
    (got,), placements = model.run_on(net)
    assert {step.device for step in placements if step.type != "Input"} == {"vulkan"}
    assert difference(got, model.run().outputs[0]) < 3e-2
    (stage,) = net.backend().stages
    found = set()
    for pipeline in stage.executable.pipelines:
        for each in instructions(pipeline.spirv):
            found |= {each} if each == PACK_HALF else {(each[0],), (each[0], *each[1])}
    return found, [binding for dispatch in stage.plan.program.dispatches for binding in dispatch.bindings]


SHUFFLES, BROADCASTS, SHARES = {"gemm": "shuffle-2x32"}, {"gemm": "broadcast-2x16"}, {"gemm": "scalar"}


@pytest.mark.parametrize(
    ("option", "mark", "featmask", "variants", "others"),
    [
        ("use_fp16_packed", PACK_HALF, 1 << 1, None, {}),
        ("use_fp16_storage", STORAGE_16_BIT, 1 << 1, None, {}),
        ("use_fp16_arithmetic", FLOAT16, 1 << 0, None, {"use_fp16_packed": True}),
        ("use_image_storage", IMAGE_WRITE, 1 << 8, None, {}),
        ("use_subgroup_ops", SHUFFLE, 1 << 9, SHUFFLES, {}),
        ("use_subgroup_basic", SHUFFLE, 1 << 9, SHUFFLES, {}),
        ("use_subgroup_shuffle", SHUFFLE, 1 << 9, SHUFFLES, {}),
        ("use_subgroup_ballot", BALLOT, 1 << 9, BROADCASTS, {}),
        ("use_subgroup_vote", VOTE, 1 << 9, BROADCASTS, {}),
        ("use_shader_local_memory", CONTROL_BARRIER, 1 << 10, SHARES, {}),
    ],
)
def test_option(option, mark, featmask, variants, others):
    model = two_convolutions()
    assert mark in run(model, variants, **others, **{option: True})[0]
    assert mark not in run(model, variants, **others, **{option: False})[0]
    assert mark not in run(model, variants, featmask, **others, **{option: True})[0]


@pytest.mark.parametrize(("option", "mark"), [("use_int8_storage", STORAGE_8_BIT), ("use_int8_arithmetic", INT8)])
def test_int8_option(option, mark):
    model, plain = two_convolutions(int8_scale_term=1), {"use_int8_storage": False, "use_int8_arithmetic": False}
    assert mark in run(model, **plain | {option: True})[0]
    assert mark not in run(model, **plain)[0]


def test_int8_packed_keeps_a_quad_in_four_bytes():
    model = two_convolutions(int8_scale_term=1)
    for packed, smallest in ((True, 4), (False, 16)):
        _, bindings = run(model, use_int8_storage=False, use_int8_packed=packed)
        assert min(binding.storage.format.quad_bytes for binding in bindings) == smallest


def test_bf16_halves_the_blobs_without_fp16():
    found, bindings = run(two_convolutions(), use_bf16_storage=True)
    assert {binding.storage.format.glsl for binding in bindings if binding.writes} == {"bf16", "fp32"}
    assert not found & {PACK_HALF, STORAGE_16_BIT, FLOAT16}


def test_images_are_read_and_written():
    _, bindings = run(two_convolutions(), use_image_storage=True)
    assert {binding.writes for binding in bindings if binding.access is Access.IMAGE} == {False, True}


def test_a_layer_switched_after_a_run_moves_to_numpy():
    model = two_convolutions()
    net = model.load(use_vulkan_compute=True)
    assert model.run_on(net).placements[-1].device == "vulkan"
    net.layers()[-1].support_vulkan = False
    assert [step.device for step in model.run_on(net).placements[-2:]] == ["vulkan", "cpu"]
