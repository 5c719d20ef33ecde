"""Pooling and the recurrent layers at sizes where one thread's loop would be too long."""

import pytest

from vkncnn.tools.check.cases import Case, Input
from vkncnn.tools.check.cases.model import Model, difference
from vkncnn.tools.check.cases.recurrent import recurrent

LARGE = {
    "global average": Case("Pooling", [Input((3, 1100, 1301), 1, 2)], {"pooling_type": 1, "global_pooling": 1}),
    "global maximum": Case("Pooling1D", [Input((2, 300_001), -2, -1)], {"global_pooling": 1}),
    "adaptive": Case("Pooling", [(2, 700, 601)], {"pooling_type": 1, "adaptive_pooling": 1, "out_w": 2}),
    "wide window": Case("Pooling", [(5, 20, 21)], {"kernel_w": 13, "pad_left": 6}),
    "window of padding only": Case("Pooling", [(5, 4, 4)], {"kernel_w": 2, "pad_left": 3, "stride_w": 2}),
    "long LSTM": recurrent("LSTM", (5000, 3), 5, direction=2, takes=True, gives=True),
    "wide GRU": recurrent("GRU", (200, 4), 301, direction=1),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_case_agrees_with_numpy(name):
    model = Model.of(LARGE[name])
    run = model.run(use_vulkan_compute=True)
    assert run.placements[-1].device == "vulkan"
    for got, expected in zip(run.outputs, model.run().outputs, strict=True):
        assert difference(got, expected) < 1e-4
