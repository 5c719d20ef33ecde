import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import CLASSIFIER, UPSCALER, write_model
from upscalers import MODELS

import vkncnn


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    return lambda layers: vkncnn.load(write_model(folder / "model.param", layers), device="cpu")


def picture(*shape):
    """Noise on a slope, so that no tile has the statistics of the whole."""
    return (np.random.default_rng(0).random(shape) * np.linspace(0.2, 1, shape[-1])).astype(np.float32)


def watch(net, monkeypatch, largest_area=np.inf):
    """Return the list of the shapes that the Net is given. It runs out of memory on large ones."""
    shapes, backend = [], net.backend()
    run = backend.run

    def watched(job):
        shape = job.known[0].shape[2:]
        if np.prod(shape) > largest_area:
            raise vkncnn.OutOfMemoryError("no room")
        shapes.append(shape)
        return run(job)

    monkeypatch.setattr(backend, "run", watched)
    return shapes


@pytest.mark.parametrize(
    ("name", "scale", "trim"), [("upscaler", 2, 0), ("trimming", 2, 4), ("unet", 1, 0), ("shrinking", 0.5, 0)]
)
def test_scale_and_trim_are_found(load, name, scale, trim):
    tiler = vkncnn.Tiler(load(MODELS[name]))
    assert (tiler.scale, tiler.trim) == (scale, trim)


@pytest.mark.parametrize("name", ["upscaler", "unet", "shrinking"])
def test_tiles_match_a_plain_call(load, name):
    net, image = load(MODELS[name]), picture(3, 72, 100)
    np.testing.assert_allclose(vkncnn.Tiler(net, 16)(image), net(image), atol=1e-5)


def test_a_trimmed_border_is_made_up_for_with_the_edge(load):
    net, image = load(MODELS["trimming"]), picture(3, 41, 50)
    expected = net(np.pad(image, [(0, 0), (4, 4), (4, 4)], mode="edge"))
    np.testing.assert_allclose(vkncnn.Tiler(net, 16)(image), expected, atol=1e-5)


@settings(max_examples=30)
@given(st.sampled_from(list(MODELS)), st.integers(1, 70), st.integers(1, 70), st.integers(7, 40))
def test_any_size_in_any_tiles_matches_one_tile(load, name, height, width, tile):
    net, image = load(MODELS[name]), picture(3, height, width)
    tiler = vkncnn.Tiler(net, tile)
    result = tiler(image)
    assert result.shape == (3, np.ceil(height * tiler.scale), np.ceil(width * tiler.scale))
    np.testing.assert_allclose(result, vkncnn.Tiler(net, 100)(image), atol=1e-5)


def test_too_little_overlap_shows(load):
    net, image = load(UPSCALER), picture(3, 40, 40)
    assert np.abs(vkncnn.Tiler(net, 16, overlap=1)(image) - net(image)).max() > 1e-3


def test_every_tile_of_every_picture_has_one_shape(load, monkeypatch):
    net = load(UPSCALER)
    tiler, shapes, steps = vkncnn.Tiler(net, 16), watch(net, monkeypatch), []
    tiler(picture(3, 41, 50), lambda done, total: steps.append((done, total)))
    assert steps == [(done, len(shapes)) for done in range(1, len(shapes) + 1)]
    tiler(picture(3, 130, 97))
    assert set(shapes) == {(16 + 2 * tiler.overlap,) * 2}


def test_the_tile_follows_the_memory_allowed(load):
    net = load(UPSCALER)
    small, large = vkncnn.Tiler(net, memory=2 << 20), vkncnn.Tiler(net, memory=32 << 20)
    assert small.tile < large.tile
    side = large.tile + 2 * large.overlap
    assert 8 << 20 < net.estimate_memory((3, side, side)) < 33 << 20


def test_tiles_shrink_when_memory_runs_out(load, monkeypatch):
    net, image = load(UPSCALER), picture(3, 60, 90)
    expected = net(image)
    watch(net, monkeypatch, largest_area=32 * 32)
    tiler = vkncnn.Tiler(net, 512)
    np.testing.assert_allclose(tiler(image), expected, atol=1e-5)
    assert tiler.tile < 32


def test_shrinking_ends(load, monkeypatch):
    net = load(UPSCALER)
    watch(net, monkeypatch, largest_area=0)
    with pytest.raises(vkncnn.OutOfMemoryError):
        vkncnn.Tiler(net)(picture(3, 60, 90))


def test_alpha_is_kept(load):
    net, image = load(UPSCALER), picture(4, 20, 30)
    image[3] = np.arange(30) >= 15
    result = vkncnn.Tiler(net, 8)(image)
    np.testing.assert_allclose(result[:3], net(image[:3]), atol=1e-5)
    assert (result[3, :, :26] == 0).all() and (result[3, :, 34:] == 1).all()


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        ("InstanceNorm n 1 1 data out 0=3 2=0", "whole picture"),
        ("Convolution c 1 1 data out 0=3 1=3 2=70 4=70 6=81", "70"),
    ],
)
def test_possible_seams_are_announced(load, layer, cause):
    tiler = vkncnn.Tiler(load(f"Input data 0 1 data\n{layer}"), 64)
    with pytest.warns(vkncnn.ModelWarning, match=cause):
        tiler(picture(3, 8, 300))


def test_mistakes_are_named(load):
    with pytest.raises(vkncnn.UsageError, match="'prob' is not a picture"):
        vkncnn.Tiler(load(CLASSIFIER))
    with pytest.raises(vkncnn.UsageError, match="choose from 'a', 'b'"):
        vkncnn.Tiler(load("Input data 0 1 data\nSplit s 1 2 data a b"))
    with pytest.raises(vkncnn.UsageError, match="at least 1"):
        vkncnn.Tiler(load(UPSCALER), 0)
    with pytest.raises(vkncnn.ShapeError, match=r"\(3, height, width\)"):
        vkncnn.Tiler(load(UPSCALER))(picture(20, 30, 3))
