"""Upscaler, Picture and map on the device, against the numpy forms that tests/tools and tests/core check."""

import itertools
import threading
from collections import Counter

import numpy as np
import pytest
from small_models import CLASSIFIER, UPSCALER, random_pixels, write_model
from small_nets import counting_calls, failing, live_objects, output_of, start_python
from upscalers import MODELS, NEAREST, assert_rounds_to, convolution, cut_out, sloped

import vkncnn
from vkncnn import Picture
from vkncnn.cpu.runner import NumpyBackend
from vkncnn.gpu.device import testing
from vkncnn.gpu.device.context import Context
from vkncnn.gpu.device.driver import Status
from vkncnn.gpu.run.session import VulkanBackend
from vkncnn.gpu.run.transfers import Transfers
from vkncnn.tools.tiling.upscaler import Upscaler

PATIENCE = 30  # seconds that only a failing test waits
slow = pytest.mark.slow


@pytest.fixture
def model(tmp_path):
    numbers = itertools.count()
    return lambda layers: write_model(tmp_path / f"{next(numbers)}.param", layers)


@pytest.fixture
def crossing(monkeypatch):
    """The arrays that go to the device or come from it. Fails a test in which numpy runs a layer for Vulkan."""
    arrays, run = [], VulkanBackend.run

    def watched(backend, job):
        result = run(backend, job)
        assert {step.device for step in result.placements.values()} == {"vulkan"}, result.placements
        arrays.extend(x for x in (*job.known.values(), *result.values.values()) if isinstance(x, np.ndarray))
        return result

    monkeypatch.setattr(VulkanBackend, "run", watched)
    return arrays


def on_both(path, precision="fp32", **settings):
    return (Upscaler.of_net(vkncnn.load(path, device=d, precision=precision), **settings) for d in ("vulkan", "cpu"))


@pytest.mark.parametrize(
    ("layers", "pixels", "settings"),
    [
        pytest.param(UPSCALER, sloped(21, 30), {}, id="whole"),
        pytest.param(UPSCALER, sloped(41, 50)[::-1], {"tile": 16}, id="tiles"),
        pytest.param(NEAREST, sloped(9, 13, 1), {"tile": 5}, id="grey"),
        pytest.param(NEAREST, cut_out(9, 70), {"tile": 16, "scale": 1.3}, id="alpha and scale"),
        pytest.param(NEAREST, cut_out(9, 13, 2, np.uint16), {}, id="16 bits, grey and alpha"),
        pytest.param(NEAREST, sloped(9, 13), {"channels": "bgr", "mean": (1, 2, 3), "norm": (1, -2, 3)}, id="bgr"),
        pytest.param(UPSCALER, sloped(9, 30), {"tile": 12, "tta": True}, id="tta"),
        pytest.param(MODELS["trimming"], sloped(21, 30), {"tile": 12}, id="trimming", marks=slow),
        pytest.param(MODELS["unet"], sloped(21, 70), {"tile": 24}, id="pools", marks=slow),
        pytest.param(MODELS["unet"], cut_out(21, 70), {"tile": 24, "tta": True, "scale": 0.4}, id="all", marks=slow),
        pytest.param(convolution(1, 1), cut_out(9, 13), {}, id="grey model", marks=slow),
        pytest.param(convolution(4, 4), cut_out(9, 13), {}, id="rgba model", marks=slow),
    ],
)
def test_the_device_gives_what_numpy_gives(model, crossing, layers, pixels, settings):
    on_vulkan, on_numpy = on_both(model(layers), **settings)
    with testing.switched(poison=True, guards=True):
        result = on_vulkan(pixels)
    assert result.dtype == pixels.dtype and crossing
    assert_rounds_to(result, on_numpy(pixels), 1)
    assert np.mean(result != on_numpy(pixels)) < 0.02


@pytest.mark.parametrize(
    "switches", [{"staging": True}, pytest.param(testing.MINIMAL, marks=slow)], ids=["staging", "minimal"]
)
def test_fp16_stays_within_a_level_and_only_bytes_cross(model, crossing, switches):
    pixels = cut_out(150, 200)
    with testing.switched(**switches):
        on_vulkan, on_numpy = on_both(model(UPSCALER), "fp16", tile=100)
        assert_rounds_to(on_vulkan(pixels), on_numpy(pixels), 1)
    pictures = [array for array in crossing if array.dtype == np.uint8]
    assert len(pictures) == 2 * 4
    assert all(array.ndim <= 3 or array.size == 4 for array in crossing if array.dtype != np.uint8), "tables alone"


@pytest.mark.parametrize(("channels", "scale"), [(3, None), pytest.param(4, 1.7, marks=slow)])
def test_a_folder_of_many_sizes_shares_its_plans(model, crossing, channels, scale):
    sizes = [(1, 1), (1, 9), (2, 3), *np.random.default_rng(0).integers(30, 80, (30, 2)).tolist()]
    pictures = [cut_out(*size) if channels == 4 else sloped(*size) for size in sizes]
    on_vulkan, on_numpy = on_both(model(NEAREST), scale=scale)
    with counting_calls() as calls:
        results = list(on_vulkan.map(pictures))
    for result, expected in zip(results, on_numpy.map(pictures), strict=True):
        assert_rounds_to(result, expected, 1)
    assert 0 < calls["CreateDescriptorPool"] < len(sizes) / 2


def test_16_bits_survive_the_default_precision(model, crossing):
    pixels = np.arange(40000, 40096, dtype=np.uint16).reshape(8, 12)
    np.testing.assert_array_equal(vkncnn.Upscaler(model(NEAREST), device="vulkan")(pixels)[::2, ::2], pixels)


def test_nan_in_one_pixel_is_an_error(model):
    pixels = sloped(20, 30)
    pixels[17, 3, 1] = 0
    with pytest.raises(vkncnn.Error, match="NaN or infinity"):
        vkncnn.Upscaler(model("Input data 0 1 data\nUnaryOp log 1 1 data output 0=8"), device="vulkan")(pixels)


def test_the_tile_follows_the_memory_of_the_device(model, crossing):
    path, pixels = model(UPSCALER), sloped(300, 400)
    roomy, on_numpy = on_both(path)
    with testing.switched(heap_bytes=8 << 20):
        cramped, _ = on_both(path)
        assert 16 <= cramped.tile < 200
        assert_rounds_to(cramped(pixels), on_numpy(pixels), 1)
    assert roomy.tile > 400


@pytest.mark.parametrize(
    ("pixels", "settings"),
    [
        (random_pixels(70, 31, 3), {"size": (45, 17), "channels": "bgr", "mean": (104, 117, 123)}),
        (random_pixels(9, 13, 3)[:, ::-1], {"channels": "grey"}),
        (random_pixels(9, 13, 4), {"size": 20}),
        pytest.param(random_pixels(9, 13, 2), {"size": 5, "channels": "bgra"}, marks=slow),
        pytest.param(random_pixels(1, 1), {"size": 3}, marks=slow),
        (sloped(9, 13, 4, np.uint16), {"size": 20}),
    ],
)
def test_the_device_converts_a_picture_as_numpy_does(model, crossing, pixels, settings):
    picture = Picture(pixels, **settings)
    extractor = vkncnn.load(model(NEAREST), device="vulkan", precision="fp16").create_extractor()
    extractor.input("data", picture)
    assert [array.dtype for array in crossing if array.ndim == 4] == [pixels.dtype]
    np.testing.assert_allclose(extractor.extract("data", on_device=True)[1].numpy(), picture, rtol=0, atol=1e-6)


def test_a_net_maps_pictures_of_any_size(model, crossing):
    on_vulkan, on_numpy = (vkncnn.load(model(CLASSIFIER), device=device) for device in ("vulkan", "cpu"))
    pictures = [Picture(random_pixels(10 + 7 * seed, 40 - seed, 3, seed=seed), 16) for seed in range(6)]
    expected = [on_numpy(picture, outputs="fc") for picture in pictures]
    np.testing.assert_allclose(list(on_vulkan.map(pictures, "fc")), expected, atol=1e-5)
    assert crossing


def test_map_keeps_the_order_of_frames_that_share_a_buffer(model, monkeypatch):
    def camera():
        frame = np.empty((9, 13, 3), np.uint8)
        for level in range(12):
            frame[...] = level
            yield frame[:0] if level == 5 else frame

    monkeypatch.delattr(NumpyBackend, "run")
    results = vkncnn.Upscaler(model(NEAREST), device="vulkan").map(camera())
    levels = [np.unique(large).item() for large in itertools.islice(results, 5)]
    with pytest.raises(vkncnn.UsageError):
        next(results)
    assert levels + [np.unique(large).item() for large in results] == [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11]


@pytest.mark.parametrize("kind", ["Upscaler", "Net"])
def test_map_overlaps_transfers_with_the_work_on_another_item(model, monkeypatch, kind):
    """Each step waits for the one that it should overlap, so that a serial `map` would run out of patience."""
    path, frames = model(NEAREST), [sloped(9, 13)] * 4
    mapper = vkncnn.Upscaler(path, device="vulkan") if kind == "Upscaler" else vkncnn.load(path, device="vulkan")
    with testing.switched(staging=True):
        list(mapper.map(frames))
    begun, changed, overlaps = Counter(), threading.Condition(), []

    def watch(cls, name, other=None):
        function = getattr(cls, name)

        def watched(*arguments):
            with changed:
                begun[name] += 1
                changed.notify_all()
                if other and begun[name] == 1:
                    overlaps.append(changed.wait_for(lambda: begun[other] >= 2, PATIENCE))
            return function(*arguments)

        monkeypatch.setattr(cls, name, watched)

    watch(Transfers, "upload")
    watch(Context, "execute", "upload")
    watch(Transfers, "download", "execute")
    assert len(list(mapper.map(frames))) == 4
    assert overlaps == [True, True]


@pytest.mark.parametrize("kind", ["plain", "tta", "Picture"])
def test_map_survives_a_lost_device(model, kind):
    path, frames = model(NEAREST), [sloped(9, 13) + i for i in range(4)]
    if kind == "Picture":
        mapper, frames = vkncnn.load(path, device="vulkan"), list(map(Picture, frames))
    else:
        mapper = vkncnn.Upscaler(path, device="vulkan", precision="fp32", tta=kind == "tta")
    expected = list(mapper.map(frames))
    with failing("QueueSubmit", Status.DEVICE_LOST, skip=3):
        np.testing.assert_allclose(list(mapper.map(frames)), expected, atol=1e-6)


def test_a_vkmat_leaves_through_dlpack():
    values = np.float32(random_pixels(1, 2, 3))
    np.testing.assert_array_equal(np.from_dlpack(vkncnn.VkMat.upload(values)), values[0])


def test_a_program_may_end_in_the_middle_of_map(model):
    script = f"""
        import itertools, vkncnn
        upscale = vkncnn.Upscaler({str(model(NEAREST))!r}, device="vulkan", tile=8)
        results = upscale.map(itertools.repeat(np.zeros((8, 400, 3), np.uint8)))
        print(next(results).shape)
    """
    assert output_of(start_python(script)) == "(16, 800, 3)\n"


def test_leaving_map_early_stops_between_tiles_and_leaks_nothing(model):
    path, pixels = model(NEAREST), sloped(9, 400)
    vkncnn.Upscaler(path, device="vulkan", tile=4)(pixels[:, :40])
    objects, threads = live_objects(), set(threading.enumerate())
    upscale = vkncnn.Upscaler(path, device="vulkan", tile=4)
    for _ in upscale.map(itertools.chain([pixels[:, :40]], itertools.repeat(pixels))):
        break
    assert set(threading.enumerate()) <= threads
    del upscale
    assert live_objects() == objects
