"""Runs on a device whose driver resets it when a submission takes too long. The clock is a fake."""

from contextlib import closing
from types import SimpleNamespace

import pytest
from small_nets import assert_runs_on_vulkan, counting_calls, failing, on_vulkan, smoothing

import vkncnn
from vkncnn.gpu.device import device as devices
from vkncnn.gpu.device.driver import Status, vk
from vkncnn.gpu.plan import schedule
from vkncnn.gpu.plan.traits import Traits
from vkncnn.gpu.run import executable

LAYERS = 16
ESTIMATE = 0.01  # seconds a layer, of which a first submission holds three


@pytest.fixture
def gpu(monkeypatch):
    """A Net on a device with a watchdog. Each submission takes `gpu.seconds`."""
    gpu = SimpleNamespace(seconds=0.0, model=smoothing(LAYERS))
    clock = SimpleNamespace(perf_counter=lambda: gpu.seconds * vk.calls["QueueSubmit"])
    monkeypatch.setattr(executable, "time", clock)
    monkeypatch.setattr(schedule, "DISPATCH_SECONDS", ESTIMATE)
    monkeypatch.setattr(devices, "traits_of", lambda capabilities: Traits(has_watchdog=True))
    with closing(vkncnn.VulkanDevice()) as device:
        gpu.net = on_vulkan(gpu.model)
        gpu.net.set_vulkan_device(device)
        yield gpu


def submissions(gpu, seconds):
    gpu.seconds = seconds
    with counting_calls() as calls:
        assert_runs_on_vulkan(gpu.model, gpu.net)
    return calls["QueueSubmit"]


def test_submissions_start_small_grow_on_a_fast_gpu_and_shrink_when_it_slows(gpu):
    assert submissions(gpu, seconds=0.001) >= LAYERS // 3
    assert submissions(gpu, seconds=0.001) == 1
    assert submissions(gpu, seconds=1.5) == 1
    assert submissions(gpu, seconds=0.25) >= 6


def test_a_slow_gpu_keeps_its_small_submissions(gpu):
    submissions(gpu, seconds=0.2)
    assert submissions(gpu, seconds=0.2) == submissions(gpu, seconds=0.2) >= LAYERS // 3


def test_the_run_after_a_lost_device_is_cut_finer(gpu):
    submissions(gpu, seconds=0.2)
    before = submissions(gpu, seconds=0.2)
    with failing("WaitForFences", Status.DEVICE_LOST):
        assert submissions(gpu, seconds=0.2) >= LAYERS > 2 * before
    assert submissions(gpu, seconds=0.2) >= LAYERS
