"""Which blobs and weights the precision pass keeps in fp32. None of this needs a device."""

import numpy as np
import pytest
from half_precision import FP16, IMAGE, Sketch, half_bytes

from vkncnn.core.tensor.spec import Spec
from vkncnn.gpu import layers as _lowerings  # noqa: F401
from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.gpu.plan.packing import encode, fits_half, peak
from vkncnn.gpu.plan.planner import plan
from vkncnn.gpu.plan.precision import UNIFORM
from vkncnn.gpu.plan.program import Format
from vkncnn.gpu.plan.target import Target
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model

ROOMY = Capabilities(max_storage_buffers=32, max_storage_images=32, fp16_storage=True)
LEAST_NORMAL = 2.0**-14


def planned(model, variants=None, **options):
    net = model.load(**FP16 | options)
    graph = net.graph
    known = {graph.find_blob(name): Spec.of(value) for name, value in model.inputs.items()}
    wanted = frozenset(map(graph.find_blob, model.outputs))
    result = plan(graph, graph.schedule(known, wanted), known, wanted, Target(ROOMY, net.opt, variants=variants or {}))
    assert not result.refused
    return result


def formats(result, layers, *, writes=True, weights=False):
    """Return the formats of the blobs that these layers' dispatches write or read, or of the constants."""
    return {
        binding.storage.format
        for dispatch in result.program.dispatches
        for binding in dispatch.bindings
        if dispatch.layers[-1] in layers and binding.writes == writes and bool(binding.storage.constant) == weights
    }


def deep_features():
    """Return a model, and a large blob far from its input."""
    model = Sketch()
    return model, model.trunk(model.input(np.zeros(IMAGE)))


def last(model):
    return len(model.layers) - 1


def through_everything(model, x):
    """Light layers that store their results, fuse, or only move values."""
    a, b = model.layer("Split", model.binary("MUL", model.smooth(x), 3), outputs=2)
    halves = model.layer("Slice", a, outputs=2, indices=[7], axis=0)
    joined = model.layer("Concat", *halves[::-1], axis=0)
    flat = model.layer("Reshape", model.layer("Permute", model.binary("ADD", joined, b), order_type=3), w=-1)
    return model.smooth(model.layer("Reshape", flat, w=20, h=20, c=16))


def grid(model, x):
    points = model.layer("Reshape", x, w=2, h=40, c=80)
    return model.layer("GridSample", model.input(np.zeros(IMAGE)), points)


def rows(model, x):
    ids = model.layer("Reshape", x, w=-1)
    table = model.layer("Embed", ids, num_output=16, input_dim=5000, weight_data_size=80000)
    return model.layer("Reshape", table, w=80, h=80, c=16)


READERS = {
    "an index": rows,
    "a sampling coordinate": grid,
    "an angle": lambda model, x: model.unary("COS", x),
    "a number to round": lambda model, x: model.unary("FLOOR", x),
    "the argument of a logarithm": lambda model, x: model.unary("LOG", x),
    "the base of a power": lambda model, x: model.binary("POW", x, 3),
    "an exponent": lambda model, x: model.unary("EXP", x),
    "a divisor": lambda model, x: model.binary("RDIV", x, 1),
    "a term of a difference": lambda model, x: model.binary("SUB", x, model.input(np.zeros(IMAGE))),
    "a difference from its own mean": lambda model, x: model.layer("InstanceNorm", x, channels=16),
    "a vector to normalize": lambda model, x: model.layer("RMSNorm", x, affine_size=20, eps=1e-12),
    "a value to magnify": lambda model, x: model.layer("Scale", x, scale_data_size=16, weights=[1e5]),
}


@pytest.mark.parametrize("reason", READERS)
def test_what_a_fragile_layer_reads_is_fp32_back_to_the_nearest_heavy_layer(reason):
    model, x = deep_features()
    heavy = last(model)
    x = model.binary("MUL", x, 2) if reason == "a value to magnify" else through_everything(model, x)
    reader = last(model) + 1
    model.trunk(READERS[reason](model, x), 2)
    result = planned(model)
    assert result.fp32_reasons[heavy].startswith(reason)
    assert formats(result, range(heavy, reader)) <= {Format.FP32}
    assert formats(result, [heavy - 1]) == formats(result, [last(model) - 1]) == {Format.FP16}, "the rest stays fp16"
    assert (
        Format.FP16 in formats(result, [heavy, heavy + 1, heavy + 2], writes=False, weights=True) or "magnify" in reason
    )


def test_without_a_fragile_reader_or_without_the_pass_all_that_is_fp16():
    for reader, variants in (("NEG", {}), ("COS", UNIFORM)):
        model, x = deep_features()
        model.trunk(model.unary(reader, through_everything(model, x)), 1)
        assert formats(planned(model, variants), range(last(model))) == {Format.FP16}


def test_the_result_of_a_fragile_layer_is_fp16_again():
    model, x = deep_features()
    x = model.unary("SIN", model.binary("MUL", x, 30))
    sine = last(model)
    model.convolve(x)
    assert formats(planned(model), [sine]) == {Format.FP16}


def test_a_negated_term_makes_a_sum_a_difference():
    model, x = deep_features()
    heavy = last(model)
    model.convolve(model.binary("ADD", model.smooth(x), model.unary("NEG", model.input(np.zeros(IMAGE)))))
    assert planned(model).fp32_reasons[heavy].startswith("a term of a difference")


@pytest.mark.parametrize("bank", [False, True])
def test_a_front_end_and_a_filter_bank_are_fp32_throughout_before_a_logarithm(bank):
    model = Sketch()
    x = model.trunk(model.input(np.zeros(IMAGE)), 3 if bank else 1)
    power = model.binary("MUL", x, x)
    first = last(model)
    model.trunk(model.unary("LOG", model.convolve(power, weight=np.eye(16) + 0.1 if bank else None)), 1)
    result, layers = planned(model), range(first if bank else 0, first + 2)
    assert formats(result, layers) == {Format.FP32}
    assert (
        formats(result, [first + 2], writes=False)
        == formats(result, [first + 2], writes=False, weights=True)
        == {Format.FP32}
    )


@pytest.mark.parametrize(("between", "whole"), [("AbsVal", True), ("Sigmoid", False)])
def test_a_sum_that_can_reach_a_pole_is_fp32_from_the_input_on(between, whole):
    model, x = deep_features()
    model.unary("LOG", model.layer(between, x))
    assert (half_bytes([planned(model).program]) == 0) == whole


def test_an_output_is_fp32_back_to_a_heavy_layer_or_a_resize():
    model, x = deep_features()
    heavy = last(model)
    model.layer("Concat", model.layer("Sigmoid", x), model.binary("MUL", x, 8))
    assert formats(planned(model), range(heavy, last(model) + 1)) == {Format.FP32}
    model, x = deep_features()
    model.layer("Interp", x, resize_type=2, height_scale=2.0, width_scale=2.0)
    assert formats(planned(model), [heavy]) == {Format.FP16}


def test_inputs_and_constants_are_fp32_until_a_heavy_layer_reads_them():
    model = Sketch()
    x = model.smooth(
        model.binary("ADD", model.smooth(model.input(np.zeros(IMAGE))), model.constant(np.full(IMAGE, 4097)))
    )
    before = range(last(model) + 1)
    model.trunk(x)
    assert formats(planned(model), before) == {Format.FP32}


def test_small_blobs_are_fp32_and_large_weights_stay_fp16():
    model = Sketch()
    model.trunk(model.convolve(model.convolve(model.input(np.zeros((300, 2, 2))), 300)))
    result = planned(model)
    assert result.fp32_reasons[1] == "being small" and formats(result, range(2, 6)) == {Format.FP32}
    assert Format.FP16 in formats(result, [1], writes=False, weights=True)
    assert formats(result, range(2, 6), writes=False, weights=True) == {Format.FP32}


def test_a_residual_stream_before_layer_norms_stays_fp16():
    model, x = deep_features()
    first = last(model)
    for _ in range(2):
        stream, branch = model.layer("Split", x, outputs=2)
        x = model.binary("ADD", stream, model.convolve(model.layer("LayerNorm", branch, affine_size=20)))
    last_split = last(model) - 3
    model.convolve(model.layer("LayerNorm", x, affine_size=20))  # the last one reads no Split
    assert formats(planned(model), range(first, last_split)) == {Format.FP16}


@pytest.mark.parametrize("change", [{"weight": np.eye(16) - 1 / 16}, {"bias": -3e4}], ids=["zero sums", "bias"])
def test_a_first_layer_that_cancels_an_offset_is_fp32(change):
    model = Sketch()
    model.trunk(model.convolve(model.input(np.zeros(IMAGE)), **change))
    result = planned(model)
    assert formats(result, [1]) == formats(result, [1], writes=False, weights=True) == {Format.FP32}


def test_every_layer_can_give_its_result_in_fp32():
    """A lowering that stored its own result in the format of its scratch memory would defeat the pass."""
    rounded = []
    for name, case in all_cases().items():
        if case.host_only or not case.inputs or case.params.get("kv_cache"):
            continue
        model = Model.of(case)
        net = model.load(**FP16)
        graph, layer = net.graph, len(model.layers) - 1
        known = {graph.find_blob(blob): Spec.of(value) for blob, value in model.inputs.items()}
        wanted = frozenset(map(graph.find_blob, model.outputs))
        with pytest.MonkeyPatch.context() as patch:
            for limit in ("SMALL_BLOB", "LIGHT_WEIGHTS"):
                patch.setattr(f"vkncnn.gpu.plan.precision.{limit}", 0)
            program = plan(graph, (layer,), known, wanted, Target(ROOMY, net.opt)).program
        writers = {b.storage: each for each in program.dispatches for b in each.bindings if b.writes}
        for view in program.outputs.values():
            if (writer := writers.get(view.storage)) and writer.flops <= np.prod(view.shape):  # only a copy
                blobs = [b.storage for b in writer.bindings if not b.storage.constant]
                rounded += [name] * any(storage.format is Format.FP16 for storage in blobs)
    assert not rounded, " ".join(rounded)


def flushed_error(weights):
    """Return the worst output's or input's error on a driver that flushes subnormals."""
    stored = encode(weights, Format.FP16 if fits_half(weights) else Format.FP32).reshape(weights.shape)
    kept = np.where((stored.dtype == np.float16) & (np.abs(stored) < LEAST_NORMAL), 0, stored)
    return max(
        (np.linalg.norm(kept - weights, axis=axis) / np.linalg.norm(weights, axis=axis)).max() for axis in (0, 1)
    )


@pytest.mark.parametrize("scale", 10.0 ** np.arange(-9, 6, 0.5))
def test_weights_of_any_size_survive_a_driver_that_flushes_subnormals(scale):
    weights = np.float32(np.random.default_rng(0).normal(0, scale, (64, 64)))
    assert flushed_error(weights) < 0.02
    assert fits_half(weights) == (2e-3 < scale < 2e4)
    assert peak(weights) == np.abs(weights).max()


@pytest.mark.parametrize("line", [np.s_[3], np.s_[:, 3]], ids=["output", "input"])
@pytest.mark.parametrize("order", "CF")
def test_one_faint_output_or_input_keeps_the_weights_in_fp32(line, order):
    weights = np.random.default_rng(0).normal(0, 1, (64, 48)).astype(np.float32, order)
    dead = weights.copy()
    weights[line] *= 1e-6
    dead[line] = 0
    assert flushed_error(weights) < 0.02
    assert fits_half(dead), "a pruned channel loses nothing"
