"""One plan serves a range of sizes: it gives what a fresh Net gives, and a new size costs nothing."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from resizing import assert_same_as_fresh_nets, random_sizes
from small_nets import counting_calls, noise, on_vulkan, smoothing, weighted

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.run import session, stages
from vkncnn.gpu.run.transfers import Transfers
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model, difference
from vkncnn.tools.check.trials import MODES, groups

# A few of each kind of kernel. The others take too long to compile for every run of the tests.
QUICK_TYPES = {"Convolution", "Concat", "Softmax", "Interp", "LSTM", "PixelShuffle", "SDPA"}
MODE_NAMES = ("fp32", "discrete", "fp32-edge", "minimal", "fp16-storage", "images")


def pytest_generate_tests(metafunc):
    if "case_name" not in metafunc.fixturenames:
        return
    trials = []
    for number, names in enumerate(groups().values()):
        chosen = names if metafunc.config.getoption("full_conformance") else [random.Random(number).choice(names)]
        for turn, name in enumerate(chosen, number):
            marks = () if all_cases()[name].type in QUICK_TYPES else pytest.mark.slow
            trials.append(pytest.param(name, MODE_NAMES[turn % len(MODE_NAMES)], marks=marks))
    metafunc.parametrize(("case_name", "mode_name"), trials)


@pytest.mark.filterwarnings("ignore::vkncnn.PrecisionWarning")
def test_growing_and_shrinking_sizes_give_what_a_fresh_net_gives(case_name, mode_name):
    case, mode = all_cases()[case_name], MODES[mode_name]
    model = Model.of(case, through="DeepCopy" if mode.inner else "")
    capabilities = mode.capabilities(vkncnn.get_gpu_info().capabilities)
    with testing.switched(poison=True, guards=True, staging=mode.minimal, capabilities=capabilities):
        sizes = random_sizes(case, seed=len(case_name), count=7)
        assert assert_same_as_fresh_nets(model, sizes, mode.options, mode.tolerance) >= 2


@pytest.fixture
def plannings(monkeypatch):
    planned, plan_stage = [], session.plan_stage
    monkeypatch.setattr(session, "plan_stage", lambda *arguments: planned.append(1) or plan_stage(*arguments))
    return planned


def assert_right(model, net, shape):
    x = noise(shape, seed=sum(shape))
    with model.load() as on_numpy:
        assert difference(net(x), on_numpy(x)) < 1e-4


@pytest.mark.parametrize("staging", [False, True])
def test_after_a_few_calls_a_new_size_plans_compiles_and_allocates_nothing(plannings, staging):
    model, rng = weighted(), random.Random(0)
    with testing.switched(staging=staging):
        net = on_vulkan(model)
        for size in ((20, 21), (23, 16), (13, 26)):
            net(noise((8, *size)))
        plannings.clear()
        with counting_calls() as calls:
            for _ in range(20):
                assert_right(model, net, (8, rng.randint(6, 40), rng.randint(6, 40)))
    assert calls["QueueSubmit"] == 20
    assert not plannings
    assert not [name for name in +calls if name.startswith(("Create", "Allocate", "CmdDispatch", "UpdateDescriptor"))]
    assert len(net.backend().stages) == 2


def test_a_size_that_keeps_growing_is_planned_a_logarithmic_number_of_times(plannings):
    net = on_vulkan(smoothing(1))
    for width in range(10, 1000, 7):
        net(noise((8, 9, width)))
    assert len(plannings) <= 6
    assert len(net.backend().stages) == 2


def test_a_wrong_shape_still_names_the_layer_and_keeps_the_plan(plannings):
    net = on_vulkan(weighted())
    for size in (9, 10, 13):
        net(noise((8, size, 11)))
    with pytest.raises(vkncnn.ShapeError, match=r"layer 'layer1' \(Convolution\) cannot take \(7, 12, 11\)"):
        net(noise((7, 12, 11)))
    plannings.clear()
    net(noise((8, 12, 11)))
    assert not plannings


def test_a_large_plan_gets_little_room_to_grow(monkeypatch):
    monkeypatch.setattr(stages, "AMPLE_BYTES", 1 << 20)
    net = on_vulkan(smoothing())
    for size in ((100, 200), (200, 101)):
        net(noise((8, *size)))
    held = max(stage.executable.nbytes for stage in net.backend().stages)
    assert 1.1 < held / net.estimate_memory((8, 200, 101)) < 1.4


def test_room_to_grow_never_takes_memory_that_the_run_lacks():
    model = smoothing()
    with testing.switched(heap_bytes=8 << 20):
        device = vkncnn.VulkanDevice()
    net = on_vulkan(model)
    net.set_vulkan_device(device)
    for size in (250, 270, 280, 100, 279):
        assert_right(model, net, (8, size, size))
    device.close()


def test_grids_that_are_cut_into_slices_follow_the_size():
    model = weighted()
    with testing.switched(submission_seconds=40e-6, poison=True):
        net = on_vulkan(model)
        for size in (60, 70, 5, 130, 31):
            with counting_calls() as calls:
                assert_right(model, net, (8, size, size + 1))
    assert calls["QueueSubmit"] > 3


def test_vkmats_of_changing_sizes_go_in_and_come_out():
    model = weighted()
    net = on_vulkan(model)
    for width in (11, 14, 9, 23, 10):
        x = noise((8, 9, width))
        with net.create_extractor() as extractor, model.load() as on_numpy:
            extractor.input(net.input_names()[0], vkncnn.VkMat.upload(x[np.newaxis]))
            _, result = extractor.extract(net.output_names()[0], on_device=True)
            assert difference(result.numpy(), on_numpy(x)) < 1e-4


def test_one_threads_upload_overlaps_anothers_run_and_neither_sees_the_others_sizes(monkeypatch):
    model = weighted()
    net = on_vulkan(model)
    for width in (20, 23):
        net(noise((8, 9, width)))
    both_uploading, upload = threading.Barrier(2, timeout=60), Transfers.upload

    def upload_together(transfers, arguments):
        upload(transfers, arguments)
        both_uploading.wait()

    monkeypatch.setattr(Transfers, "upload", upload_together)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda width: assert_right(model, net, (8, 9, width)), range(10, 30)))
