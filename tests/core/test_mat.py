import gc
import pickle

import ncnn
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vkncnn
from vkncnn import Mat

FIELDS = ("w", "h", "d", "c", "n", "dims", "cstep", "elemsize", "elempack")
sizes = st.lists(st.integers(1, 7), min_size=1, max_size=4).map(tuple)


def fields(mat):
    return [getattr(mat, name) for name in FIELDS] + [mat.total(), mat.elembits(), mat.empty()]


def in_both(array):
    """Return our Mat and ncnn's, which does not keep its array alive."""
    return [engine.Mat(array).clone() for engine in (vkncnn, ncnn)]


def counting(*shape):
    return np.arange(np.prod(shape), dtype=np.float32).reshape(shape)


@given(sizes, st.sampled_from([(4, 1), (2, 1), (1, 1), (16, 4), (8, 8), (3, 1)]))
def test_the_layout_is_ncnns(sizes, element):
    elemsize, elempack = element
    ours, theirs = (engine.Mat(*sizes, elemsize=elemsize, elempack=elempack) for engine in (vkncnn, ncnn))
    assert fields(ours) == fields(theirs)
    assert fields(ours.clone()) == fields(theirs.clone())
    assert fields(ours.shape()) == fields(theirs.shape())


@given(sizes)
def test_flat_indexes_count_the_padding_as_ncnns_do(shape):
    ours, theirs = in_both(counting(*shape))
    plane = ours.w * ours.h * ours.d
    indexes = [channel * ours.cstep + offset for channel in range(ours.c) for offset in range(plane)]
    assert [ours[index] for index in indexes] == [theirs[index] for index in indexes] == list(ours)
    assert ours.total() == theirs.total() and ours[ours.total() - 1] in (0, list(ours)[-1])
    with pytest.raises(IndexError):
        ours[ours.total()]


def test_an_empty_mat_is_like_ncnns():
    assert fields(Mat()) == fields(ncnn.Mat())
    assert np.array(Mat()).size == 0
    assert Mat(0, 3, 2).total() == 0
    assert Mat().clone().empty()


def test_channels_start_on_16_bytes():
    array = Mat(3, 3, 5).numpy()
    assert array.strides == (48, 12, 4)
    assert array.ctypes.data % 16 == 0


@pytest.mark.parametrize(
    "array",
    [counting(4, 5, 3).transpose(2, 0, 1), counting(4, 6)[::-1, ::2], np.broadcast_to(np.float32(3), (2, 3, 4))],
    ids=["transposed", "stepped", "broadcast"],
)
def test_strides_are_honoured(array):
    mat = Mat(array)
    assert np.array_equal(np.array(mat), array)
    assert np.array_equal(np.array(mat.clone()), array)
    assert np.array_equal(np.array(mat.reshape(array.size)), array.ravel())
    assert mat[array.size - 1] == array.ravel()[-1]


def test_an_array_is_shared_and_kept_alive():
    array = counting(2, 3)
    mat = Mat(array)
    array[1, 2] = 50
    del array
    gc.collect()
    assert mat.row(1).tolist() == [3, 4, 50]


def test_a_read_only_array_is_copied_before_a_write():
    array = np.frombuffer(bytes(8), np.float32)
    mat = Mat(array)
    mat.fill(2)
    assert (list(mat), array.tolist()) == ([2, 2], [0, 0])


VIEWS = {
    "channel": lambda mat: mat.channel(1),
    "depth": lambda mat: mat.channel(1).depth(2),
    "channel_range": lambda mat: mat.channel_range(1, 1),
    "depth_range": lambda mat: mat.channel(1).depth_range(1, 2),
    "row_range": lambda mat: mat.channel(1).depth(1).row_range(2, 3),
    "range": lambda mat: mat.channel(1).depth(1).range(2, 4),
    "depth of the first channel": lambda mat: mat.depth(1),
    "rows of the first plane": lambda mat: mat.row_range(1, 2),
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_views_are_ncnns_and_share_memory(view):
    ours, theirs = in_both(counting(2, 3, 5, 7))
    expected = np.array(view(theirs))
    assert np.array_equal(np.array(view(ours)), expected)
    view(ours).fill(-1)
    assert np.array_equal(np.array(ours) == -1, np.isin(counting(2, 3, 5, 7), expected))


def test_a_row_can_be_written():
    mat = Mat(3, 2)
    mat.row(1)[2] = 7.0
    assert np.array(mat).tolist() == [[0, 0, 0], [0, 0, 7]]


@pytest.mark.parametrize(
    "view", [lambda m: m.channel(4), lambda m: m.row(12), lambda m: m.batch(1), lambda m: m.channel_range(3, 2)]
)
def test_a_view_outside_the_mat_is_refused(view):
    with pytest.raises(vkncnn.UsageError):
        view(Mat(2, 3, 4))


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_axis_can_be_the_batch(axis):
    array = counting(2, 3, 4)
    mat = Mat(array, batch_index=axis).clone()
    assert mat.n == array.shape[axis]
    assert np.array_equal(mat.numpy(batch_index=axis), array)
    assert np.array_equal(np.array(mat.batch(1)), array.take(1, axis))


def test_reshape_realigns_the_channels():
    mat = Mat(counting(18)).reshape(3, 3, 2)
    assert mat.cstep == 12
    assert np.array_equal(np.array(mat), counting(2, 3, 3))
    with pytest.raises(vkncnn.ShapeError, match="reshape"):
        mat.reshape(5, 4)


def test_create_and_release():
    mat, other = Mat(), Mat()
    mat.create(w=3, h=2, n=4, elemsize=2)
    other.create_like(mat, 2)
    assert (mat.numpy(batch_index=0).shape, other.numpy(batch_index=0).shape) == ((4, 2, 3), (2, 2, 3))
    assert other.numpy().dtype == np.float16
    shared = Mat(mat)
    mat.release()
    assert (mat.empty(), shared.empty()) == (True, False)


def test_integers_keep_their_type_and_format_reads_the_bytes():
    mat = Mat(np.array([1, 0x3F800000], np.int32))
    assert np.array(mat).dtype == np.int32
    assert mat.numpy("f")[1] == 1.0


def test_from_float16():
    halves = np.array([1.5, -2, 3], np.float16)
    assert list(Mat.from_float16(halves.view(np.uint16), 2)) == [1.5, -2]
    assert list(Mat.from_float16(halves.tobytes())) == [1.5, -2, 3]


@pytest.mark.parametrize(("mean", "norm"), [([1, 2, 3], [0.5, 2, -1]), ([], [2, 3, 4]), ([5, 6, 7], [])])
def test_substract_mean_normalize_is_ncnns(mean, norm):
    ours, theirs = in_both(counting(3, 3, 5))
    for mat in (ours, theirs):
        mat.substract_mean_normalize(mean, norm)
    assert np.allclose(np.array(ours), np.array(theirs))


def test_a_mat_pickles():
    assert np.array_equal(np.array(pickle.loads(pickle.dumps(Mat(counting(2, 3, 3)).clone()))), counting(2, 3, 3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Mat(-1),
        lambda: Mat(2, 2.5),
        lambda: Mat("text"),
        lambda: Mat(np.zeros((1,) * 5)),
        lambda: Mat(np.zeros(3), batch_index=0),
        lambda: Mat(np.zeros(3, np.complex64)),
        lambda: Mat(1 << 20, 1 << 20),
        lambda: Mat(4, elemsize=16, elempack=4).numpy(),
        lambda: Mat(2, 2, 3).substract_mean_normalize([1, 2], []),
    ],
)
def test_misuse_is_an_error(make):
    with pytest.raises(vkncnn.Error):
        make()
