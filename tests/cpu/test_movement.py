"""What ncnn cannot judge of the movement layers: views, memory order, worked examples and refusals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from single_layer import image, make, run

from vkncnn import Mat
from vkncnn.core.errors import ModelWarning, ParamError, ShapeError
from vkncnn.core.formats.paramdict import ParamDict
from vkncnn.core.registry import create_layer
from vkncnn.cpu.layers.padding import Border
from vkncnn.cpu.layers.plumbing import CastType

sizes = st.integers(1, 5)


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        ("Split", {}),
        ("Dropout", {}),
        ("Slice", {"slices": [3]}),
        ("Crop", {"starts": [1], "ends": [3], "axes": [1]}),
        ("Permute", {"order_type": 3}),
        ("Flip", {"axes": [0, 2]}),
        ("Reshape", {"w": -1, "h": 8}),
        ("ExpandDims", {"axes": [1]}),
    ],
)
def test_these_copy_nothing(kind, params):
    x = image(8, 4, 6)
    assert np.shares_memory(run(make(kind, **params), x), x)


@pytest.mark.parametrize(
    ("kind", "params", "count"),
    [
        ("Concat", {}, 2),
        ("Padding", {"top": 1, "left": 2}, 1),
        ("ShuffleChannel", {"group": 2}, 1),
        ("PixelShuffle", {"upscale_factor": 2}, 1),
        ("Reorg", {"stride": 2}, 1),
    ],
)
def test_these_keep_the_memory_order(kind, params, count):
    layer, x = make(kind, **params), image(8, 4, 6)
    assert run(layer, *[x] * count).strides[0] == x.itemsize
    assert run(layer, *[x.copy()] * count).flags.c_contiguous


def test_focus_stacks_each_block_column_by_column():
    x = image(3, 4, 6)
    expected = np.concatenate([x[:, ::2, ::2], x[:, 1::2, ::2], x[:, ::2, 1::2], x[:, 1::2, 1::2]])
    np.testing.assert_array_equal(run(make("YoloV5Focus"), x), expected)


def test_concat_leaves_out_an_empty_input():
    x = image(2, 3, 5)
    np.testing.assert_array_equal(run(make("Concat", axis=1), [], x, x), np.concatenate([x, x], 1))
    with pytest.raises(ShapeError, match="empty"):
        run(make("Concat"), [], [])


def test_integers_cannot_be_padded_with_what_they_cannot_hold():
    with pytest.raises(ShapeError, match="int8"):
        run(make("Padding", left=1, value=300.0), np.zeros(3, np.int8))


def test_packing_shows_only_as_padding():
    x = image(5, 2, 3)
    np.testing.assert_array_equal(run(make("Packing", out_elempack=4), x[:4]), x[:4])
    padded = run(make("Packing", out_elempack=4, use_padding=1), x)
    np.testing.assert_array_equal(padded, np.concatenate([x, np.zeros((3, 2, 3))]))


def test_packing_on_its_own_packs_a_mat():
    x, packed = image(8, 2, 3), Mat()
    assert make("Packing", out_elempack=4).forward(Mat(x), packed) == 0
    assert (packed.c, packed.elempack, packed.elemsize) == (2, 4, 16)
    unpacked = Mat()
    make("Packing").forward(packed, unpacked)
    np.testing.assert_array_equal(unpacked.numpy(), x)


def test_bfloat16_rounds_to_even_and_comes_back():
    there = make("Cast", type_from=CastType.FLOAT32, type_to=CastType.BFLOAT16)
    back = make("Cast", type_from=CastType.BFLOAT16, type_to=CastType.FLOAT32)
    result = run(back, run(there, [1 + 1 / 256, 1 + 3 / 256, -np.inf, np.nan]))
    np.testing.assert_array_equal(result, [1, 1 + 4 / 256, -np.inf, np.nan])


def test_crop_reads_its_box_from_the_second_input():
    x = image(5, 6, 7)
    box = np.array([1, 2, 3, 4, 3, 2], np.int32)
    np.testing.assert_array_equal(run(make("Crop", woffset=-233), x, box), x[3:5, 2:5, 1:5])
    with pytest.raises(ShapeError, match="not within"):
        run(make("Crop", woffset=-233), x, box * 2)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=3, max_size=3), st.sampled_from(Border))
def test_padding_agrees_with_numpy(margins, mode):
    params = dict(zip(("front", "behind", "top", "bottom", "left", "right"), sum(margins, ()), strict=True))
    x = image(4, 5, 6)
    expected = np.pad(x, margins, ("constant", "edge", "reflect")[mode])
    np.testing.assert_array_equal(run(make("Padding", mode=mode, **params), x), expected)


@given(sizes, sizes, sizes, st.integers(1, 3), st.integers(0, 1))
def test_pixel_shuffle_undoes_reorg(c, h, w, factor, mode):
    x = image(c, h * factor, w * factor)
    blocks = run(make("Reorg", stride=factor, mode=mode), x)
    np.testing.assert_array_equal(run(make("PixelShuffle", upscale_factor=factor, mode=mode), blocks), x)


@pytest.mark.parametrize(
    ("kind", "params", "shapes", "message"),
    [
        ("Concat", {}, [(5, 6, 7), (5, 6, 8)], "same shape but for axis 0"),
        ("Concat", {}, [(5, 6), (5, 6, 1)], "more dimensions"),
        ("Concat", {"axis": 3}, [(5, 6, 7)] * 2, "no axis 3"),
        ("Slice", {"slices": [9]}, [(5, 6)], "0:9 is empty or not within 0:5"),
        ("Crop", {"starts": [4], "ends": [2], "axes": [1]}, [(5, 6)], "along w"),
        ("Crop", {"woffset": 3}, [(5, 6), (5, 4)], "3:7"),
        ("Crop", {}, [(5, 6)], "second input"),
        ("CopyTo", {"hoffset": 4}, [(5, 6), (2, 2)], "along h"),
        ("Reshape", {"w": 400, "h": 2}, [(2, 7, 7)], "98 values do not fill"),
        ("Reshape", {"w": -1, "h": 4}, [(5, 6)], "do not fill"),
        ("Reshape", {"w": -1, "h": -1}, [(5, 6)], "no shape"),
        ("Reshape", {"w": -1, "output_batch_axis": 0}, [(5, 6)], "no axis but the batch"),
        ("ExpandDims", {"axes": [0]}, [(1, 2, 3, 4)], "4 dimensions at most"),
        ("Permute", {"order_type": 2}, [(5, 6)], "more than 2 dimensions"),
        ("ShuffleChannel", {"group": 2}, [(5, 6, 7)], "2 groups"),
        ("PixelShuffle", {"upscale_factor": 2}, [(6, 6, 7)], "2x2"),
        ("Reorg", {"stride": 2}, [(6, 7)], "3 dimensions"),
        ("Padding", {"left": 7, "mode": Border.REFLECT}, [(5, 6, 7)], "too small to reflect"),
        ("Padding", {"left": 1, "per_channel_pad_data_size": 4}, [(5, 6, 7)], "4 pad values"),
        ("Tile", {"repeats": [0]}, [(5,)], "positive"),
        ("Diag", {"diagonal": 6}, [(5, 6)], "no diagonal 6"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(kind, params, shapes, message):
    with pytest.raises(ShapeError, match=message):
        run(make(kind, **params), *(np.zeros(shape, np.float32) for shape in shapes))


@pytest.mark.parametrize(
    ("kind", "params", "message"),
    [
        ("Reshape", {}, "needs a shape"),
        ("Reshape", {"shape_expr": "1,1,1,1,-1"}, "5 sizes"),
        ("Slice", {"slices": [1], "outputs": 2}, "all 2 outputs"),
        ("Padding", {"top": -1}, "top"),
        ("MemoryData", {"c": 3}, "below 1"),
        ("Cast", {"type_from": CastType.FLOAT32, "type_to": CastType.INT8}, "no cast from float32 to int8"),
    ],
)
def test_senseless_parameters_are_refused(kind, params, message):
    with pytest.raises(ParamError, match=message):
        make(kind, **params)


def load(kind, values):
    layer, pd = create_layer(kind), ParamDict()
    for id, value in values.items():
        pd.set(id, value)
    layer.load_param(pd)
    return layer


def test_squeeze_ignores_an_array_under_id_0_as_ncnn_does():
    assert run(load("Squeeze", {0: [2, 3]}), image(5, 1, 1)).shape == (5, 1, 1)


def test_reshape_warns_of_the_parameter_that_ncnn_dropped():
    with pytest.warns(ModelWarning, match="permute"):
        load("Reshape", {0: -1, 3: 1})
