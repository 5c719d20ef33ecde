"""The matrix products' errors, and their rounding."""

from dataclasses import replace

import numpy as np
import pytest

import vkncnn
from vkncnn.cpu.kernels.int8 import quantize
from vkncnn.tools.check.cases import Case
from vkncnn.tools.check.cases.linear import einsum, gemm, inner_product
from vkncnn.tools.check.cases.model import Model


def test_quantizing_rounds_ties_away_from_zero_and_saturates():
    x = np.array([0.49999997, 0.5, 1.5, 2.5, -0.5, -2.5, 127.5, -128, np.inf], np.float32)
    assert quantize(x, 1.0).tolist() == [0, 1, 2, 3, -1, -3, 127, -127, 127]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (replace(inner_product((12,)), inputs=[(5, 3)]), "for 12 input values, but the input has 15"),
        (gemm((3, 4), (5, 6)), "A is 3x4 and B is 5x6"),
        (gemm((3, 4), (4, 6), (5,)), "does not broadcast to the 3x6 product"),
        (gemm((3, 4)), "call for 2 or 3 inputs"),
        (gemm((2, 3, 4), (4, 6)), r"A is \(2, 3, 4\)"),
        (gemm((3, 11), constantB=1, constantC=1, constant_broadcast_type_C=3), r"C is \(7, 13\)"),
        (Case("MatMul", [(3, 4), (5, 6)]), "4 columns, but B has 5 rows"),
        (Case("MatMul", [(2, 3, 4), (3, 4, 6)]), "do not broadcast"),
        (einsum("ik,kj->ij", (2, 3), (4, 5)), "'k' is both 3 and 4 long"),
        (einsum("ij->i", (2, 3, 4)), "does not have the 3 axes"),
    ],
)
def test_wrong_shapes_are_named(case, message):
    with pytest.raises(vkncnn.ShapeError, match=message):
        Model.of(case).run()


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (inner_product((12,), weight_data_size=14), "not a multiple of 13"),
        (gemm((3, 4), constantB=1, constantK=0), "a constant B needs"),
        (gemm((3, 11), constantB=1, quantize_term=500), "no known format"),
        (gemm((3, 11), constantB=1, quantize_term=400), "transposed B"),
        (einsum("ab->a", (2, 3)), "letters from i to x"),
    ],
)
def test_senseless_parameters_are_named(case, message):
    with pytest.raises(vkncnn.ParamError, match=message):
        Model.of(case)
