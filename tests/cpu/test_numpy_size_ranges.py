"""One numpy plan serves a range of sizes."""

import random

import numpy as np
import pytest
from resizing import assert_same_as_fresh_nets, random_sizes
from small_nets import noise, weighted

import vkncnn
from vkncnn.core.graph import Graph
from vkncnn.cpu import runner
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model

CASES_BY_TYPE = {}
for case in all_cases().values():
    CASES_BY_TYPE.setdefault(case.type, []).append(case)


@pytest.mark.parametrize("layer_type", CASES_BY_TYPE)
def test_growing_and_shrinking_sizes_give_what_a_fresh_net_gives(request, layer_type):
    cases = CASES_BY_TYPE[layer_type]
    for case in cases if request.config.getoption("full_conformance") else [random.Random(0).choice(cases)]:
        sizes = random_sizes(case, seed=len(layer_type), count=8, wrong_share=0.2)
        assert assert_same_as_fresh_nets(Model.of(case), sizes, {}, tolerance=1e-5) >= 1


def test_after_a_few_calls_a_new_size_asks_no_layer_for_its_shapes(monkeypatch):
    net = weighted().load()
    for size in ((20, 21), (23, 16), (13, 26)):
        net(noise((8, *size)))
    with monkeypatch.context() as patch:
        patch.delattr(Graph, "infer")
        assert net(noise((8, 300, 5))).shape == (8, 300, 5)
    with pytest.raises(vkncnn.ShapeError, match=r"layer 'layer1' \(Convolution\) cannot take \(7, 12, 11\)"):
        net(noise((7, 12, 11)))
    assert len(net.backend().plans) == 2


class Squares(vkncnn.ShaderLayer):
    """Its shape rule needs real ints."""

    def output_shape(self, shape):
        assert type(shape[0]) is int
        return shape

    def forward(self, bottoms, tops, opt):
        tops[0].clone_from(np.square(bottoms[0]))


def test_a_rule_that_cannot_be_traced_gets_a_plan_for_each_size_up_to_a_bound(monkeypatch):
    monkeypatch.setattr(runner, "MAX_PLANS", 3)
    net = vkncnn.Net()
    net.register_custom_layer("Squares", Squares)
    net.load_param_mem("7767517\n2 2\nInput a 0 1 a\nSquares s 1 1 a b\n")
    for size in range(2, 9):
        assert net(np.full(size, 3, np.float32)).tolist() == [9] * size
    assert len(net.backend().plans) == 3
