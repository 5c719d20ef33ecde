"""Devices, allocators, VkMat, VkImageMat, VkCompute and PipelineCache."""

import pickle
import runpy
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_nets import assert_runs_on_vulkan, counting_calls, live_objects, noise, on_vulkan, smoothing, weighted

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.device.context import Scope
from vkncnn.gpu.device.vkmat import DeviceTensor
from vkncnn.gpu.run.executable import Executable
from vkncnn.tools.check.cases.model import difference

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "stay_on_device.py"))
ALLOCATORS = ["VkBlobAllocator", "VkWeightAllocator", "VkStagingAllocator", "VkWeightStagingAllocator"]


@pytest.fixture(params=[False, True], ids=["direct", "staged"])
def any_memory(request):
    with testing.switched(staging=request.param):
        yield


@pytest.fixture
def host_traffic(monkeypatch):
    """The shapes of all that goes to or comes from the device."""
    shapes = []
    run, upload, download = Executable.run, DeviceTensor.upload.__func__, DeviceTensor.download

    def running(self, arguments):
        outcome, inputs = run(self, arguments), arguments.inputs
        shapes.extend(each.shape for each in (*inputs.values(), *outcome.outputs.values()) if hasattr(each, "shape"))
        return outcome

    def uploading(cls, value, allocator=None):
        shapes.append(value.shape)
        return upload(cls, value, allocator)

    monkeypatch.setattr(Executable, "run", running)
    monkeypatch.setattr(DeviceTensor, "upload", classmethod(uploading))
    monkeypatch.setattr(DeviceTensor, "download", lambda self: shapes.append(self.spec.batched) or download(self))
    return shapes


def test_a_device_describes_itself():
    assert vkncnn.create_gpu_instance() == 0
    index = vkncnn.get_default_gpu_index()
    assert 0 <= index < vkncnn.get_gpu_count()
    device = vkncnn.get_gpu_device(index)
    assert device is vkncnn.get_gpu_device() is pickle.loads(pickle.dumps(device))
    info = device.info()
    assert info.device_name() == vkncnn.get_gpu_info(index).device_name() != ""
    assert info.api_version() >> 22 == 1
    assert len(info.pipeline_cache_uuid()) == 16
    assert 0 < device.get_heap_budget() <= info.memory_bytes >> 20
    for wrong in (vkncnn.get_gpu_count(), -2, "0"):
        with pytest.raises(vkncnn.UsageError, match="there is no Vulkan device"):
            vkncnn.VulkanDevice(wrong)


@pytest.mark.parametrize("name", ALLOCATORS)
def test_allocators_give_buffers_and_images_and_take_them_back(name):
    allocator = getattr(vkncnn, name)(vkncnn.get_gpu_device())
    before = live_objects()
    with counting_calls() as calls:
        buffers = [allocator.fastMalloc(1000) for _ in range(20)]
    assert calls["AllocateMemory"] == 1
    assert len({buffer.offset for buffer in buffers}) == 20
    image = allocator.fastMalloc(4, 5, 3, 4, 1)
    assert (
        image is None if name == "VkWeightStagingAllocator" else (image.width, image.height, image.depth) == (4, 5, 3)
    )
    for memory in (*buffers, image, buffers[0]):
        allocator.fastFree(memory)
    assert allocator.used_bytes == 0
    assert live_objects() == before
    for wrong in ((0,), (1, 2), (1 << 20, 1, 1, 4, 1), (4, 4, 1, 3, 1))[: 2 if image is None else 4]:
        with pytest.raises(vkncnn.UsageError):
            allocator.fastMalloc(*wrong)
    with pytest.raises(vkncnn.OutOfMemoryError):
        allocator.fastMalloc(1 << 50)


@settings(max_examples=25)
@given(steps=st.lists(st.tuples(st.integers(1, 40_000), st.integers(0, 9)), max_size=40))
def test_live_allocations_never_overlap(steps):
    allocator, slots = vkncnn.VkBlobAllocator(vkncnn.get_gpu_device()), {}
    with allocator.vkdev.context() as context:
        for size, slot in steps:
            if slot in slots:
                slots.pop(slot)[0].close()
            scope = Scope(context)
            slots[slot] = scope, allocator.buffer(scope, size)
            for (_, a), (_, b) in combinations(slots.values(), 2):
                assert a.block is not b.block or a.offset + a.size <= b.offset or b.offset + b.size <= a.offset
        for scope, span in slots.values():
            assert span.offset + span.size <= span.block.size
            scope.close()
    assert not allocator._blocks


@pytest.mark.parametrize("shape", [(7,), (3, 5), (3, 70, 101), (2, 3, 5, 7)])
def test_numbers_survive_every_way_through_the_device(any_memory, shape):
    array, command = noise(shape), vkncnn.VkCompute(vkncnn.get_gpu_device())
    chain = [vkncnn.Mat(array), vkncnn.VkMat(), vkncnn.VkImageMat(), vkncnn.VkImageMat(), vkncnn.VkMat(), vkncnn.Mat()]
    for source, target in pairwise(chain):
        command.record_clone(source, target, vkncnn.Option())
    assert chain[-1].empty()
    assert command.submit_and_wait() == 0
    np.testing.assert_array_equal(chain[-1].numpy(), array)
    for tensor in chain[1:-1]:
        np.testing.assert_array_equal(tensor.numpy(), array)
        assert all(getattr(tensor, size) == getattr(chain[0], size) for size in ("w", "h", "d", "c", "n", "dims"))


def test_batches_integers_zeros_and_empties():
    command, mat = vkncnn.VkCompute(), vkncnn.VkImageMat()
    integers = np.arange(-12, 12, dtype=np.int32).reshape(2, 3, 4)
    command.record_upload(vkncnn.Mat(integers, batch_index=0), mat)
    assert (mat.n, mat.shape, mat.numpy().dtype) == (2, (3, 4), np.int32)
    np.testing.assert_array_equal(mat.numpy(), integers)
    np.testing.assert_array_equal(vkncnn.VkMat(4, 3, 2).numpy(), np.zeros((2, 3, 4)))
    mat.release()
    assert mat.empty() and mat.dims == 0
    for wrong in (lambda: vkncnn.VkMat(0), lambda: pickle.dumps(mat), lambda: command.record_download(integers, mat)):
        with pytest.raises(vkncnn.UsageError):
            wrong()


@pytest.mark.parametrize("kind", ["VkMat", "VkImageMat"])
def test_an_extractor_in_ncnns_style(any_memory, kind):
    model = weighted((3, 9, 11))
    net, array = on_vulkan(model), noise((3, 9, 11))
    command, given, made, result = vkncnn.VkCompute(), getattr(vkncnn, kind)(), getattr(vkncnn, kind)(), vkncnn.Mat()
    command.record_upload(array, given, net.opt)
    with net.create_extractor() as extractor:
        extractor.input("blob0", given)
        assert extractor.extract(model.outputs[0], made, command) == 0
        assert {step.device for step in extractor.placement()} == {"vulkan"}
    command.record_download(made, result, net.opt)
    command.submit_and_wait()
    assert difference(result.numpy(), model.load()(array)) < 1e-5


def test_vkmats_pass_through_numpy_layers_and_between_devices():
    model = smoothing(1)
    net, array = on_vulkan(model), noise((8, 9, 11))
    expected = model.load()(array)
    foreign = vkncnn.VkMat.upload(array[np.newaxis], vkncnn.VulkanDevice().blob_allocator)
    assert difference(net(foreign), expected) < 1e-5
    net = on_vulkan(model)
    net.layers()[1].support_vulkan = False
    with net.create_extractor() as extractor:
        extractor.input("blob0", vkncnn.VkMat.upload(array[np.newaxis]))
        assert difference(extractor.extract(model.outputs[0], on_device=True)[1].numpy(), expected) < 1e-5


def test_two_nets_chain_with_no_trip_to_the_host(any_memory, host_traffic):
    load, image = EXAMPLE["load"], noise((8, 9, 11))
    result = EXAMPLE["chain"](load(EXAMPLE["BLUR"]), load(EXAMPLE["BRIGHTEN"]), image)
    assert host_traffic == [(1, 8, 9, 11)] * 2, "the image goes up, and the result comes down"
    assert difference(result, load(EXAMPLE["BRIGHTEN"], False)(load(EXAMPLE["BLUR"], False)(image))) < 5e-3


def test_a_kv_cache_stays_on_the_device(host_traffic):
    tokens = noise((6, 2, 1, 16))
    results = EXAMPLE["decode"](EXAMPLE["load"](EXAMPLE["DECODER"]), tokens)
    assert set(host_traffic) == {(1, 2, 1, 16)}, "nothing larger than a token crosses"
    for step, result in enumerate(results):
        past = tokens[: step + 1, :, 0].transpose(1, 0, 2)
        weights = np.exp(tokens[step] @ past.transpose(0, 2, 1) / 4)
        assert difference(result, weights / weights.sum(-1, keepdims=True) @ past) < 5e-3


def test_a_net_takes_its_memory_and_pipelines_from_where_the_options_say():
    with testing.switched(staging=True):
        device = vkncnn.get_gpu_device()
        blobs, staging = device.acquire_blob_allocator(), device.acquire_staging_allocator()
        workspace, cache, model = vkncnn.VkBlobAllocator(device), vkncnn.PipelineCache(device), smoothing(1)
        net = on_vulkan(model, blob_vkallocator=blobs, staging_vkallocator=staging, pipeline_cache=cache)
        assert_runs_on_vulkan(model, net)
    assert blobs.used_bytes and staging.used_bytes and cache.size()
    cache.clear()
    assert not cache.size()
    assert_runs_on_vulkan(model, net)
    net.opt.workspace_vkallocator = workspace
    assert_runs_on_vulkan(model, net)
    assert workspace.used_bytes
    net.clear()
    assert blobs.used_bytes == staging.used_bytes == workspace.used_bytes == 0
    device.reclaim_blob_allocator(blobs)


def test_an_allocator_of_the_wrong_kind_or_device_is_refused():
    model = smoothing(1)
    wrong = {
        "must be a VkStagingAllocator": {"staging_vkallocator": vkncnn.get_gpu_device().blob_allocator},
        "must be a VkAllocator": {"blob_vkallocator": vkncnn.PoolAllocator()},
        "another VulkanDevice": {"pipeline_cache": vkncnn.PipelineCache(vkncnn.VulkanDevice())},
    }
    for message, options in wrong.items():
        with pytest.raises(vkncnn.UsageError, match=message):
            model.run(use_vulkan_compute=True, **options)


def misuses():
    """Calls with a wrong argument, its name, and the built-in exception that each has always raised."""
    device, mat = vkncnn.get_gpu_device(), vkncnn.VkMat(2)
    blobs, command = device.blob_allocator, vkncnn.VkCompute(device)
    return [
        (lambda: vkncnn.get_gpu_info("0"), "device_index", ValueError),
        (lambda: vkncnn.get_gpu_device(index=0), "device_index", TypeError),
        (lambda: vkncnn.get_gpu_count(0), "get_gpu_count", TypeError),
        (lambda: vkncnn.create_gpu_instance("driver.json"), "driver_path", ValueError),
        (lambda: vkncnn.VulkanDevice(1.5), "device_index", ValueError),
        (lambda: vkncnn.VulkanDevice(0, "fast"), "switches", AttributeError),
        (lambda: device.reclaim_blob_allocator(None), "vkallocator", ValueError),
        (lambda: device.info().device_name(0), "device_name", TypeError),
        (lambda: vkncnn.PipelineCache(0), "vkdev", ValueError),
        (lambda: vkncnn.VkBlobAllocator(None), "vkdev", ValueError),
        (lambda: vkncnn.VkBlobAllocator(device, "large"), "preferred_block_size", TypeError),
        (lambda: blobs.fastMalloc("1"), "size", TypeError),
        (lambda: blobs.fastMalloc(1.5), "size", TypeError),
        (lambda: blobs.fastFree(mat), "memory", AttributeError),
        (lambda: blobs.fastFree(7), "memory", AttributeError),
        (lambda: device.staging_allocator.set_size_compare_ratio("half"), "ratio", TypeError),
        (lambda: device.staging_allocator.set_size_compare_ratio(2), "ratio", ValueError),
        (lambda: vkncnn.VkCompute(1), "vkdev", ValueError),
        (lambda: command.record_upload("text", mat), "src", ValueError),
        (lambda: command.record_upload(np.ones(2), None), "dst", ValueError),
        (lambda: command.record_upload(np.ones(2), mat, "fast"), "opt", AttributeError),
        (lambda: command.record_download(np.ones(2), vkncnn.Mat()), "src", ValueError),
        (lambda: command.record_clone(mat, 3), "dst", ValueError),
    ]


def test_a_wrong_argument_is_named():
    for call, name, builtin in misuses():
        with pytest.raises(vkncnn.UsageError, match=rf"\b{name}\b") as raised:
            call()
        assert isinstance(raised.value, builtin), name
