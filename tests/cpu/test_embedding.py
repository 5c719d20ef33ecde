import numpy as np
import pytest
from given import noise, output_of
from numpy.testing import assert_allclose, assert_array_equal

import vkncnn

TABLE = {"num_output": 3, "input_dim": 5, "weight_data_size": 15}
IDS = np.array([4, 0, 2, -1, 9], np.int32)


@pytest.mark.parametrize("ids", [IDS.view(np.float32), IDS.astype(np.float32)], ids=["bits", "numbers"])
def test_ids_in_a_float_blob_find_the_same_rows(ids):
    assert_array_equal(output_of("Embed", ids, **TABLE), output_of("Embed", IDS, **TABLE))


def test_a_quarter_turn_swaps_each_pair():
    quarter = [[0, 0]], [[1, 1]]
    assert_allclose(output_of("RotaryEmbed", [[[1, 2, 3, 4]]], *quarter), [[[-3, -4, 1, 2]]])
    assert_allclose(output_of("RotaryEmbed", [[[1, 2, 3, 4]]], *quarter, interleaved=1), [[[-2, 1, -4, 3]]])


@pytest.mark.parametrize(
    ("type", "shapes", "params", "message"),
    [
        ("Embed", [(2, 4)], TABLE, "as a batch"),
        ("Embed", [(4,)], {**TABLE, "weight_data_size": 14}, "need 15"),
        ("RotaryEmbed", [(2, 3, 5), (3, 2), (3, 2)], {}, "even number"),
        ("RotaryEmbed", [(2, 3, 4), (2, 2), (2, 2)], {}, r"at least \(3, 2\)"),
        ("RotaryEmbed", [(2, 3, 4), (3, 2), (3, 4)], {}, "two equal tables"),
    ],
)
def test_what_cannot_be_embedded_is_refused(type, shapes, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, *(noise(*shape) for shape in shapes), **params)
