"""The attention kernels give numpy's result at any size, and keep no scores in memory."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from small_nets import programs_of

import vkncnn
from vkncnn.core.tensor.spec import Spec
from vkncnn.gpu.device import testing
from vkncnn.gpu.kernels.gemm_multipliers import MATRIX, lack_of
from vkncnn.gpu.plan.precision import UNIFORM
from vkncnn.tools.check.cases.case import Case
from vkncnn.tools.check.cases.model import Model, difference

# Each variant, with the start of its dispatch's name.
KERNELS = {
    "vector": "attention_vector",
    "staged-scalar": "attention_staged/scalar",
    "staged-matrix": "attention_staged/matrix",
}
each_variant = pytest.mark.parametrize("variant", KERNELS)


def as_discrete(variant):
    device = replace(vkncnn.get_gpu_info().claimed_capabilities, device_class="discrete")
    if variant == "staged-matrix" and (lack := lack_of(MATRIX, device)):
        pytest.skip(lack)
    return testing.switched(capabilities=device, all_multipliers=True, poison=True, guards=True)


def sdpa(queries, keys, heads=4, groups=2, features=10, value_features=7, mask=True, batch=1):
    shapes = [(heads, queries, features), (groups, keys, features), (groups, keys, value_features)]
    model = Model()
    bottoms = [model.add_layer("DeepCopy", [model.add_input(shape, batch)])[0] for shape in shapes]
    masks = [model.add_input((queries, keys), batch)] if mask else []  # no copy, which would round it to fp16
    model.outputs = model.add_layer("DeepCopy", model.add_layer("SDPA", bottoms + masks, {"attn_mask": int(mask)}))
    next(iter(model.inputs.values()))[...] *= 8  # so that the peak of the scores matters
    return model


def loaded(model, variant, forced=True):
    net = model.load(use_vulkan_compute=True, use_fp16_storage=variant == "staged-matrix")
    net.backend().variants = UNIFORM | ({"attention": variant} if forced else {})
    return net


def kernels_of(net):
    return [dispatch.variant for program in programs_of(net) for dispatch in program.dispatches]


def assert_agrees(model, net, variant):
    error = difference(model.run_on(net).outputs[0], model.run().outputs[0])
    assert error <= (5e-3 if variant == "staged-matrix" else 1e-5)
    assert any(name.startswith(KERNELS[variant]) for name in kernels_of(net))


@each_variant
def test_one_net_takes_any_lengths(variant):
    with as_discrete(variant):
        net = loaded(sdpa(1, 1), variant)

        @settings(max_examples=8, derandomize=True, deadline=None, phases=[Phase.generate])
        @given(st.integers(2, 16), st.integers(2, 600), st.integers(1, 2))
        def check(queries, keys, batch):
            assert_agrees(sdpa(queries, keys, batch=batch), net, variant)

        check()
        assert "attention_merge" in kernels_of(net)


@each_variant
@pytest.mark.parametrize("hidden", [-np.inf, np.finfo(np.float32).min])
def test_masks_that_hide_whole_blocks_and_whole_rows(variant, hidden):
    model = sdpa(5, 300)
    *_, mask = model.inputs.values()
    mask[0, 0, :290] = mask[0, 1, 3:] = mask[0, 2] = hidden
    with as_discrete(variant):
        assert_agrees(model, loaded(model, variant), variant)


@pytest.mark.slow
@each_variant
@pytest.mark.parametrize(("features", "value_features"), [(64, 64), (80, 96), (128, 128)])
def test_the_heads_of_real_models(variant, features, value_features):
    model = sdpa(35, 131, features=features, value_features=value_features, mask=False)
    with as_discrete(variant):
        assert_agrees(model, loaded(model, variant), variant)


@pytest.mark.parametrize(("queries", "kernel"), [(1, "attention_vector"), (4096, "attention_staged")])
def test_a_gpu_fuses_by_default_and_keeps_no_scores(queries, kernel):
    heads, keys, features = 8, 4096, 16
    model = Model.of(Case("SDPA", [(heads, length, features) for length in (queries, keys, keys)]))
    with as_discrete("vector"):
        net = loaded(model, "vector", forced=False)
        graph = net.graph
        specs = {graph.find_blob(name): Spec.of(x) for name, x in model.inputs.items()}
        (plan,) = net.backend().plans(specs, graph.schedule(specs, graph.outputs), frozenset(graph.outputs), net.opt)
    dispatches = plan.program.dispatches
    assert dispatches[0].variant.startswith(kernel)
    written = (each.storage for dispatch in dispatches for each in dispatch.bindings if each.writes)
    assert sum(4 * storage.quads for storage in written) < heads * queries * keys / 4
