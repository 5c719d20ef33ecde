"""Every case gives on numpy what it gives in ncnn's wheel."""

import numpy as np
import pytest
from oracle import ncnn_outputs

from vkncnn.core.registry import LAYERS, TYPE_NAMES
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model, difference

CASES = all_cases()
TOLERANCE = 1e-4
# In a discontinuous layer, a few values fall on the other side of a step.
FORGIVEN = 0.01


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.no_oracle])
def test_case_agrees_with_ncnn(name):
    model = Model.of(CASES[name])
    for got, expected in zip(model.run().outputs, ncnn_outputs(model), strict=True):
        assert got.shape == expected.shape, model.param
        assert got.itemsize == expected.itemsize, model.param
        forgiven = FORGIVEN if CASES[name].discontinuous else 0
        # A Mat of ncnn's knows only the size of its values, not their type.
        assert difference(got, expected.view(got.dtype), forgiven) <= TOLERANCE, model.param


@pytest.mark.parametrize("name", CASES)
def test_case_is_the_same_for_channels_last_input(name):
    """Convolutions hand over channels-last memory; no layer may depend on the order, or write to its input."""
    model = Model.of(CASES[name])
    net = model.load()
    layer = net.layers()[-1]
    values = [np.moveaxis(np.moveaxis(x, 1, -1).copy(), -1, 1) for x in model.inputs.values()]
    for value in values:
        value.flags.writeable = False
    for got, expected in zip(layer.run(values, net.opt), model.run_on(net).outputs, strict=True):
        if expected.size:
            assert got.dtype == expected.dtype
            assert difference(got, expected, FORGIVEN if CASES[name].discontinuous else 0) <= TOLERANCE
        else:
            assert got.size == 0


def test_every_type_of_ncnn_is_registered():
    assert set(TYPE_NAMES) <= set(LAYERS)


def test_every_registered_type_has_a_case():
    tested = {case.type for case in CASES.values()} | {"Input"}  # every case begins with Input layers
    assert sorted(set(LAYERS) - tested) == []
