"""Pooling in geometries that the shared cases leave out."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import ncnn_outputs

import vkncnn
from vkncnn.cpu.layers import pooling
from vkncnn.tools.check.cases import Case, Input
from vkncnn.tools.check.cases.model import Model, difference


@st.composite
def poolings(draw):
    params = {"pooling_type": draw(st.integers(0, 1)), "avgpool_count_include_pad": draw(st.integers(0, 1))}
    params["pad_mode"] = mode = draw(st.integers(0, 3))
    for axis, ends in [("w", ("left", "right")), ("h", ("top", "bottom"))]:
        params[f"kernel_{axis}"] = kernel = draw(st.integers(1, 5))
        params[f"stride_{axis}"] = draw(st.integers(1, kernel if mode > 1 else 4))
        params |= {f"pad_{end}": draw(st.integers(0, 3 * (mode < 2))) for end in ends}
    return Case("Pooling", [(2, draw(st.integers(5, 9)), draw(st.integers(5, 9)))], params)


@settings(max_examples=40)
@given(poolings(), st.integers(1, 6))
def test_any_window_in_any_number_of_bands_agrees_with_ncnn(case, bands):
    model = Model.of(case)
    with mock.patch.object(pooling, "band_count", lambda *_: bands):
        np.testing.assert_allclose(model.run().outputs[0], ncnn_outputs(model)[0], atol=1e-6)


@pytest.mark.parametrize(("type", "shape"), [("Pooling", (2, 1500, 1500)), ("Pooling1D", (2, 2_000_000))])
def test_a_global_average_of_millions_stays_accurate(type, shape):
    model = Model.of(Case(type, [Input(shape, 100, 101)], {"pooling_type": 1, "global_pooling": 1}))
    (x,) = model.inputs.values()
    assert difference(model.run().outputs[0], x.reshape(1, 2, -1).mean(axis=2, dtype=float)) < 1e-5


def test_a_window_larger_than_the_input_is_refused():
    with pytest.raises(vkncnn.ShapeError, match="too small"):
        Model.of(Case("Pooling", [(3, 4, 4)], {"kernel_w": 7, "pad_mode": 1})).run()


@pytest.mark.parametrize("params", [{}, {"kernel_w": 2, "stride_w": 0}, {"adaptive_pooling": 1}])
def test_a_missing_size_is_refused(params):
    with pytest.raises(vkncnn.ParamError, match="positive"):
        Model.of(Case("Pooling", [(3, 4, 4)], params))
