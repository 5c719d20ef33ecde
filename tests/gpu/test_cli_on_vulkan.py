"""The commands, and tiling, on a device."""

import json
import shlex

import numpy as np
import pytest
from command_line import Shell
from small_models import write_model

import vkncnn
from vkncnn.gpu.plan.lowering import LOWERINGS
from vkncnn.gpu.run.executable import Executable
from vkncnn.gpu.run.tuning import load_tuning, save_tuning

OVERFLOWING = """
Input data 0 1 data 0=20 1=20 2=16
Convolution small 1 1 data small 0=16 1=1 6=256
BinaryOp huge 1 1 small huge 0=2 1=1 2=1e6
Convolution last 1 1 huge last 0=16 1=1 6=256
"""
SINE_BETWEEN_CONVOLUTIONS = """
Input data 0 1 data 0=20 1=20 2=16
Convolution first 1 1 data a 0=16 1=1 6=256
Convolution second 1 1 a b 0=16 1=1 6=256
Convolution third 1 1 b phase 0=16 1=1 6=256
BinaryOp scale 1 1 phase turns 0=2 1=1 2=6.28
UnaryOp sine 1 1 turns wave 0=9
Convolution last 1 1 wave out 0=16 1=1 6=256
"""
ONE_CONVOLUTION = "Input data 0 1 data 0=6 1=6 2=8\nConvolution conv 1 1 data out 0=8 1=1 6=64"


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def test_probe_describes_the_device(shell):
    report = shell.json("probe")
    device, info = report["devices"][0], vkncnn.get_gpu_info(0)
    assert (device["name"], report["problems"]) == (info.device_name(), [])
    assert device["limits"]["max_shared_bytes"] == info.capabilities.max_shared_bytes
    assert device["options"]["use_fp16_storage"] == device["features"]["fp16_storage"] == info.capabilities.fp16_storage
    assert report["compiler"]["path"] in shell.ok("probe")
    assert "no Vulkan device 99" in shell.refuses("probe -d 99")


def test_probe_reports_conformance_failures(shell, monkeypatch):
    from vkncnn.tools.check import conformance

    outcomes = [conformance.Outcome("good", "fp32", 0.0, ""), conformance.Outcome("bad", "fp16", 0.5, "too far off")]
    monkeypatch.setattr(conformance, "run_conformance", lambda device, progress: conformance.Report(True, outcomes))
    outcome = shell("probe --conformance")
    assert outcome.status == 1
    assert "too far off" in outcome.out and "1 of 2 pass" in outcome.out


@pytest.mark.slow
def test_probe_runs_the_conformance_suite(shell):
    report = shell.json("probe --conformance")["conformance"]
    assert report["cases"] > 100 and report["validated"] and not report["failures"]


def test_inspect_says_how_well_the_tiles_fit(shell):
    write_model(shell.folder / "one.param", ONE_CONVOLUTION)
    report = shell.json("inspect one.param -d vulkan")
    (product,) = report["products"]
    assert product["issued"] >= product["useful"] == report["flops"] // 2
    assert "1 matrix products" in shell.ok("inspect one.param -d vulkan")


def test_inspect_says_where_and_why(shell):
    layers = shell.json("inspect model.param -d vulkan --featmask pool=16")["layers"]
    assert [layer["device"] for layer in layers[1:]] == ["vulkan", "cpu", "vulkan", "vulkan"]
    assert "featmask" in layers[2]["reason"]


def test_inspect_says_which_blobs_stay_in_fp32_and_why(shell):
    write_model(shell.folder / "sine.param", SINE_BETWEEN_CONVOLUTIONS)
    line = "inspect sine.param -d vulkan -p fp16"
    angle = "an angle in layer 'sine' (UnaryOp)"
    assert shell.json(line)["fp32_blobs"] == {"phase": angle, "turns": angle, "out": "an output"}
    assert f"Kept in fp32 for {angle}: phase, turns" in shell.ok(line)
    assert shell.json("inspect sine.param -d vulkan")["fp32_blobs"] == {}


def test_inspect_names_weights_that_fp16_would_lose(shell):
    param = write_model(shell.folder / "one.param", ONE_CONVOLUTION)
    assert shell.json("inspect one.param -d vulkan -p fp16")["fp32_weights"] == []
    param.with_suffix(".bin").write_bytes(bytes(4) + np.full(64, 1e-6, "<f4").tobytes())
    assert "Weights kept in fp32, as fp16 would lose some: conv" in shell.ok("inspect one.param -d vulkan -p fp16")


def test_compare_allows_for_attention_that_rounds_its_input(shell):
    lines = ["Input data 0 1 x0"]
    for block in range(4):
        lines.append(f"MultiHeadAttention attend{block} 1 1 x{block} y{block} 0=128 1=4 2=16384 18=2")
        lines.append(f"LayerNorm norm{block} 1 1 y{block} x{block + 1} 0=128")
    write_model(shell.folder / "int8.param", "\n".join(lines))
    report = shell.json("compare int8.param -s 64x128")
    assert report["agrees"] and report["tolerance"] == 0.1


def test_tiles_of_a_larger_picture_need_no_more_device_memory(shell):
    net = vkncnn.load(shell.folder / "upscaler.param", device="vulkan")
    tiler, image = vkncnn.Tiler(net, 16), np.random.default_rng(0).random((3, 100, 120), np.float32)
    tiler(image[:, :30, :40])
    (stage,) = net.backend().stages
    allocated = net.vulkan_device().context().allocated_bytes()
    result = tiler(image)
    assert list(net.backend().stages) == [stage] and stage.executable and not stage.on_numpy
    assert net.vulkan_device().context().allocated_bytes() <= allocated
    np.testing.assert_allclose(result, vkncnn.load(shell.folder / "upscaler.param", device="cpu")(image), atol=1e-4)


def test_compare_passes_a_sound_model(shell):
    report = shell.json("compare model.param photo.png")
    assert report["agrees"] and report["first_departure"] is None
    assert [(layer["name"], layer["device"]) for layer in report["layers"]] == [
        (name, "vulkan") for name in ("conv1", "pool", "fc", "prob")
    ]
    assert 0 < report["layers"][0]["error"] < 1e-5


def test_compare_finds_an_overflow_and_its_cure(shell):
    write_model(shell.folder / "big.param", OVERFLOWING)
    outcome = shell("compare big.param -p fp16 -O use_fp16_overflow_guard=off")
    assert outcome.status == 1
    assert "The first layer that departs is huge." in outcome.out
    assert "-O use_fp16_overflow_guard=on" in outcome.out


@pytest.mark.parametrize("only_when_fused", [False, True])
def test_compare_finds_a_wrong_kernel_and_a_featmask_that_avoids_it(shell, monkeypatch, only_when_fused):
    def wrong(builder, layer, inputs, shapes):
        unfused = any(other.type == "DeepCopy" for other in builder.graph.layers)
        return builder.apply("abs({0})" if only_when_fused and unfused else "abs({0}) + 1.0", inputs[0])

    monkeypatch.setitem(LOWERINGS, type(vkncnn.create_layer("AbsVal")), wrong)
    layers = "Input data 0 1 data 0=16\nReLU a 1 1 data a\nReLU b 1 1 a b\nAbsVal faulty 1 1 b c\nReLU d 1 1 c d"
    write_model(shell.folder / "faulty.param", layers)
    outcome = shell("compare faulty.param --json")
    report = json.loads(outcome.out)
    assert (outcome.status, report["first_departure"]) == (1, "faulty")
    assert report["remedy"]["arguments"] == ["--featmask", "faulty=16"]
    assert shell.json(f"compare faulty.param {shlex.join(report['remedy']['arguments'])}")["agrees"]


def test_bench_profiles_and_traces(shell):
    (result,) = shell.json("bench model.param --runs 2 --trace trace.json")["models"]
    assert result["device"] == vkncnn.get_gpu_info().device_name()
    dispatches = result["profile"]["dispatches"]
    assert {name for each in dispatches for name in each["layers"]} == {"conv1", "pool", "fc", "prob"}
    events = json.loads((shell.folder / "trace.json").read_text())["traceEvents"]
    assert [event["dur"] for event in events if event["ph"] == "X"] == [each["seconds"] * 1e6 for each in dispatches]


def test_tune_stores_the_winners_and_later_loads_use_them(shell, own_cache):
    param = write_model(shell.folder / "one.param", ONE_CONVOLUTION, weights=False)
    (problem,) = shell.json("tune one.param --runs 1")["problems"]
    assert len(problem["seconds"]) > 1 and not problem["faults"]
    assert problem["seconds"][problem["winner"]] * 0.95 <= min(problem["seconds"].values())
    capabilities = vkncnn.get_gpu_info().capabilities
    assert load_tuning(capabilities) == {problem["problem"]: problem["winner"]}

    other = list(problem["seconds"])[-1]
    save_tuning(capabilities, {problem["problem"]: other})
    net = vkncnn.load(write_model(param, ONE_CONVOLUTION), device="vulkan")
    net(np.ones((8, 6, 6)))
    (stage,) = net.backend().stages
    assert {choice.problem: choice.chosen for choice in stage.plan.choices}[problem["problem"]] == other


def test_tune_rejects_a_variant_that_is_wrong(shell, monkeypatch):
    write_model(shell.folder / "one.param", ONE_CONVOLUTION)
    net = vkncnn.load(shell.folder / "one.param", device="vulkan")
    net(np.ones((8, 6, 6)))
    (stage,) = net.backend().stages
    default, run = stage.plan.program.dispatches[-1].shader, Executable.run

    def spoiled(executable, *arguments):
        outcome = run(executable, *arguments)
        if executable.program.dispatches[-1].shader == default:
            outcome.outputs.update({blob: array + 1 for blob, array in outcome.outputs.items()})
        return outcome

    monkeypatch.setattr(Executable, "run", spoiled)
    report = shell.json("tune one.param --runs 1 --dry-run")
    (problem,) = report["problems"]
    assert problem["faults"][problem["default"]].startswith("wrong by")
    assert problem["winner"] in problem["seconds"] and report["stored"] is None
