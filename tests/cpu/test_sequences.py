"""Attention and the recurrent layers across calls, and on long sequences."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from oracle import ncnn_outputs

import vkncnn
from vkncnn.tools.check.cases import Case
from vkncnn.tools.check.cases.attention import multi_head
from vkncnn.tools.check.cases.model import Model, difference
from vkncnn.tools.check.cases.recurrent import recurrent

EMPTY = (0,)


def outputs_for(case, *inputs):
    """Run a case's layer, with the weights that it always gets, on other inputs."""
    model = Model.of(case)
    model.inputs = dict(zip(model.inputs, inputs, strict=True))
    return model.run().outputs


@pytest.mark.parametrize(
    ("whole", "cached"),
    [
        (multi_head((6, 15), (6, 6), attn_mask=1), multi_head((6, 15), (6, 6), EMPTY, EMPTY, attn_mask=1, kv_cache=1)),
        (
            Case("SDPA", [(4, 6, 5), (2, 6, 5), (2, 6, 3), (6, 6)], {"attn_mask": 1}),
            Case("SDPA", [(1,)] * 6, {"attn_mask": 1, "kv_cache": 1}, outputs=3),
        ),
    ],
)
def test_decoding_with_a_cache_gives_ncnns_causal_attention(whole, cached):
    model = Model.of(whole)
    *sources, mask = model.inputs.values()
    mask[...] = np.triu(np.full((6, 6), -np.inf), 1)
    caches, pieces = [np.zeros((1, 0), np.float32)] * 2, []
    for start, stop in [(0, 3), (3, 4), (4, 6)]:
        step = [source[..., start:stop, :] for source in sources]
        piece, *caches = outputs_for(cached, *step, mask[:, start:stop, :stop], *caches)
        pieces.append(piece)
    assert caches[0].shape[2] == 6
    assert difference(np.concatenate(pieces, axis=-2), ncnn_outputs(model)[0]) < 1e-5


def test_cross_attention_keeps_a_filled_cache_and_ignores_its_key():
    plain = Model.of(multi_head((2, 15), (4, 15)))
    query, memory = plain.inputs.values()
    cached, empty = multi_head((2, 15), (4, 15), EMPTY, EMPTY, kv_cache=1), np.zeros((1, 0), np.float32)
    _, *caches = outputs_for(cached, query, memory, empty, empty)
    result, *later = outputs_for(cached, query, np.zeros_like(memory), *caches)
    assert difference(result, ncnn_outputs(plain)[0]) < 1e-5
    np.testing.assert_array_equal(later, caches)


def test_long_attention_never_holds_all_scores():
    length = 3000
    model = Model.of(Case("SDPA", [(1, length, 4)] * 3))
    net = model.load(num_threads=2)
    model.run_on(net)
    tracemalloc.start()
    try:
        model.run_on(net)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * length**2 / 10


@pytest.mark.parametrize("type", ["RNN", "LSTM", "GRU"])
def test_a_sequence_can_be_fed_in_pieces(type):
    case = recurrent(type, (7, 5), 6, takes=True, gives=True)
    sequence, *states = Model.of(case).inputs.values()
    whole, *final = outputs_for(case, sequence, *states)
    head, *states = outputs_for(case, sequence[:, :3], *states)
    tail, *states = outputs_for(case, sequence[:, 3:], *states)
    np.testing.assert_allclose(np.concatenate([head, tail], axis=1), whole, atol=1e-6)
    np.testing.assert_allclose(states, final, atol=1e-6)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (replace(multi_head((7, 15)), inputs=[(7, 14)]), r"must be \(length, 15\)"),
        (multi_head((7, 15), (7, 6), attn_mask=1), r"the mask is \(7, 6\)"),
        (multi_head((7, 15), attn_mask=1), "call for 2 to 4 inputs"),
        (multi_head((7, 15), (15, 4), (15, 4), kv_cache=1), "the key cache"),
        (Case("SDPA", [(3, 4, 5), (2, 4, 5), (2, 4, 5)]), "cannot share"),
        (Case("SDPA", [(2, 4, 5), (2, 4, 6), (2, 4, 5)]), "5 features, but the key has 6"),
        (replace(recurrent("GRU", (4, 5), 6), inputs=[(4, 7)]), r"must be \(length, 5\)"),
        (replace(recurrent("LSTM", (4, 5), 6), inputs=[(4, 5), (1, 6)]), "2 states or none"),
        (replace(recurrent("RNN", (4, 5), 6, direction=2), inputs=[(4, 5), (1, 6)]), r"must be \(2, 6\)"),
    ],
)
def test_wrong_shapes_are_named(case, message):
    with pytest.raises(vkncnn.ShapeError, match=message):
        Model.of(case).run()
