"""How far `vkncnn compare` lets a model be from numpy."""

import pytest

from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model
from vkncnn.tools.check.differences import FP32_TOLERANCE, INT8_TOLERANCE, Yardstick

KINDS = "Convolution ConvolutionDepthWise InnerProduct Gemm MultiHeadAttention SDPA LSTM Embed Quantize"


def rounds_input(case):
    """Tell from the parameters. Embed has int8 weights but an index for its input, and 8-bit blocks round theirs."""
    term = case.params.get("quantize_term", 0)
    is_int8 = bool(case.params.get("int8_scale_term")) and case.type != "Embed"
    return is_int8 or 0 < term < 400 or term >= 800 or case.type in ("Quantize", "Requantize")


@pytest.mark.parametrize("kind", KINDS.split())
def test_a_layer_that_rounds_its_input_is_allowed_more(kind):
    cases = {
        (rounds_input(case), case.params.get("quantize_term")): case
        for case in all_cases().values()
        if case.type == kind
    }
    assert cases
    for (rounds, _), case in cases.items():
        with Model.of(case).load() as net:
            assert Yardstick.of(net).tolerance == (INT8_TOLERANCE if rounds else FP32_TOLERANCE), case
