"""Threads, forks, exits and the end of the instance."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from small_nets import (
    assert_runs_on_vulkan,
    counting_calls,
    live_objects,
    noise,
    on_vulkan,
    output_of,
    smoothing,
    start_python,
    weighted,
)

import vkncnn
from vkncnn.gpu.device.context import Scope
from vkncnn.gpu.device.driver import vk
from vkncnn.tools.check.cases.model import difference


def test_many_threads_share_one_net():
    model = weighted()
    net, reference = on_vulkan(model), model.load()
    net.layers()[2].support_vulkan = False
    inputs = [noise((8, 9, 11 + seed % 3), seed) for seed in range(96)]

    def run(array):
        with net.create_extractor() as extractor:
            extractor.input("blob0", array)
            result = np.array(extractor.extract(model.outputs[0])[1])
            assert [step.device for step in extractor.placement()] == ["vulkan", "cpu", "vulkan"]
            return result

    with ThreadPoolExecutor(8) as pool:
        for array, result in zip(inputs, pool.map(run, inputs), strict=True):
            assert difference(result, reference(array)) < 1e-5


def test_many_threads_load_run_and_drop_nets_on_one_device():
    model = weighted()
    expected = model.run(use_vulkan_compute=True).outputs[0]
    before = live_objects()
    with ThreadPoolExecutor(6) as pool:
        for run in pool.map(lambda _: model.run_on(on_vulkan(model)), range(36)):
            assert {step.device for step in run.placements} == {"vulkan"}
            np.testing.assert_array_equal(run.outputs[0], expected)
    assert live_objects() == before


def test_other_threads_run_while_one_waits_for_the_device():
    with vkncnn.get_gpu_device().context() as context, Scope(context) as scope:
        never_signalled, waiting = scope.create("Fence"), threading.Event()
        with vk.injecting(lambda name: waiting.set()):
            waiter = threading.Thread(
                target=vk.WaitForFences, args=(context.handle, 1, [never_signalled], 1, 2 * 10**9)
            )
            waiter.start()
            waiting.wait()
        waiter.join(0.02)
        still_waits = waiter.is_alive()
        waiter.join()
    assert still_waits


def test_results_outlive_later_runs_and_their_net():
    model = weighted()
    net, array = on_vulkan(model), noise((8, 9, 11))
    with net.create_extractor() as extractor:
        extractor.input("blob0", array)
        _, on_device = extractor.extract(model.outputs[0], on_device=True)
    on_host = net(array)
    expected = on_host.copy()
    net(noise((8, 9, 11), seed=1))
    net.clear()
    del net, extractor
    on_vulkan(model)(noise((8, 9, 11), seed=2))
    np.testing.assert_array_equal(on_host, expected)
    np.testing.assert_array_equal(on_device.numpy(), expected)


def test_a_net_that_is_dropped_frees_its_memory():
    model = weighted()
    model.run(use_vulkan_compute=True)
    before = live_objects()
    net = on_vulkan(model)
    model.run_on(net)
    assert vk.live_objects() > before
    del net
    assert live_objects() == before


def test_destroying_the_instance_frees_everything_and_nets_go_on():
    model = weighted()
    net = on_vulkan(model)
    model.run_on(net)
    mat, allocator = vkncnn.VkMat(4, 4), vkncnn.VkBlobAllocator(vkncnn.get_gpu_device())
    memory, info = allocator.fastMalloc(100), vkncnn.get_gpu_info()
    for _ in range(2):
        vkncnn.destroy_gpu_instance()
        assert vk.live_objects() == 0
    allocator.fastFree(memory)
    assert info.device_name()
    with pytest.raises(vkncnn.DeviceError, match="went with its device"):
        mat.numpy()
    assert_runs_on_vulkan(model, net)
    assert allocator.fastMalloc(100).capacity >= 100


@pytest.mark.parametrize("during", ["CreateComputePipelines", "AllocateMemory", "CmdDispatch", "WaitForFences"])
def test_the_instance_may_be_destroyed_in_the_middle_of_a_run(during, monkeypatch):
    model = smoothing(1)
    net = on_vulkan(model, pipeline_cache=vkncnn.PipelineCache(vkncnn.get_gpu_device()))
    call, once = getattr(vk, during), [True]

    def destroy_first(*arguments):
        if once and once.pop():
            vkncnn.destroy_gpu_instance()
        return call(*arguments)

    monkeypatch.setattr(vk, during, destroy_first)
    with counting_calls() as calls:
        assert_runs_on_vulkan(model, net)
    assert calls["DestroyDevice"]
    assert vk.live_objects() == 0


def test_another_thread_may_destroy_the_instance_again_and_again():
    model = smoothing(1)
    net = on_vulkan(model)
    with ThreadPoolExecutor(1) as pool:
        for delay in (0, 0.001, 0.01, 0.03, 0.1):
            run = pool.submit(lambda: [model.run_on(net) for _ in range(5)])
            threading.Event().wait(delay)
            vkncnn.destroy_gpu_instance()
            for outputs, placements in run.result():
                assert placements[0].device == "vulkan"
                assert difference(outputs[0], model.run().outputs[0]) < 1e-5


def test_a_net_that_has_run_is_pickled_and_works_in_a_spawned_worker():
    model = weighted()
    net = on_vulkan(model)
    net.set_vulkan_device(vkncnn.get_gpu_device())
    expected = model.run_on(net)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        run = pool.apply_async(model.run_on, (net,)).get(timeout=300)
    assert run.placements == expected.placements
    assert run.placements[0].device == "vulkan"
    np.testing.assert_array_equal(run.outputs[0], expected.outputs[0])


EXITS = {
    "with objects in cycles": """
        import vkncnn
        cycle = [net, net.create_extractor(), vkncnn.VkMat(3), vkncnn.VkImageMat(3), vkncnn.VulkanDevice()]
        cycle += [vkncnn.VkBlobAllocator(cycle[-1]).fastMalloc(8), cycle]
        assert_runs_on_vulkan(model, net)
        print("done")
    """,
    "with daemon threads at work": """
        import threading
        running = threading.Event()
        def work():
            while True:
                net(noise((8, 200, 200)))
                running.set()
        for _ in range(3):
            threading.Thread(target=work, daemon=True).start()
        running.wait()
        print("done")
    """,
    "with a thread and an exit handler that start late": """
        import atexit, threading
        def late():
            threading.main_thread().join()
            assert_runs_on_vulkan(model, net)
        atexit.register(lambda: print(assert_runs_on_vulkan(model, net) or "done"))
        net.backend()
        threading.Thread(target=late).start()
    """,
}


@pytest.mark.parametrize("script", EXITS.values(), ids=EXITS)
def test_the_interpreter_exits_with_status_0(script):
    assert output_of(start_python(script)) == "done\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_works_or_raises_and_never_hangs():
    script = """
        import threading, warnings, vkncnn
        warnings.simplefilter("ignore")
        def in_child(work):
            if not (child := os.fork()):
                work()
                sys.exit(0)
            assert os.waitpid(child, 0)[1] == 0

        in_child(lambda: assert_runs_on_vulkan(model, net))  # the parent has not used Vulkan yet
        assert_runs_on_vulkan(model, net)
        mat = vkncnn.VkMat(3)

        def after_use():
            for use in (lambda: model.run_on(net), mat.numpy):
                try:
                    use()
                except vkncnn.DeviceError as error:
                    print("spawn" in str(error), flush=True)
            print(model.run(use_vulkan_compute=True).placements[0].device, flush=True)
            net.clear()
            vkncnn.destroy_gpu_instance()

        # The fork happens while another thread is in the middle of a run, and holds every lock.
        waiting, forked = threading.Event(), threading.Event()
        with vk.injecting(lambda name: (waiting.set(), forked.wait(), None)[2] if name == "QueueSubmit" else None):
            thread = threading.Thread(target=model.run_on, args=(net,))
            thread.start()
            waiting.wait()
            in_child(after_use)
            forked.set()
            thread.join()
        assert_runs_on_vulkan(model, net)
    """
    assert output_of(start_python(script)).split() == ["True", "True", "cpu"]


@pytest.mark.skipif(os.name != "posix", reason="it needs signals")
def test_real_interrupts_at_any_moment_leave_the_net_usable():
    script = """
        import signal
        expected = model.run_on(net).outputs[0]
        armed = False
        def interrupt(*_):
            if armed:
                raise KeyboardInterrupt
        signal.signal(signal.SIGALRM, interrupt)
        sys.unraisablehook = lambda _: None  # Python drops an interrupt that lands in a finalizer
        interrupted = 0
        for turn in range(300):
            try:
                try:
                    armed = True
                    signal.setitimer(signal.ITIMER_REAL, 2e-5 * (1 + turn))
                    for width in range(12, 18):
                        net(noise((8, 9, width + turn % 50), turn))
                finally:
                    armed = False
            except KeyboardInterrupt:
                interrupted += 1
            armed = False
            assert np.array_equal(model.run_on(net).outputs[0], expected)
        assert_runs_on_vulkan(model, net)
        print(interrupted)
    """
    assert int(output_of(start_python(script))) > 0
