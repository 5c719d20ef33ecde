import ncnn
import numpy as np
import pytest

import vkncnn
from vkncnn import Mat


def noise(*shape):
    return np.random.default_rng(0).uniform(-3, 3, shape).astype(np.float32)


def plain_option(engine):
    option = engine.Option()
    option.use_packing_layout = option.use_fp16_storage = option.use_bf16_storage = False
    return option


CALLS = [
    *(
        ("copy_make_border", shape, (1, 2, 3, 0, type, 0.5))
        for shape in [(7,), (5, 7), (3, 5, 7), (2, 3, 5, 7)]
        for type in (0, 1, 2)
    ),
    *(
        ("copy_make_border_3d", shape, (1, 0, 0, 2, 2, 1, type, -1.0))
        for shape in [(3, 5, 7), (2, 3, 5, 7)]
        for type in (0, 1)
    ),
    *(("copy_cut_border", shape, (1, 2, 0, 3)) for shape in [(5, 7), (3, 5, 7)]),
    *((f"resize_{method}", (3, 5, 7), (12, 4)) for method in ("nearest", "bilinear", "bicubic")),
    ("flatten", (3, 5, 7), ()),
]


@pytest.mark.parametrize(("name", "shape", "args"), CALLS)
def test_both_forms_agree_with_ncnn(name, shape, args):
    expected = np.array(getattr(ncnn, name)(ncnn.Mat(source := noise(*shape)).clone(), *args, plain_option(ncnn)))
    filled = Mat()
    assert getattr(vkncnn, name)(Mat(source), filled, *args, vkncnn.Option()) is None
    for got in (filled, getattr(vkncnn, name)(Mat(source), *args)):
        assert np.array(got).shape == expected.shape
        assert np.allclose(np.array(got), expected, atol=1e-5)


def test_cutting_a_3d_border_undoes_making_one():
    padded = vkncnn.copy_make_border_3d(Mat(noise(2, 3, 4, 5)), 1, 2, 3, 4, 5, 6, type=0, v=0)
    assert np.array_equal(np.array(vkncnn.copy_cut_border_3d(padded, 1, 2, 3, 4, 5, 6)), noise(2, 3, 4, 5))


@pytest.mark.parametrize(("narrow", "step"), [("float16", 2**-10), ("bfloat16", 0)])
def test_casts_agree_with_ncnn(narrow, step):
    def round_trip(engine):
        half = getattr(engine, f"cast_float32_to_{narrow}")(engine.Mat(source).clone())
        assert half.elemsize == 2
        return np.array(getattr(engine, f"cast_{narrow}_to_float32")(half))

    source = noise(3, 5, 7)
    assert np.allclose(round_trip(vkncnn), round_trip(ncnn), rtol=step, atol=0)
    assert not np.array_equal(round_trip(vkncnn), source)


@pytest.mark.parametrize("scales", [[50], [10, 50, 90]])
def test_quantizing_agrees_with_ncnn(scales):
    def quantized(engine):
        mat = engine.quantize_to_int8(engine.Mat(source).clone(), engine.Mat(scales).clone(), plain_option(engine))
        return np.array(engine.cast_int8_to_float32(mat))

    source, scales = noise(3, 5, 7), np.array(scales, np.float32)
    assert np.array_equal(quantized(vkncnn), quantized(ncnn))


@pytest.mark.parametrize("shape", [(8,), (8, 3), (8, 3, 2), (4, 2, 3, 2), (6, 3, 2)])
def test_packing_interleaves_as_ncnns_does(shape):
    source = noise(*shape)
    ours, theirs = (engine.convert_packing(engine.Mat(source).clone(), 4) for engine in (vkncnn, ncnn))
    for name in ("w", "h", "d", "c", "elemsize", "elempack"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert [ours[index] for index in range(6)] == [theirs[index] for index in range(6)]
    assert np.array_equal(np.array(vkncnn.convert_packing(ours, 1)), source)


def test_layer_indexes_are_ncnns():
    names = vkncnn.core.registry.TYPE_NAMES
    assert len(names) == 110
    assert [vkncnn.layer_to_index(name) for name in names] == [ncnn.layer_to_index(name) for name in names]
    assert [vkncnn.create_layer(index).type for index in range(110)] == list(names)
    assert vkncnn.layer_to_index("Nothing") == -1


def test_the_cpu_queries_are_consistent():
    assert 1 <= vkncnn.get_physical_cpu_count() <= vkncnn.get_cpu_count()
    assert vkncnn.Option().num_threads == vkncnn.get_physical_big_cpu_count()
    assert bool(vkncnn.cpu_support_x86_avx2()) == bool(ncnn.cpu_support_x86_avx2())


@pytest.mark.parametrize(
    "call",
    [
        lambda: vkncnn.copy_make_border(Mat(2, 2), -1, 0, 0, 0, 0, 0),
        lambda: vkncnn.copy_make_border(Mat(2, 2), 10**6, 0, 10**6, 0, 0, 0),
        lambda: vkncnn.copy_cut_border(Mat(2, 2), 2, 1, 0, 0),
        lambda: vkncnn.resize_bilinear(Mat(2, 2, 2), 0, 3),
        lambda: vkncnn.cast_float16_to_float32(Mat(2)),
        lambda: vkncnn.flatten(Mat()),
        lambda: vkncnn.create_layer("Nothing"),
    ],
)
def test_misuse_is_an_error(call):
    with pytest.raises(vkncnn.Error):
        call()
