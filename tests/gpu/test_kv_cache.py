"""KV caches grow in place, stay where they are, and never change under a Mat that refers to them."""

import copy
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_decoders import FEATURES, FRAMES, GROUPS, HEADS, WIDTH, Sequence
from small_nets import counting_calls, programs_of

import vkncnn
from vkncnn import Mat
from vkncnn.core.tensor.cache import LEAST_CAPACITY, KVCache
from vkncnn.gpu.device import testing

KINDS = ["shared", "tiled", "cross"]
on_both = pytest.mark.parametrize(
    "vulkan", [pytest.param(False, marks=pytest.mark.no_device), True], ids=["numpy", "vulkan"]
)


def prefilled(kind, vulkan, count=3, **options):
    return Sequence(kind, use_vulkan_compute=vulkan, **options).continued(count)


def numbers_of(sequence):
    return [mat.clone().numpy() for mat in sequence.caches.values()]


@pytest.fixture
def downloads(monkeypatch):
    seen, download = [], KVCache.download
    monkeypatch.setattr(KVCache, "download", lambda cache: seen.append(cache.spec) or download(cache))
    return seen


@on_both
@pytest.mark.parametrize("kind", KINDS)
def test_steps_append_in_place_and_download_nothing(kind, vulkan, downloads):
    first = last = prefilled(kind, vulkan)
    for _ in range(4):
        last = last.continued()
    assert last.buffers() == first.buffers()
    mat = next(iter(last.caches.values()))
    heads = GROUPS if kind == "shared" else HEADS
    assert (mat.dims, mat.w, mat.h, mat.c, mat.n, mat.elemsize, mat.empty()) == (3, FEATURES, 7, heads, 1, 4, False)
    assert mat.total() == Mat(FEATURES, 7, heads).total()
    assert not downloads
    assert mat.numpy().shape == (heads, 7, FEATURES)
    assert len(downloads) == 1


@on_both
def test_a_full_buffer_moves_to_a_larger_one(vulkan):
    full = prefilled("shared", vulkan, LEAST_CAPACITY - 1).continued()
    longer = full.continued()
    assert [buffer.capacity for buffer in longer.buffers()] == [2 * LEAST_CAPACITY] * 2
    assert longer.continued().buffers() == longer.buffers()


@on_both
def test_the_hint_sizes_a_buffer_within_reason(vulkan):
    assert prefilled("shared", vulkan, kvcache_max_seqlen_hint=1000).buffers()[0].capacity == 1000
    assert prefilled("shared", vulkan, kvcache_max_seqlen_hint=2**31 - 1).buffers()[0].capacity < 10_000


@on_both
def test_a_step_back_copies_only_while_the_longer_cache_is_in_use(vulkan):
    trunk = prefilled("shared", vulkan)
    first = trunk.continued(seed=1)
    before = numbers_of(first)
    assert not set(trunk.continued(seed=2).buffers()) & set(trunk.buffers())
    np.testing.assert_array_equal(numbers_of(first), before)
    del first
    gc.collect()
    assert trunk.continued(seed=3).buffers() == trunk.buffers()


@on_both
def test_repeated_heads_are_stored_once(vulkan):
    tiled, shared = (prefilled(kind, vulkan).continued() for kind in ("tiled", "shared"))
    assert [buffer.repeats for buffer in tiled.buffers()] == [HEADS // GROUPS] * 2
    np.testing.assert_allclose(numbers_of(tiled), np.repeat(numbers_of(shared), HEADS // GROUPS, axis=1), atol=1e-6)
    if vulkan:
        assert [len(each.dispatches) for each in programs_of(tiled.net)] == [
            len(each.dispatches) for each in programs_of(shared.net)
        ]


@on_both
@pytest.mark.parametrize("kind", KINDS)
def test_a_cache_that_was_read_and_changed_counts_as_changed(kind, vulkan):
    """With a Tile, the heads of a run then differ."""
    sequence, token = prefilled(kind, vulkan), np.ones((1, 1, WIDTH), np.float32)
    decoder = sequence.decoder
    unchanged = decoder.step(sequence.net, token, 3, sequence.caches)[0]
    for mat in sequence.caches.values():
        Mat(mat).numpy()[1] += 1
    arrays = {name: np.array(mat) for name, mat in sequence.caches.items()}
    got = decoder.step(sequence.net, token, 3, sequence.caches)[0]
    np.testing.assert_allclose(got, decoder.step(decoder.model.load(), token, 3, arrays)[0], atol=1e-5)
    assert np.abs(got - unchanged).max() > 1e-3


@on_both
def test_cross_attention_projects_its_keys_once(vulkan):
    sequence = prefilled("cross", vulkan)
    sequence.decoder.model.inputs[sequence.decoder.memory][...] = np.nan
    later = sequence.continued()
    for before, after in list(zip(sequence.caches.values(), later.caches.values(), strict=True))[2:]:
        assert after.unread is before.unread
        assert after.h == FRAMES


@on_both
def test_one_prompt_serves_a_batch_of_continuations(vulkan):
    prefilled("tiled", vulkan).continued(batch=2).continued(batch=2).continued()


def test_caches_pass_between_numpy_vulkan_and_precisions():
    sequence = prefilled("tiled", False, tolerance=2e-2)
    for options in ({}, {"use_fp16_packed": True}, {"use_bf16_storage": True}, None):
        sequence.net = sequence.decoder.model.load(use_vulkan_compute=options is not None, **options or {})
        sequence = sequence.continued()


@pytest.mark.no_device
def test_every_way_to_keep_a_mat_keeps_the_cache():
    class Own(Mat):
        pass

    def filled(mat):
        target = Mat(5)
        with sequence.net.create_extractor() as extractor:
            extractor.input(name, mat)
            assert extractor.extract(name, target, 1) == 0
        return target

    sequence = prefilled("tiled", False)
    name = next(iter(sequence.caches))
    for keep in (Mat, filled, lambda mat: mat.clone()):
        kept = {name: keep(mat.clone()) for name, mat in sequence.caches.items()}
        assert all(mat.unread for mat in kept.values())
        sequence.continued(caches=kept)
    for keep in (Own, copy.deepcopy, lambda mat: pickle.loads(pickle.dumps(mat)), np.array):
        sequence.continued(caches={name: keep(mat.clone()) for name, mat in sequence.caches.items()})
    mat = sequence.caches[name]
    mat.release()
    assert (mat.empty(), mat.dims, mat.unread) == (True, 0, None)


@on_both
def test_a_cache_that_does_not_fit_is_refused_and_stays_usable(vulkan):
    sequence = prefilled("shared", vulkan).continued().continued()
    token, (key, _) = np.ones((1, 1, WIDTH), np.float32), sequence.caches
    with pytest.raises(vkncnn.ShapeError, match=r"\(SDPA\).*the mask"):
        sequence.decoder.step(sequence.net, token, 2, sequence.caches)
    with pytest.raises(vkncnn.ShapeError, match=r"\(SDPA\).*the value cache"):
        sequence.decoder.step(sequence.net, token, 5, {key: sequence.caches[key]})
    sequence.continued()


def test_a_cache_outlives_its_net_but_not_its_device():
    sequence = prefilled("shared", True)
    expected = numbers_of(sequence)
    sequence.net.clear()
    np.testing.assert_array_equal(numbers_of(sequence), expected)
    vkncnn.destroy_gpu_instance()
    with pytest.raises(vkncnn.DeviceError, match="KV cache went with its device"):
        numbers_of(sequence)


def test_a_warm_search_allocates_and_records_nothing():
    def search():
        trunk = start.continued(3).continued()
        for _ in range(3):
            beams = [trunk.continued(seed=seed) for seed in range(2)]
            trunk = beams[1]

    with testing.switched(staging=True):
        start = Sequence("shared", use_vulkan_compute=True)
        for _ in range(3):
            search()
        with counting_calls() as calls:
            search()
    assert calls["QueueSubmit"]
    assert not calls["AllocateMemory"] + calls["UpdateDescriptorSets"] + calls["CreateComputePipelines"]


# An earlier sequence, the tokens to add, and what to do to the earlier one first.
moves = st.lists(
    st.tuples(st.integers(0, 5), st.sampled_from([1, 1, 1, 2, 70]), st.sampled_from(["", "", "drop", "read"])),
    max_size=10,
)


@on_both
@pytest.mark.parametrize("kind", KINDS)
def test_random_branches_from_two_threads_never_disturb_each_other(kind, vulkan):
    root = Sequence(kind, use_vulkan_compute=vulkan)

    @settings(max_examples=8, derandomize=True, deadline=None)
    @given(moves, moves)
    def check(first_moves, second_moves):
        trunk = root.continued(3)
        kept = [(trunk, numbers_of(trunk))]

        def branch(thread, own_moves):
            for index, (back, count, action) in enumerate(own_moves):
                parent, _ = kept[max(0, len(kept) - 1 - back)]
                if action == "read":
                    np.array(next(iter(parent.caches.values())))
                child = parent.continued(count, seed=100 * thread + index)
                if action != "drop":
                    kept.append((child, numbers_of(child)))

        with ThreadPoolExecutor(2) as threads:
            list(threads.map(branch, range(2), (first_moves, second_moves)))
        for sequence, numbers in kept:
            for now, then in zip(numbers_of(sequence), numbers, strict=True):
                np.testing.assert_array_equal(now, then)

    check()
