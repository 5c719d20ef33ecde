"""Which memory is used, on the tables of real GPUs, and how uploads get there."""

from contextlib import closing

import numpy as np
import pytest
from small_nets import assert_runs_on_vulkan, counting_calls, failing, live_objects, on_vulkan, smoothing, weighted

import vkncnn
from vkncnn.gpu.device import transfer
from vkncnn.gpu.device.context import Scope
from vkncnn.gpu.device.driver import Status, vk
from vkncnn.gpu.device.heaps import DEVICE_LOCAL as LOCAL
from vkncnn.gpu.device.heaps import HOST_CACHED as CACHED
from vkncnn.gpu.device.heaps import HOST_COHERENT as COHERENT
from vkncnn.gpu.device.heaps import HOST_VISIBLE as VISIBLE
from vkncnn.gpu.device.heaps import Heap, MemoryType, ranked_types
from vkncnn.gpu.device.info import GpuType
from vkncnn.gpu.device.testing import switched
from vkncnn.gpu.plan.program import Format

MIB, GIB = 1 << 20, 1 << 30
LAZY = 16
# Memory types as (flags, heap), and heaps as (size, whether it is device-local).
CARD = (
    [(0, 1), (LOCAL | VISIBLE | COHERENT, 2), (LOCAL, 0), (VISIBLE | COHERENT, 1), (VISIBLE | CACHED, 1), (LAZY, 0)],
    [(8 * GIB, True), (16 * GIB, False), (256 * MIB, True)],
)
AMD_CARD_IN_A_MAC = (
    [(LOCAL, 0), (VISIBLE | COHERENT | CACHED, 1), (LOCAL | VISIBLE | CACHED, 0)],
    [(8 * GIB, True), (16 * GIB, False)],
)
AMD_INTEGRATED_ON_WINDOWS = (
    [(LOCAL, 0), (VISIBLE | COHERENT, 1), (LOCAL | VISIBLE | COHERENT, 0), (VISIBLE | COHERENT | CACHED, 1)],
    [(256 * MIB, True), (8 * GIB, False)],
)


def ranked(table, **wishes):
    types, heaps = table
    return ranked_types([MemoryType(*each) for each in types], [Heap(*each) for each in heaps], **wishes)


@pytest.mark.no_device
def test_a_card_keeps_blobs_in_its_own_memory_and_stages_through_the_hosts():
    assert ranked(CARD, discrete=True, for_host=False) == [2]
    assert ranked(CARD, discrete=True, for_host=True) == [4, 1]
    assert ranked(CARD, discrete=True, for_host=True, allowed=0b101111) == [3, 1]


@pytest.mark.no_device
def test_a_mac_with_an_amd_card_gets_private_memory_not_managed():
    assert ranked(AMD_CARD_IN_A_MAC, discrete=True, for_host=False) == [0]
    assert ranked(AMD_CARD_IN_A_MAC, discrete=True, for_host=True)[0] == 1


@pytest.mark.no_device
def test_an_integrated_gpu_has_the_hosts_heap_after_its_own():
    assert ranked(AMD_INTEGRATED_ON_WINDOWS, discrete=False, for_host=False) == [0, 3]


@pytest.fixture
def small_heap(monkeypatch):
    """An integrated GPU with 1 MiB of its own beside 1 GiB of the host's. Both are really the staging memory."""
    real_type = vkncnn.get_gpu_device().staging_allocator.buffer_memory_type_index
    info = vkncnn.get_gpu_info()
    real_flags = info.memory_types[real_type].flags
    if not real_flags & LOCAL:
        pytest.skip("needs memory that serves both the host and the device")
    monkeypatch.setattr(info, "memory_types", [MemoryType(LOCAL, 0), MemoryType(real_flags & ~LOCAL, 1)])
    monkeypatch.setattr(info, "heaps", [Heap(MIB, True), Heap(GIB, False)])
    monkeypatch.setattr(info, "type", lambda: GpuType.INTEGRATED)

    def allowing_both(function):
        def query(device, handle, requirements):
            function(device, handle, requirements)
            requirements.memoryTypeBits = 0b11

        return query

    def allocate(device, request, *rest, function=vk.AllocateMemory):
        request.memoryTypeIndex = real_type
        return function(device, request, *rest)

    for name in ("GetBufferMemoryRequirements", "GetImageMemoryRequirements"):
        monkeypatch.setattr(vk, name, allowing_both(getattr(vk, name)))
    monkeypatch.setattr(vk, "AllocateMemory", allocate)
    with switched(heap_bytes=GIB), closing(vkncnn.VulkanDevice()) as device:
        yield device


def test_a_model_larger_than_an_integrated_gpus_own_heap_runs(small_heap):
    context = small_heap.context()
    assert context.available_bytes() == small_heap.info().memory_bytes == GIB + MIB
    assert small_heap.get_heap_budget() == 1025
    model = weighted((8, 200, 200), layers=1)
    net = on_vulkan(model)
    net.set_vulkan_device(small_heap)
    assert_runs_on_vulkan(model, net)
    assert 0 < context.allocated_bytes(0) <= MIB < context.allocated_bytes(1)


def test_a_heap_that_refuses_gives_way_to_the_next(small_heap):
    context, allocator = small_heap.context(), small_heap.blob_allocator
    with failing("AllocateMemory", Status.OUT_OF_DEVICE_MEMORY):
        mat = vkncnn.VkMat(100, allocator=allocator)
    assert not mat.numpy().any()
    assert context.allocated_bytes(0) == 0 < context.allocated_bytes(1)
    with failing("AllocateMemory", Status.OUT_OF_DEVICE_MEMORY, times=2), pytest.raises(vkncnn.OutOfMemoryError):
        allocator.fastMalloc(MIB // 2)


@pytest.mark.parametrize("options", [{}, {"use_image_storage": True}], ids=["buffers", "images"])
def test_the_count_of_submissions_does_not_grow_with_the_count_of_weights(options):
    def submissions(model):
        with switched(staging=True), counting_calls() as calls:
            assert_runs_on_vulkan(model, on_vulkan(model, **options))
        return calls["QueueSubmit"]

    submissions(smoothing(1))  # whatever a device does only once
    assert submissions(weighted(layers=20)) == submissions(weighted(layers=2)) <= 4


@pytest.mark.parametrize("staging_bytes", [64, 1000, MIB])
def test_uploads_of_any_size_share_a_staging_buffer_and_keep_their_bytes(monkeypatch, staging_bytes):
    monkeypatch.setattr(transfer, "STAGING_BYTES", staging_bytes)
    random = np.random.default_rng(0)
    with switched(staging=True):
        device = vkncnn.get_gpu_device()
    staging = device.staging_allocator
    with device.context() as context, Scope(context) as scope:
        places = [device.blob_allocator.buffer(scope, size) for size in (4, 700, 0, 256, 2052)]
        places.insert(2, device.blob_allocator.image(scope, Format.FP32, 7, 9))
        sizes = [4, 700, 7 * 9 * 16, 0, 256, 2052]
        given = [random.integers(1, 64, max(0, size - 4), np.uint8) for size in sizes]
        with transfer.uploading(context, staging, sum(sizes)) as uploads:
            for index, (place, data) in enumerate(zip(places, given, strict=True)):
                (uploads.write_image if index == 2 else uploads.write)(place, data)
        for index, (place, data) in enumerate(zip(places, given, strict=True)):
            got = transfer.read_image(context, place, staging) if index == 2 else transfer.read(place, staging)
            np.testing.assert_array_equal(got, np.pad(data, (0, sizes[index] - data.size)))


def test_weights_whose_upload_was_interrupted_are_not_taken_as_present():
    model = weighted(layers=3)
    with switched(staging=True), closing(vkncnn.VulkanDevice()) as device:
        net = on_vulkan(model)
        net.set_vulkan_device(device)
        model.run_on(net)
        net.backend().close()
        before, presses = live_objects(), ["once"]

        def interrupt(name):
            if name == "QueueSubmit" and presses and presses.pop():
                raise KeyboardInterrupt

        with vk.injecting(interrupt), pytest.raises(KeyboardInterrupt):
            model.run_on(net)
        assert live_objects() == before
        assert_runs_on_vulkan(model, net)
