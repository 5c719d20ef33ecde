"""Block-quantized weights stay packed, and multiply as their decoded values would."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.cpu.kernels import blocks
from vkncnn.cpu.kernels.blocks import BlockFormat
from vkncnn.tools.check.cases.case import Case
from vkncnn.tools.check.cases.model import Model


def packed_bit_by_bit(integers, bits):
    stream = (integers[..., None] >> np.arange(bits) & 1).reshape(len(integers), -1)
    return np.packbits(stream.astype(np.uint8), axis=1, bitorder="little")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from([4, 6, 8]), st.sampled_from([32, 64, 128]), st.integers(1, 9), st.integers(1, 300))
def test_a_weight_is_its_integer_over_the_scale_of_its_block(bits, block, rows, columns):
    random = np.random.default_rng(columns)
    integers = random.integers(-(1 << bits - 1), 1 << bits - 1, (rows, columns))
    scales = random.uniform(1, 9, (rows, -(-columns // block))).astype(np.float32)
    weights = BlockFormat(bits, block, False).weights(packed_bit_by_bit(integers, bits), columns, scales, None)
    np.testing.assert_array_equal(weights.integers(), integers)
    np.testing.assert_allclose(weights.decoded(), integers / scales.repeat(block, axis=1)[:, :columns], rtol=1e-6)


def test_a_product_in_many_pieces_equals_one_in_a_single_piece(monkeypatch):
    params = {"constantB": 1, "transB": 1, "constantN": 37, "constantK": 70, "quantize_term": 610}
    model = Model.of(Case("Gemm", [(3, 70)], params))
    (whole,) = model.run().outputs
    monkeypatch.setattr(blocks, "PIECE_WEIGHTS", 300)
    np.testing.assert_allclose(model.run().outputs[0], whole, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("term", [401, 601, 801])
def test_loading_and_running_never_hold_the_decoded_matrix(term):
    side = 2048
    params = {"constantB": 1, "transB": 1, "constantN": side, "constantK": side, "quantize_term": term}
    model = Model.of(Case("Gemm", [(9, side)], params))
    model.run()  # what is allocated once in a process does not count
    weights = model.bin
    tracemalloc.start()
    try:
        model.run(num_threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * len(weights) + side * side < 4 * side * side
