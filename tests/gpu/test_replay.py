"""Plans are recorded once, cached, and share their weights and pipelines."""

import json
import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from small_nets import (
    SMOOTH,
    assert_runs_on_vulkan,
    counting_calls,
    noise,
    on_vulkan,
    programs_of,
    sample_of,
    smoothing,
    weighted,
)

import vkncnn
from vkncnn.core.formats import sources
from vkncnn.core.tensor.spec import Spec
from vkncnn.gpu.device import testing, transfer
from vkncnn.gpu.run import stages
from vkncnn.gpu.run.profile import job_for
from vkncnn.gpu.run.tuning import load_tuning, save_tuning, tuning_path
from vkncnn.tools.check.cases.model import Model, difference


def calls_of_a_replay(model):
    # A device that an earlier test has lost would start with small submissions, and then record larger ones.
    net = on_vulkan(model, device=vkncnn.VulkanDevice())
    assert_runs_on_vulkan(model, net)
    with counting_calls() as calls:
        model.run_on(net)
    return calls, len(programs_of(net)[0].dispatches)


def test_a_replay_makes_the_same_calls_for_10_layers_as_for_300():
    (short, short_dispatches), (long, long_dispatches) = map(calls_of_a_replay, (smoothing(10), smoothing(300)))
    assert long_dispatches - short_dispatches == 290
    assert short == long
    assert long.total() <= 5


def test_a_new_size_compiles_nothing_and_uploads_no_weights():
    net = on_vulkan(weighted())
    net(noise((8, 9, 11)))
    weights = net.backend().device.weight_allocator.used_bytes
    larger = weighted((8, 10, 13))
    with counting_calls() as calls:
        assert_runs_on_vulkan(larger, net)
    assert calls["CmdDispatchIndirect"]
    assert not calls["CreateComputePipelines"]
    assert net.backend().device.weight_allocator.used_bytes == weights > 0


def test_the_cache_of_plans_is_bounded_and_drops_the_oldest(monkeypatch):
    monkeypatch.setattr(stages, "MAX_IDLE_STAGES", 3)
    net = on_vulkan(smoothing())

    def run_with_a_plan_of_its_own(name):
        net.backend().variants = {"no family": name}
        net(noise((8, 9, 11)))

    for name in "abcdae":
        run_with_a_plan_of_its_own(name)
    assert len(net.backend().stages) == 4
    for name, is_cached in (("a", True), ("b", False)):
        with counting_calls() as calls:
            run_with_a_plan_of_its_own(name)
        assert bool(calls["CmdDispatch"]) != is_cached


def test_the_results_of_a_call_share_no_memory():
    model = Model()
    source, passed_on = model.add_layer("Split", [model.add_input((8, 9, 11))], outputs=2)
    twins = model.add_layer("Split", model.add_layer("Pooling", [source], SMOOTH), outputs=2)
    net, x = on_vulkan(model), sample_of(model)
    results = [x, *net(x, outputs=[*twins, passed_on, "blob0"]).values(), *net(x, outputs=twins).values()]
    assert not any(np.shares_memory(*pair) for pair in combinations(results, 2))
    assert all(each.flags.writeable and each.flags.c_contiguous for each in results)


@pytest.mark.parametrize("device_class", ["software", "discrete"])
def test_a_gpu_puts_a_large_output_in_order_itself(device_class):
    model = smoothing(1, (8, 70, 70))
    capabilities = replace(vkncnn.get_gpu_info().capabilities, device_class=device_class)
    with testing.switched(capabilities=capabilities):
        net = on_vulkan(model)
        assert_runs_on_vulkan(model, net)
    (output,) = programs_of(net)[0].outputs.values()
    assert (output.strides[-1] == 1) == (device_class == "discrete")


def test_independent_dispatches_have_no_barrier_between_them():
    def barriers(branches):
        model = Model()
        source = model.add_layer("Pooling", [model.add_input((8, 9, 11))], SMOOTH)
        for blob in model.add_layer("Split", source, outputs=branches):
            model.outputs += model.add_layer("Pooling", [blob], SMOOTH)
        with counting_calls() as calls:
            assert_runs_on_vulkan(model, on_vulkan(model))
        return calls["CmdDispatch"], calls["CmdPipelineBarrier"]

    (few_dispatches, few), (many_dispatches, many) = barriers(3), barriers(9)
    assert many_dispatches == few_dispatches + 6
    assert many == few


def test_a_refused_layer_runs_on_numpy_between_two_plans():
    model = smoothing(3)
    net = on_vulkan(model)
    net.layers()[2].support_vulkan = False
    run = model.run_on(net)
    assert [step.device for step in run.placements] == ["vulkan", "cpu", "vulkan"]
    assert "support_vulkan" in run.placements[1].reason
    assert difference(run.outputs[0], model.run().outputs[0]) < 1e-5
    job = job_for(net, sample_of(model))
    known = {blob: Spec.of(value) for blob, value in job.known.items()}
    with counting_calls() as calls:
        assert list(net.backend().placements(known, job.layers, job.wanted, job.option).values()) == run.placements
    assert not calls


def test_blobs_cross_the_parts_of_a_graph_that_often_changes_sides(monkeypatch):
    monkeypatch.setattr(stages, "PART_LAYERS", 3)
    model = Model()
    skip, blob = model.add_layer("Split", model.add_layer("Pooling", [model.add_input((8, 9, 11))], SMOOTH), outputs=2)
    for _ in range(12):
        (blob,) = model.add_layer("Pooling", [blob], SMOOTH)
    model.outputs = model.add_layer("BinaryOp", [blob, skip])
    net = on_vulkan(model)
    for layer in net.layers()[3::4]:
        layer.support_vulkan = False
    for _ in range(2):
        with counting_calls() as calls:
            run = model.run_on(net)
        assert difference(run.outputs[0], model.run().outputs[0]) < 1e-5
    assert [step.device for step in run.placements].count("cpu") == 4
    assert calls["QueueSubmit"] >= 4
    assert not calls["CmdDispatch"]


@pytest.mark.parametrize("options", [{}, {"use_image_storage": True}])
def test_a_minimal_device_stages_flushes_and_invalidates(options):
    model = weighted()
    with testing.switched(poison=True, guards=True, **testing.MINIMAL), counting_calls() as calls:
        assert_runs_on_vulkan(model, on_vulkan(model, **options))
    assert calls["CmdCopyBuffer"] and calls["FlushMappedMemoryRanges"] and calls["InvalidateMappedMemoryRanges"]
    assert bool(calls["CmdClearColorImage"]) == bool(options)


def test_weights_pass_through_a_bounded_staging_buffer(monkeypatch):
    monkeypatch.setattr(transfer, "STAGING_BYTES", 64)
    model = weighted()
    with testing.switched(poison=True, guards=True, **testing.MINIMAL), counting_calls() as calls:
        assert_runs_on_vulkan(model, on_vulkan(model))
    assert calls["QueueSubmit"] > 2 * 8 * 8 * 4 // 64


def test_the_profile_has_every_dispatch_and_a_trace(tmp_path):
    model = weighted((8, 40, 40))
    profile = vkncnn.profile(on_vulkan(model), sample_of(model), runs=2)
    assert {name for each in profile.dispatches for name in each.layers} == {"layer1", "layer2", "layer3"}
    assert all(0 < each.seconds < 60 and each.gigabytes_per_second > 0 for each in profile.dispatches)
    assert any(each.gflops > 0 and "Convolution" in each.types for each in profile.dispatches)
    assert "layer3" in str(profile)
    profile.save_trace(tmp_path / "trace.json")
    events = [event for event in json.loads((tmp_path / "trace.json").read_text())["traceEvents"] if event["ph"] == "X"]
    assert len(events) == len(profile.dispatches)
    assert np.isclose(events[-1]["ts"] + events[-1]["dur"], profile.seconds * 1e6)


def test_profile_never_touches_a_mapped_file_that_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAP_ABOVE_BYTES", 0)
    model = weighted()
    (tmp_path / "model.param").write_text(model.param)
    (tmp_path / "model.bin").write_bytes(model.bin)
    net = vkncnn.load(tmp_path / "model.param", device="vulkan")
    (tmp_path / "model.bin").write_bytes(bytes(len(model.bin) - 4))
    with pytest.raises(vkncnn.FormatError, match=r"model\.bin has changed"):
        vkncnn.profile(net, sample_of(model))


def test_a_plan_is_written_out_on_request(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with testing.switched(plans=True, kernels=True):
        net = on_vulkan(weighted())
        for width in (11, 14):
            net(noise((8, 9, width)))
    fixed, ranged = sorted((path.read_text() for path in tmp_path.glob("*/plan-*.txt")), key=lambda text: "*" in text)
    assert "(1, 8, 9, 11)" in fixed and "*" not in fixed
    assert "rows=126*" in ranged and "groups at most" in ranged and "layer 'layer3'" in ranged
    kernels = re.findall(r"\S+\.comp", ranged)
    assert kernels and all((tmp_path / "vkncnn-debug" / name).exists() for name in kernels)


def test_a_net_on_numpy_cannot_be_profiled():
    model = smoothing()
    with pytest.raises(vkncnn.UsageError, match="runs on Vulkan"):
        vkncnn.profile(model.load(), sample_of(model))


def test_stored_winners_are_used_unless_a_variant_is_forced(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    model = weighted(layers=1)

    def choice_of(net):
        job = job_for(net, sample_of(model))
        known = {blob: Spec.of(value) for blob, value in job.known.items()}
        (plan,) = net.backend().plans(known, job.layers, job.wanted, job.option)
        return next(choice for choice in plan.choices if len(choice.candidates) > 1)

    default = choice_of(on_vulkan(model))
    capabilities = vkncnn.get_gpu_device().capabilities
    save_tuning(capabilities, {default.problem: default.candidates[-1]})
    net = on_vulkan(model)
    assert choice_of(net).chosen == default.candidates[-1] != default.chosen
    net.backend().variants = {default.family: default.chosen}
    assert choice_of(net).chosen == default.chosen

    assert load_tuning(replace(capabilities, identity="another-driver")) == {}
    tuning_path(capabilities).write_text("{damaged")
    assert choice_of(on_vulkan(model)).chosen == default.chosen
