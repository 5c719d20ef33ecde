"""The memory plan, barriers and submissions, none of which needs a device."""

from itertools import combinations, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vkncnn.gpu.plan.capabilities import Capabilities, DriverId
from vkncnn.gpu.plan.memory_plan import ImageShape, Life, pack_arenas, plan_memory, share_images, viewed_bytes
from vkncnn.gpu.plan.program import Access, Binding, Dispatch, Format, Program, Shader, Storage, View
from vkncnn.gpu.plan.schedule import Hazards, cut_submissions
from vkncnn.gpu.plan.traits import traits_of

pytestmark = pytest.mark.no_device

lives = st.tuples(st.integers(-1, 60), st.integers(0, 30)).map(lambda pair: Life(pair[0], sum(pair)))
touches = st.tuples(st.sampled_from("ab"), st.integers(0, 30), st.integers(0, 8), st.booleans()).map(
    lambda touch: (touch[0], touch[1], touch[1] + touch[2], touch[3])
)


def dispatch(*bindings, groups=1, flops=0):
    return Dispatch(Shader("test", "", (), ()), bindings, b"", groups, (0,), "test", flops, 0)


def meet(one, other):
    return one.first <= other.last and other.first <= one.last


@given(st.lists(st.tuples(st.integers(1, 100), lives), max_size=40), st.integers(50, 400))
def test_storages_that_live_together_never_overlap(items, limit):
    sizes, life = ({key: item[column] for key, item in enumerate(items)} for column in (0, 1))
    places, arenas = pack_arenas(sizes, life, limit)
    for key, (arena, offset) in places.items():
        assert offset + sizes[key] <= arenas[arena] <= max(limit, *sizes.values())
    for one, other in combinations(sizes, 2):
        (arena, start), (other_arena, other_start) = places[one], places[other]
        if meet(life[one], life[other]) and arena == other_arena:
            assert start + sizes[one] <= other_start or other_start + sizes[other] <= start


def test_a_chain_of_any_length_needs_two_blobs():
    storages = [Storage(1000, Format.FP32) for _ in range(20_001)]
    dispatches = [
        dispatch(Binding(source, Access.BUFFER, False, 0, 1000), Binding(target, Access.BUFFER, True, 0, 1000))
        for source, target in pairwise(storages)
    ]
    program = Program({0: View(storages[0], (4000,), (1,))}, {1: View(storages[-1], (4000,), (1,))}, dispatches)
    assert plan_memory(program, Capabilities()).arenas == [2 * 16128]


@given(st.lists(st.tuples(st.integers(1, 99), st.sampled_from([Format.FP32, Format.FP16]), lives), max_size=20))
def test_an_image_is_shared_only_in_turns_and_fits_all_its_users(items):
    life = {Storage(quads, format, image_width=8): life for quads, format, life in items}
    owners, shapes = share_images(life)
    for storage, index in owners.items():
        assert shapes[index][:2] == (storage.format, 8)
        assert shapes[index].height >= ImageShape.of(storage).height
    assert not any(owners[a] == owners[b] and meet(life[a], life[b]) for a, b in combinations(life, 2))


def test_images_are_reused():
    life = {Storage(64, Format.FP32, image_width=8): Life(step, step + 1) for step in range(10)}
    assert len(share_images(life)[1]) == 2


@given(st.integers(1, 1 << 22))
def test_a_texel_view_never_looks_to_lavapipe_like_one_mip_level(quads):
    viewed = viewed_bytes(16 * quads, Capabilities(driver_id=DriverId.MESA_LLVMPIPE))
    assert viewed >> 8 & 0xFF
    assert 0 <= viewed - 16 * quads <= 256
    assert viewed_bytes(16 * quads, Capabilities(driver_id=DriverId.MOLTENVK)) == 16 * quads


@given(st.lists(st.lists(touches, max_size=3), max_size=30))
def test_there_is_a_barrier_exactly_where_bytes_conflict(commands):
    hazards, since_barrier = Hazards(), []
    for command in commands:
        conflict = any(
            resource == other and max(start, other_start) < min(end, other_end) and (writes or other_writes)
            for resource, start, end, writes in command
            for other, other_start, other_end, other_writes in since_barrier
        )
        assert hazards.needs_barrier(command) == conflict
        since_barrier = command if conflict else since_barrier + command


def test_reused_memory_waits_for_its_last_reader():
    hazards = Hazards()
    assert not hazards.needs_barrier([("arena", 0, 64, False), ("arena", 64, 128, True)])
    assert not hazards.needs_barrier([("arena", 0, 64, False), ("arena", 128, 192, True)])
    assert hazards.needs_barrier([("arena", 32, 48, True)])


@given(st.lists(st.tuples(st.integers(1000, 300_000), st.floats(0, 3)), max_size=8))
def test_submissions_cover_every_group_once_within_the_limits(work):
    rate = traits_of(Capabilities()).slowest_flops
    dispatches = [dispatch(groups=groups, flops=int(seconds * rate)) for groups, seconds in work]
    submissions = cut_submissions(dispatches, Capabilities(), budget=0.5)
    next_group = [0] * len(work)
    for submission in submissions:
        assert sum(piece.seconds for piece in submission) <= 0.51
        for piece in submission:
            assert piece.first_group == next_group[piece.dispatch]
            assert 0 < piece.groups <= 65535
            next_group[piece.dispatch] += piece.groups
    assert next_group == [groups for groups, _ in work]


def test_light_work_is_one_submission():
    assert len(cut_submissions([dispatch(flops=1000)] * 300, Capabilities(), budget=0.5)) == 1
