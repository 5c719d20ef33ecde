"""Stride arithmetic against numpy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import as_strided

from vkncnn.gpu.plan import views
from vkncnn.gpu.plan.program import Format, Storage


def numbers(view):
    """Return the index in its storage of each of a view's numbers."""
    memory = np.arange(4 * view.storage.quads)
    return as_strided(memory[view.offset :], view.shape, [stride * memory.itemsize for stride in view.strides])


@st.composite
def some_views(draw):
    shape = tuple(draw(st.lists(st.integers(1, 6), min_size=1, max_size=4)))
    axis = draw(st.integers(0, len(shape) - 1))
    view = views.packed(Storage(views.packed_quads(shape, axis), Format.FP32), shape, axis)
    view = views.permuted(view, draw(st.permutations(range(len(shape)))))
    start = draw(st.integers(0, view.shape[0] - 1))
    return views.sliced(view, 0, start, draw(st.integers(1, view.shape[0] - start)))


@given(some_views(), st.data())
def test_a_reshape_is_a_view_exactly_where_numpys_is(view, data):
    shape, left = [], numbers(view).size
    while left > 1:
        shape.append(data.draw(st.sampled_from([size for size in range(2, left + 1) if left % size == 0])))
        left //= shape[-1]
    shape.insert(data.draw(st.integers(0, len(shape))), 1)
    original = numbers(view)
    expected = original.reshape(shape)
    result = views.reshaped(view, tuple(shape))
    assert (result is not None) == np.shares_memory(expected, original)
    assert result is None or np.array_equal(numbers(result), expected)


@given(some_views())
def test_packed_rows_are_contiguous_and_start_quads(view):
    for axis in range(len(view.shape)):
        rows = np.moveaxis(numbers(view), axis, -1)
        assert views.is_packed(view, axis) == ((rows[..., 0] % 4 == 0).all() and (np.diff(rows) == 1).all())


@given(some_views())
def test_dense_is_c_order_from_the_start(view):
    assert views.is_dense(view) == np.array_equal(numbers(view).ravel(), np.arange(numbers(view).size))
