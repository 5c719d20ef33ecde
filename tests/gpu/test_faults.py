"""Faults that are injected where Vulkan is called: none gives a wrong result, a leak or a Net that is spoilt."""

import re
import warnings
from dataclasses import replace

import pytest
from small_models import CLASSIFIER, write_model
from small_nets import (
    assert_runs_on_vulkan,
    counting_calls,
    failing,
    live_objects,
    noise,
    on_vulkan,
    programs_of,
    smoothing,
    weighted,
)

import vkncnn
from vkncnn.core.formats import sources
from vkncnn.gpu.device import testing
from vkncnn.gpu.device.driver import Status, vk
from vkncnn.gpu.device.pipeline import Pipeline
from vkncnn.tools.check.cases.model import difference

FOR_EVER = 1 << 30
LOSSES = [("QueueSubmit", Status.DEVICE_LOST), ("WaitForFences", Status.DEVICE_LOST), ("WaitForFences", Status.TIMEOUT)]


@pytest.fixture
def own_device():
    """A device that no other test shares, to be lost or starved at will."""
    devices = []

    def open_device(**changes):
        with testing.switched(**changes):
            devices.append(vkncnn.VulkanDevice())
        return devices[-1]

    yield open_device
    for device in devices:
        device.close()


def net_on(device, model, **options):
    net = on_vulkan(model, **options)
    net.set_vulkan_device(device)
    return net


def warm_on_other_input(net):
    """Leave another input's result in the output's memory, where a run that did nothing would find it."""
    net(noise((8, 9, 11), seed=5))


@pytest.mark.parametrize(("function", "status"), LOSSES)
def test_a_lost_device_is_rebuilt_and_the_run_repeated(own_device, function, status):
    model = weighted()
    net = net_on(own_device(), model)
    warm_on_other_input(net)
    before = live_objects()
    with failing(function, status), counting_calls() as calls:
        assert_runs_on_vulkan(model, net)
    assert calls["CreateDevice"] == calls["DestroyDevice"] == 1
    assert live_objects() == before


@pytest.mark.parametrize(("function", "status"), LOSSES)
def test_a_second_loss_names_the_layers_and_leaves_the_net_usable(own_device, function, status):
    model = weighted()
    net = net_on(own_device(), model)
    warm_on_other_input(net)
    with failing(function, status, FOR_EVER), pytest.raises(vkncnn.DeviceError) as raised:
        model.run_on(net)
    assert re.search(r"failed twice, while running layer 'layer1' \(Convolution\).*'layer3'", str(raised.value))
    assert_runs_on_vulkan(model, net)


def test_a_device_that_does_not_open_again_is_sought_from_a_new_instance(own_device):
    device, model = own_device(), weighted()
    net = net_on(device, model)
    model.run_on(net)
    device.close()
    with failing("CreateDevice", Status.INITIALIZATION_FAILED), counting_calls() as calls:
        assert_runs_on_vulkan(model, net)
    assert calls["CreateInstance"] == 1


def test_only_the_layers_of_the_failed_submission_are_named(own_device):
    model = smoothing(4)
    net = net_on(own_device(submission_seconds=40e-6), model)
    model.run_on(net)
    last = len(programs_of(net)[0].dispatches) - 1
    submitted = []

    def lose_the_last(name):
        if name == "CreateDevice":
            submitted.clear()
        submitted.extend([name] * (name == "QueueSubmit"))
        return Status.DEVICE_LOST if name == "QueueSubmit" and len(submitted) > last else None

    with vk.injecting(lose_the_last), pytest.raises(vkncnn.DeviceError, match=r"running layer 'layer4' \(Pooling\):"):
        model.run_on(net)


def test_a_fence_that_is_signalled_for_work_that_was_not_done(own_device):
    model = weighted()
    net = net_on(own_device(), model)
    warm_on_other_input(net)
    skipped = ["QueueSubmit", "WaitForFences"]

    def do_nothing_once(name):
        return Status.SUCCESS if skipped[:1] == [name] and skipped.pop(0) else None

    with vk.injecting(do_nothing_once), counting_calls() as calls:
        assert_runs_on_vulkan(model, net)
    assert calls["CreateDevice"] == 1


def test_other_nets_on_a_lost_device_recover_and_its_vkmats_say_so(own_device):
    device, model = own_device(), weighted()
    victim, bystander = net_on(device, model), net_on(device, model)
    model.run_on(bystander)
    mat = vkncnn.VkMat(11, 9, 8, allocator=device.blob_allocator)
    with failing("QueueSubmit", Status.DEVICE_LOST):
        model.run_on(victim)
    with counting_calls() as calls:
        with pytest.raises(vkncnn.DeviceError, match="VkMat went with its device"):
            bystander(mat)
        assert_runs_on_vulkan(model, bystander)
    assert not calls["CreateDevice"]


ALLOCATING = re.compile("Allocate|Create|MapMemory|Bind(Buffer|Image)Memory|(Begin|End)CommandBuffer|QueueSubmit")


@pytest.mark.parametrize("options", [{}, {"use_image_storage": True, "staging": True}], ids=["direct", "staged-images"])
def test_each_allocation_of_a_load_and_a_run_fails_in_turn(own_device, options):
    options = dict(options)
    device, model = own_device(staging=options.pop("staging", False)), weighted(layers=1)
    expected = model.run().outputs[0]

    def load_and_run(first_failure, failures):
        """Return the number of allocations that were tried."""
        tried = []

        def starve(name):
            if not ALLOCATING.match(name):
                return None
            tried.append(name)
            return Status.OUT_OF_DEVICE_MEMORY if 0 <= len(tried) - 1 - first_failure < failures else None

        net = net_on(device, model, **options)
        try:
            with vk.injecting(starve):
                run = model.run_on(net)
        finally:
            net.clear()
        assert {step.device for step in run.placements} == {"vulkan"}
        assert difference(run.outputs[0], expected) < 1e-5
        return len(tried)

    load_and_run(0, 0)
    count, before = load_and_run(0, 0), live_objects()
    assert count >= 15
    for position in range(count):
        assert load_and_run(position, 1) > position, "one failure is survived"
        with pytest.raises(vkncnn.OutOfMemoryError, match=r"needs [\d.,]+ MiB, and .* has [\d.,]+ MiB available"):
            load_and_run(position, FOR_EVER)
        assert vk.live_objects() == before, f"allocation {position} leaks"
    assert device.context().allocated_bytes() == 0


@pytest.mark.parametrize(
    "function",
    [
        "CreateDevice",
        "CreateImage",
        "CreatePipelineCache",
        "CreateDescriptorSetLayout",
        "CreatePipelineLayout",
        "CreateShaderModule",
        "CreateComputePipelines",
    ],
)
def test_the_allocations_that_only_a_first_run_makes_fail_too(own_device, function):
    before, device, model = live_objects(), own_device(), smoothing(1)
    net = net_on(device, model)
    with failing(function, Status.OUT_OF_HOST_MEMORY, FOR_EVER), pytest.raises(vkncnn.OutOfMemoryError):
        model.run_on(net)
    assert_runs_on_vulkan(model, net)
    device.close()
    assert live_objects() <= before + 2  # the instance and its messenger, if this test was the first to need them


@pytest.mark.parametrize("address", [0, -1])
def test_a_failed_mapping_that_the_driver_calls_a_success_is_never_touched(own_device, monkeypatch, address):
    device, model = own_device(), smoothing()
    net = net_on(device, model)

    def map_nothing(*arguments):
        arguments[-1][0] = vk.ffi.cast("void*", address)

    with monkeypatch.context() as patch:
        patch.setattr(vk, "MapMemory", map_nothing)
        with pytest.raises(vkncnn.OutOfMemoryError, match="could not map"):
            model.run_on(net)
    assert device.context().allocated_bytes() == 0
    assert_runs_on_vulkan(model, net)


def test_a_full_heap_gives_the_sizes_and_a_smaller_input_then_runs(own_device):
    device = own_device(heap_bytes=8 << 20)
    model = smoothing()
    net = net_on(device, model)
    needed = net.estimate_memory((8, 500, 500))
    with pytest.raises(vkncnn.OutOfMemoryError, match=rf"needs {needed / 2**20:.1f} MiB, and .* has 8.0 MiB available"):
        net(noise((8, 500, 500)))
    assert device.context().allocated_bytes() == 0
    assert_runs_on_vulkan(model, net)


def test_the_cached_plans_of_any_net_make_room(own_device):
    device = own_device(heap_bytes=8 << 20)
    model = smoothing(shape=(8, 280, 280))
    idle, busy = net_on(device, model), net_on(device, model)
    model.run_on(idle)
    assert device.context().allocated_bytes() > 4 << 20
    assert_runs_on_vulkan(model, busy)
    assert len(idle.backend().stages) == 0
    assert_runs_on_vulkan(model, idle)


@pytest.mark.parametrize("staging", [False, True])
@pytest.mark.parametrize(("shape", "channels"), [((8, 300, 300), 8), ((1024, 9, 11), 1024)], ids=["blobs", "weights"])
def test_the_estimate_is_within_a_tenth_of_what_the_driver_is_asked_for(own_device, shape, channels, staging):
    device, model = own_device(staging=staging), weighted(shape, channels, layers=3)
    net = net_on(device, model)
    with counting_calls() as calls:
        estimate = net.estimate_memory(shape)
    assert not calls["AllocateMemory"]
    assert_runs_on_vulkan(model, net)
    assert estimate == pytest.approx(device.context().allocated_bytes(), rel=0.1)


def test_a_kernel_that_does_not_compile_gives_way_to_the_portable_one(own_device, monkeypatch):
    model, create = weighted((64, 24, 24), 64, layers=1), Pipeline._create
    if not vkncnn.get_gpu_info().capabilities.subgroup_size:
        pytest.skip("the default kernels of this device are the portable ones")
    rejected = []

    def without_subgroups(self, shader, *arguments):
        if shader.subgroups:
            rejected.append(shader)
            raise vkncnn.DeviceError("no")
        return create(self, shader, *arguments)

    monkeypatch.setattr(Pipeline, "_create", without_subgroups)
    net = net_on(own_device(), model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_runs_on_vulkan(model, net)
    assert rejected
    assert not any(dispatch.shader.subgroups for program in programs_of(net) for dispatch in program.dispatches)


@pytest.mark.parametrize("refuses_every_fp16_kernel", [False, True])
def test_a_refused_pipeline_gives_way_to_another_tile_or_to_fp32(own_device, monkeypatch, refuses_every_fp16_kernel):
    device = own_device(capabilities=replace(vkncnn.get_gpu_info().capabilities, device_class="discrete"))
    model, create, refused = weighted((32, 24, 24), 32, layers=2), Pipeline._create, []

    def products(net):
        return [each for program in programs_of(net) for each in program.dispatches if each.variant.startswith("gemm")]

    model.run_on(usual := net_on(device, model, use_fp16_storage=True))
    first_choice = products(usual)[-1].shader

    def refusing(self, shader, *arguments):
        if shader == first_choice or (refuses_every_fp16_kernel and "f16vec4 " in shader.source):
            refused.append(shader)
            raise vkncnn.DeviceError("no")
        return create(self, shader, *arguments)

    monkeypatch.setattr(Pipeline, "_create", refusing)
    device.pipeline_cache.clear()
    net = net_on(device, model, use_fp16_storage=True)
    (got,), placements = model.run_on(net)
    assert refused and {step.device for step in placements} == {"vulkan"}
    assert difference(got, model.run().outputs[0]) < 5e-3
    assert refuses_every_fp16_kernel or all(each.shader.name == "gemm_staged" for each in products(net))
    assert bool(net.backend().fallbacks.fp32_layers) == refuses_every_fp16_kernel


@pytest.mark.skipif(not sources.MAPS_FILES, reason="files are not mapped on this system")
def test_profile_never_touches_a_mapped_file_that_was_truncated(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAP_ABOVE_BYTES", 0)
    net = vkncnn.load(write_model(tmp_path / "model.param", CLASSIFIER), device="vulkan")
    (tmp_path / "model.bin").write_bytes(b"")
    with pytest.raises(vkncnn.FormatError, match="has changed"):
        vkncnn.profile(net, noise((3, 16, 16)))


def test_without_any_kernel_that_compiles_a_layer_runs_on_numpy_and_says_why(own_device):
    model = weighted()
    net = net_on(own_device(), model)
    with failing("CreateComputePipelines", Status.UNKNOWN, FOR_EVER), pytest.warns(vkncnn.FallbackWarning) as caught:
        run = model.run_on(net)
    assert "did not compile" in str(caught[0].message)
    assert difference(run.outputs[0], model.run().outputs[0]) < 1e-5
    for step in run.placements:
        assert step.device == "cpu"
        assert "vkCreateComputePipelines failed: UNKNOWN" in step.reason
    with warnings.catch_warnings(), counting_calls() as calls:
        warnings.simplefilter("error")
        model.run_on(net)
    assert not calls["CreateShaderModule"], "the Net remembers"


def test_ctrl_c_at_any_vulkan_call_leaves_the_net_usable(own_device):
    device, model = own_device(submission_seconds=40e-6), weighted()
    net = net_on(device, model)
    model.run_on(net)
    net.backend().close()
    before, position = live_objects(), 0
    while True:
        seen = []

        def interrupt(name, seen=seen, position=position):
            seen.append(name)
            if len(seen) == position + 1:
                raise KeyboardInterrupt

        try:
            with vk.injecting(interrupt):
                warm_on_other_input(net)
        except KeyboardInterrupt:
            position += 1
        else:
            break
        assert_runs_on_vulkan(model, net)
        net.backend().close()
    assert position > 20
    assert "WaitForFences" in seen
    net.backend().close()
    assert live_objects() == before


def test_a_second_ctrl_c_while_the_first_waits_gives_up_the_device(own_device):
    model = weighted()
    net = net_on(own_device(), model)
    warm_on_other_input(net)
    presses = ["first", "second"]

    def interrupt(name):
        if name == "WaitForFences" and presses and presses.pop():
            raise KeyboardInterrupt

    with vk.injecting(interrupt), pytest.raises(KeyboardInterrupt):
        model.run_on(net)
    with counting_calls() as calls:
        assert_runs_on_vulkan(model, net)
    assert calls["CreateDevice"] == 1
