"""A multiplier that a device gets wrong is found before it gives a result, and is turned off."""

import json
from contextlib import closing
from dataclasses import replace

import pytest
from command_line import Shell
from small_nets import programs_of

import vkncnn
from vkncnn.core.errors import ShaderError
from vkncnn.gpu.device import compiler, testing
from vkncnn.gpu.device.driver import DeviceLostError
from vkncnn.gpu.device.pipeline import Pipeline
from vkncnn.gpu.kernels.gemm_multipliers import MULTIPLIERS, lack_of
from vkncnn.gpu.run import self_check
from vkncnn.tools.check.cases import Case
from vkncnn.tools.check.cases.model import Model, difference

PRODUCT = Model.of(Case("Convolution", [(16, 9, 9)], {"num_output": 16, "kernel_w": 1, "weight_data_size": 256}))
SCALAR_SUM = "sums[r][q] += a[i] * tile_b"
PORTABLE_SUM = "sum = sum + a.x * Product(b0)"


@pytest.fixture(autouse=True)
def discrete_device(monkeypatch, tmp_path):
    """With an empty cache, and no pipeline that another test has made."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    capabilities = replace(vkncnn.get_gpu_info().claimed_capabilities, device_class="discrete")
    with testing.switched(validation=True, capabilities=capabilities), closing(vkncnn.get_gpu_device()) as device:
        device.pipeline_cache.clear()
        yield device
        device.pipeline_cache.clear()


def miscompile(monkeypatch, *statements):
    """Have the compiler subtract where these statements add."""

    def spoilt(source, whole_text=compiler.whole_text):
        text = whole_text(source)
        for statement in statements:
            text = text.replace(statement, statement.replace("+", "-"))
        return text

    monkeypatch.setattr(compiler, "whole_text", spoilt)


def count_trials(monkeypatch):
    trials, error_of_multiplier = [], self_check._Trial.error_of_multiplier
    monkeypatch.setattr(
        self_check._Trial, "error_of_multiplier", lambda trial: trials.append(trial.name) or error_of_multiplier(trial)
    )
    return trials


def run_product():
    """Return its error, and the kernel that multiplied."""
    with PRODUCT.load(use_vulkan_compute=True) as net:
        (got,), placements = PRODUCT.run_on(net)
        assert placements[-1].device == "vulkan"
        (kernel,) = {each.shader.name for program in programs_of(net) for each in program.dispatches} - {"transpose"}
    return difference(got, PRODUCT.run().outputs[0]), kernel


def test_a_sound_multiplier_is_checked_once_for_all_nets(monkeypatch):
    trials = count_trials(monkeypatch)
    for _ in range(2):
        error, kernel = run_product()
        assert error < 1e-5 and kernel == "gemm_staged"
    assert trials == ["scalar"]


def test_a_wrong_multiplier_is_turned_off_and_stays_so(monkeypatch):
    miscompile(monkeypatch, SCALAR_SUM)
    trials = count_trials(monkeypatch)
    for _ in range(2):
        with pytest.warns(vkncnn.DriverWarning, match="scalar multiplier got a small product wrong.*report.*probe"):
            error, kernel = run_product()
        assert error < 1e-5 and kernel == "gemm_registers"
    assert trials == ["scalar"]


def test_a_verdict_does_not_outlive_its_kernel(monkeypatch, discrete_device):
    with monkeypatch.context() as patch, pytest.warns(vkncnn.DriverWarning):
        miscompile(patch, SCALAR_SUM)
        run_product()
    discrete_device.pipeline_cache.clear()
    assert run_product()[1] == "gemm_staged"


def test_a_device_that_gets_every_kernel_wrong_is_reported_each_time(monkeypatch):
    miscompile(monkeypatch, SCALAR_SUM, PORTABLE_SUM)
    trials = count_trials(monkeypatch)
    for _ in range(2):
        with pytest.warns(vkncnn.DriverWarning, match="so did the portable kernel. Do not trust"):
            run_product()
    assert len(trials) == 2


def test_a_multiplier_that_does_not_compile_is_not_lost_in_silence(monkeypatch):
    def refuse(pipeline, shader, *arguments, create=Pipeline._create):
        if shader.name == "gemm_staged":
            raise ShaderError("no such instruction")
        return create(pipeline, shader, *arguments)

    monkeypatch.setattr(Pipeline, "_create", refuse)
    with pytest.warns(vkncnn.DriverWarning, match="does not compile.*no such instruction"):
        error, kernel = run_product()
    assert error < 1e-5 and kernel == "gemm_registers"


def test_a_multiplier_that_resets_the_device_is_left_alone(monkeypatch):
    def reset(trial):
        raise DeviceLostError("VK_ERROR_DEVICE_LOST")

    monkeypatch.setattr(self_check._Trial, "error_of_multiplier", reset)
    with pytest.warns(vkncnn.DriverWarning, match="reset the device"):
        error, kernel = run_product()
    assert error < 1e-5 and kernel == "gemm_registers"


def test_probe_says_which_multipliers_are_in_use_and_why(monkeypatch, tmp_path, discrete_device):
    miscompile(monkeypatch, SCALAR_SUM)
    (device,) = json.loads(Shell(tmp_path)(f"probe --json --device {discrete_device.index}").out)["devices"]
    for multiplier in MULTIPLIERS:
        state, lack = device["multipliers"][multiplier.name], lack_of(multiplier, discrete_device.capabilities)
        expected = "got a small product wrong" if multiplier.name == "scalar" else lack or "passed its check"
        assert expected in state["reason"]
        assert state["in_use"] == (expected == "passed its check")
