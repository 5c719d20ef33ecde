"""Upscaler on numpy, against floats that are computed the plain way. tests/gpu holds Vulkan to these results."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from small_models import CLASSIFIER, UPSCALER, write_model
from upscalers import BILINEAR, MODELS, NEAREST, assert_rounds_to, bicubic, convolution, cut_out, float_path, sloped

import vkncnn
from vkncnn.cpu.runner import NumpyBackend
from vkncnn.tools.tiling.upscaler import Upscaler


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("models"), itertools.count()
    nets = {}

    def load(layers):
        if layers not in nets:
            nets[layers] = vkncnn.load(write_model(folder / f"{next(numbers)}.param", layers), device="cpu")
        return nets[layers]

    return load


def doubled(pixels):
    return pixels.repeat(2, axis=0).repeat(2, axis=1)


@settings(max_examples=30)
@given(
    st.sampled_from(list(MODELS)),
    st.tuples(st.integers(1, 70), st.integers(1, 70)),
    st.sampled_from([None, 0, 7, 16, 33]),
    st.sampled_from([None, None, 0.3, 1, 1.5, 3]),
)
def test_any_size_tile_and_scale_matches_the_float_path(load, name, size, tile, scale):
    net, pixels = load(MODELS[name]), sloped(*size)
    upscale = Upscaler.of_net(net, tile=tile, scale=scale)
    expected = float_path(net, pixels).clip(0, 255)
    if scale not in (None, upscale.geometry.scale):
        expected = bicubic(expected, *(max(1, round(length * scale)) for length in size))
    assert_rounds_to(upscale(pixels), expected)
    assert upscale.output_size(*size) == expected.shape[:2]


@pytest.mark.parametrize(("name", "tile"), [("upscaler", 0), ("trimming", 12), ("unet", 12)])
def test_tta_is_the_mean_over_flips_and_turns(load, name, tile):
    net, pixels = load(MODELS[name]), sloped(24, 68)
    turns = [np.rot90(float_path(net, np.rot90(pixels, k)), -k) for k in range(4)]
    turns += [np.rot90(float_path(net, np.rot90(pixels[::-1], k)), -k)[::-1] for k in range(4)]
    assert np.abs(np.mean(turns, axis=0) - turns[0]).max() > 2
    assert_rounds_to(Upscaler.of_net(net, tile=tile, tta=True)(pixels), np.mean(turns, axis=0))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, ">u2"])
@pytest.mark.parametrize("shape", [(9, 14), (9, 14, 1), (9, 14, 3)])
def test_every_level_comes_back_in_its_own_kind(load, shape, dtype):
    pixels = np.random.default_rng(0).integers(0, np.iinfo(dtype).max + 1, shape).astype(dtype)
    result = Upscaler.of_net(load(NEAREST), tile=5)(pixels[::-1])
    assert result.dtype.type == pixels.dtype.type and result.flags.c_contiguous and result.flags.writeable
    np.testing.assert_array_equal(result, doubled(pixels[::-1]))


@pytest.mark.parametrize(("channels", "dtype", "scale"), [(4, np.uint8, None), (2, np.uint16, 0.1), (4, np.uint8, 3)])
def test_alpha_is_resized_and_tiles_do_not_show_in_it(load, channels, dtype, scale):
    net, pixels = load(UPSCALER), cut_out(50, 130, channels, dtype)
    whole, tiled = (Upscaler.of_net(net, tile=tile, scale=scale)(pixels) for tile in (0, 16))
    assert_rounds_to(whole[:, :, -1:], bicubic(pixels[:, :, -1:], *whole.shape[:2]), 0.55)
    assert_rounds_to(tiled, whole, 1)


@pytest.mark.parametrize("layers", [MODELS["unet"], convolution(4, 4)], ids=["rgb", "rgba"])
def test_hidden_colour_does_not_count(load, layers):
    upscale, pixels = Upscaler.of_net(load(layers)), cut_out(20, 90)
    other = np.where(pixels[:, :, 3:] == 0, np.uint8([255, 0, 255, 0]), pixels)
    np.testing.assert_array_equal(upscale(pixels), upscale(other))


def test_a_cut_out_gets_no_fringe(load):
    pixels = np.zeros((40, 40, 4), np.uint8)
    pixels[18:24, 18:24] = 250, 200, 10, 255
    result = Upscaler.of_net(load(BILINEAR), tile=8)(pixels)
    assert {tuple(colour) for colour in result[result[:, :, 3] > 0, :3]} == {(250, 200, 10)}
    assert (result[0, 0, 3], result[42, 42, 3]) == (0, 255)


def test_a_grey_model_takes_each_colour(load):
    net, pixels = load(convolution(1, 1)), sloped(9, 14, 4)
    colours = [float_path(net, pixels[:, :, [colour]]) for colour in range(3)]
    assert_rounds_to(Upscaler.of_net(net)(pixels), np.dstack([*colours, pixels[:, :, 3]]))


@pytest.mark.parametrize(("takes", "gives"), [(1, 3), (3, 1), (3, 4), (4, 4)])
def test_a_model_may_change_the_channels(load, takes, gives):
    net, pixels = load(convolution(takes, gives)), sloped(9, 14, takes)
    assert_rounds_to(np.atleast_3d(Upscaler.of_net(net, tile=6)(pixels)), float_path(net, pixels))


def test_a_model_may_want_other_numbers(load):
    net, pixels = load(convolution(3, 3)), sloped(9, 14)
    mean, norm = np.array([100, 110, 120]), np.array([0.01, 0.02, 0.03])
    values = net(((pixels[:, :, ::-1] - mean) * norm).transpose(2, 0, 1)).transpose(1, 2, 0)
    settings = {"channels": "bgr", "mean": mean, "norm": norm}
    assert_rounds_to(Upscaler.of_net(net, **settings)(pixels), (values / norm + mean)[:, :, ::-1])
    assert_rounds_to(Upscaler.of_net(net, **settings, output_range=(-1, 1))(pixels), (values[:, :, ::-1] + 1) * 127.5)


@pytest.mark.parametrize(
    ("mode", "result_mode"),
    [*((mode, mode) for mode in ("L", "LA", "RGB", "RGBA", "I", "I;16")), ("1", "L"), ("P", "RGB"), ("CMYK", "RGB")],
)
def test_a_pil_image_comes_back_as_one(load, mode, result_mode):
    colours = Image.fromarray(sloped(6, 8))
    image = (Image.fromarray(sloped(6, 8, 1, np.uint16)[:, :, 0]) if mode.startswith("I") else colours).convert(mode)
    image.info["dpi"] = 300, 300
    result = Upscaler.of_net(load(NEAREST))(image)
    assert (result.mode, result.info["dpi"]) == (result_mode, (300, 300))
    np.testing.assert_array_equal(result, doubled(np.asarray(image.convert(result_mode))))


def test_a_transparent_palette_entry_becomes_alpha(load):
    image = Image.fromarray(np.uint8([[0] * 4 + [1] * 4] * 4)).convert("P")
    image.info["transparency"] = 0
    result = Upscaler.of_net(load(NEAREST))(image)
    assert (result.getpixel((0, 0))[3], result.getpixel((15, 0))[3], result.info) == (0, 255, {})


def test_progress_counts_every_run(load):
    steps = []
    Upscaler.of_net(load(MODELS["unet"]), tile=32)(sloped(20, 100), lambda *step: steps.append(step))
    assert len(steps) > 3 and steps == [(done + 1, len(steps)) for done in range(len(steps))]


def test_tiles_shrink_when_memory_runs_out(load, monkeypatch):
    net, pixels, run, room = load(UPSCALER), sloped(60, 90), NumpyBackend.run, 32 * 32 * 3
    expected = float_path(net, pixels)

    def cramped(backend, job):
        if any(value.size > room for value in job.known.values()):
            raise vkncnn.OutOfMemoryError("no room")
        return run(backend, job)

    monkeypatch.setattr(NumpyBackend, "run", cramped)
    upscale = Upscaler.of_net(net)
    assert upscale.tile > 90
    assert_rounds_to(upscale(pixels), expected)
    assert upscale.tile < 32
    room, tile = 0, upscale.tile
    with pytest.raises(vkncnn.OutOfMemoryError):
        upscale(pixels)
    assert upscale.tile == tile


def test_what_bytes_would_hide_is_reported(load):
    pixels = sloped(20, 30)
    pixels[17, 3, 1] = 0
    with pytest.raises(vkncnn.Error, match="NaN or infinity"):
        Upscaler.of_net(load("Input data 0 1 data\nUnaryOp log 1 1 data output 0=8"), tile=8)(pixels)
    with pytest.warns(vkncnn.ModelWarning, match="beyond black and white"):
        Upscaler.of_net(load("Input data 0 1 data\nBinaryOp times 1 1 data output 0=2 1=1 2=255.0"))(pixels)


def test_map_gives_each_picture_its_result_or_its_error(load):
    pictures = [sloped(4, 6), np.zeros((4, 6), np.float32), Image.new("L", (3, 2), 7)]
    results = Upscaler.of_net(load(NEAREST)).map(pictures)
    np.testing.assert_array_equal(next(results), doubled(pictures[0]))
    with pytest.raises(vkncnn.UsageError, match="float32"):
        next(results)
    assert list(results) == [Image.new("L", (6, 4), 7)]


def test_a_pickle_needs_no_files(tmp_path):
    upscale = vkncnn.Upscaler(write_model(tmp_path / "m.param", UPSCALER), device="cpu", tile=8, scale=3, tta=True)
    expected, stored = upscale(sloped(9, 20)), pickle.dumps(upscale)
    for file in tmp_path.iterdir():
        file.unlink()
    assert b"tools.tiling" not in stored
    np.testing.assert_array_equal(pickle.loads(stored)(sloped(9, 20)), expected)


def test_a_custom_layer_is_measured_by_running_it(tmp_path):
    def enlarged(x):
        return (1 - x).repeat(3, axis=1).repeat(3, axis=2)

    path = write_model(tmp_path / "m.param", "Input data 0 1 data\nEnlarge e 1 1 data output", weights=False)
    pixels, upscale = sloped(9, 40), Upscaler(path, device="cpu", tile=8, layers={"Enlarge": enlarged})
    with pytest.warns(vkncnn.ModelWarning, match="how far layer 'e'"):
        np.testing.assert_array_equal(upscale(pixels), (255 - pixels).repeat(3, axis=0).repeat(3, axis=1))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"tile": -1}, "tile"),
        ({"tile": 1.5}, "tile"),
        ({"scale": 0}, "scale"),
        ({"scale": float("nan")}, "scale"),
        ({"scale": "2"}, "scale"),
        ({"tta": "no"}, "tta"),
        ({"channels": "grey"}, "takes 3 channels"),
    ],
)
def test_wrong_settings_are_named(load, settings, cause):
    with pytest.raises(vkncnn.UsageError, match=cause):
        Upscaler.of_net(load(UPSCALER), **settings)


def test_wrong_models_and_pictures_are_named(load, tmp_path):
    with pytest.raises(vkncnn.UsageError, match="gives 'a', 'b'"):
        Upscaler(write_model(tmp_path / "m.param", "Input data 0 1 data\nSplit s 1 2 data a b"), device="cpu")
    with pytest.raises(vkncnn.UsageError, match="'prob' is not a picture"):
        Upscaler.of_net(load(CLASSIFIER))
    with pytest.raises(vkncnn.UsageError, match="gives 8 channels"):
        Upscaler.of_net(load(convolution(3, 8)))
    upscale = Upscaler.of_net(load(UPSCALER))
    for picture, cause in [
        (np.zeros((3, 9, 9), np.uint8), "transpose"),
        (np.zeros((0, 9, 3), np.uint8), r"\(0, 9, 3\)"),
        (np.zeros((9, 9, 3)), "float64"),
        ("photo.png", "Image.open"),
    ]:
        with pytest.raises(vkncnn.UsageError, match=cause):
            upscale(picture)
    with pytest.raises(vkncnn.UsageError, match="is one"):
        upscale.map(sloped(9, 9))
    upscale.close()
    with pytest.raises(vkncnn.UsageError, match="Upscaler was closed"):
        upscale(sloped(9, 9))
    with pytest.raises(vkncnn.LimitError):
        Upscaler.of_net(load(UPSCALER), scale=1e6)(sloped(9, 9))
