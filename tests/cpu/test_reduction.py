import numpy as np
import pytest
from given import counting, noise, output_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import vkncnn
from vkncnn.cpu.layers.reduction import Reduce


def test_argmax_gives_flat_indexes_best_first():
    # Three values a channel: ncnn would count the padding between channels.
    x = [[[1, 7, 2]], [[9, 0, 3]]]
    assert_array_equal(output_of("ArgMax", x), [[3]])
    assert_array_equal(output_of("ArgMax", x, topk=3, out_max_val=1), [[9, 7, 3], [3, 1, 5]])


def test_argmax_puts_the_later_of_equal_values_first():
    assert_array_equal(output_of("ArgMax", [5, 1, 5], topk=2), [[2, 0]])


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(0, 3), st.floats(-1000, 1000))
def test_softmax_sums_to_one_whatever_the_offset(shape, axis, offset):
    axis %= len(shape)
    y = output_of("Softmax", noise(*shape) + np.float32(offset), axis=axis, fixbug0=1)
    assert_allclose(y.sum(axis), 1, rtol=1e-5)


def test_softmax_gives_masked_values_no_weight():
    assert_array_equal(output_of("Softmax", [0, -np.inf, 0]), [0.5, 0, 0.5])


def test_log_sum_exp_does_not_overflow():
    assert_allclose(output_of("Reduction", [200, 200], operation=Reduce.LOG_SUM_EXP), [200 + np.log(2)])


def test_a_long_sum_across_rows_does_not_drift():
    x = np.full((2_000_000, 2), 0.1, np.float32)
    y = output_of("Reduction", x, operation=Reduce.MEAN, reduce_all=0, axes=[0], fixbug0=1)
    assert_allclose(y, 0.1, rtol=1e-6)


@pytest.mark.parametrize(("type", "params"), [("Softmax", {"axis": 1}), ("Reduction", {"axes": [1]})])
def test_old_parameter_forms_are_refused(type, params):
    with pytest.raises(vkncnn.Error, match="too old"):
        output_of(type, counting(2, 3), **params)


@pytest.mark.parametrize(
    ("type", "params", "message"),
    [
        ("Softmax", {"axis": 2, "fixbug0": 1}, "no axis 2"),
        ("CumulativeSum", {"axis": -3}, "no axis -3"),
        ("Reduction", {"reduce_all": 0, "axes": [0, 5], "fixbug0": 1}, "no axis 5"),
        ("Reduction", {"operation": 11}, "at most 10"),
        ("ArgMax", {"topk": 7}, "only 6 values"),
    ],
)
def test_what_cannot_be_reduced_is_refused(type, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, counting(2, 3), **params)
