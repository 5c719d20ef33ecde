"""What users stored keeps opening. `pickles/` has a folder for each format version, written by that version's code."""

import copy
import lzma
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from stored_layers import Gain, custom_net

import vkncnn
from vkncnn.core import stored

FOLDERS = {folder.name: folder for folder in sorted((Path(__file__).parent / "pickles").iterdir())}
ONES = np.ones(2, np.float32)


def open_stored(version, name):
    return pickle.loads(lzma.decompress((FOLDERS[version] / f"{name}.pickle.xz").read_bytes()))


def stored_again(thing):
    return pickle.loads(pickle.dumps(thing))


each_version = pytest.mark.parametrize("version", FOLDERS)
each_way = pytest.mark.parametrize("further", [lambda thing: thing, stored_again], ids=["opened", "stored again"])


def test_every_format_version_has_its_pickles():
    assert list(FOLDERS) == [f"version{number}" for number in range(stored.FORMAT_VERSION + 1)]


@each_version
@each_way
def test_stored_nets_give_the_results_that_they_gave(version, further):
    """The smallest case of each type with weights, in each of its encodings."""
    nets = further(open_stored(version, "layers"))
    assert len(nets) > 50
    for name, (net, inputs, outputs) in nets.items():
        extractor = net.create_extractor()
        for blob, array in inputs.items():
            extractor.input(blob, vkncnn.Mat(array, batch_index=0) if array.size else vkncnn.Mat())
        for blob, expected in outputs.items():
            got = extractor.extract(blob, type=1)[1].numpy(batch_index=0)
            np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-5 * np.abs(expected).max(), err_msg=name)


@each_version
@each_way
def test_stored_values_are_whole(version, further):
    values = further(open_stored(version, "values"))
    counting = np.arange(24).reshape(4, 2, 3)
    assert np.array_equal(values["mat"], counting)
    assert values["packed"].elempack == 4
    assert np.array_equal(vkncnn.convert_packing(values["packed"], 1), counting)
    assert (values["shape"].c, values["shape"].empty(), values["empty"].dims) == (4, True, 0)
    option, params, tiler = values["option"], values["params"], values["tiler"]
    assert (option.num_threads, option.use_fp16_storage, option.blob_allocator._size_drop_threshold) == (7, False, 3)
    assert (params.get(0, 0), params.read(1, "floats", ()), params.get(2, "")) == (3, (1.5, 2.5), "text")
    assert (tiler.tile, tiler.overlap, tiler(np.ones((3, 40, 5), np.float32)).shape) == (16, 2, (3, 80, 10))
    clipped = vkncnn.Mat(np.float32([-1, 5]))
    values["layer"].forward_inplace(clipped, option)
    assert list(clipped) == [0, 2]
    assert (values["blob"].name, values["blob"].producer) == ("y", 1)
    assert values["pixel_type"] is vkncnn.Mat.PixelType.PIXEL_BGR2RGB
    assert values["border"] is vkncnn.BorderType.BORDER_REPLICATE
    assert values["placement"] == vkncnn.Placement("a", "b", "cpu")
    assert isinstance(values["error"], vkncnn.ShapeError)
    assert values["reader"].read(bytearray(8), 8) == 4
    assert list(values["blocks"].load(2, 1)) == [1, 1]


@pytest.mark.parametrize("version", list(FOLDERS)[1:])
@each_way
def test_stored_upscalers_and_pictures_give_what_they_gave(version, further):
    things = further(open_stored(version, "pictures"))
    assert np.abs(things["upscaler"](things["pixels"]).astype(int) - things["upscaled"]).max() <= 1
    np.testing.assert_allclose(np.asarray(things["picture"]), things["numbers"], atol=1e-6)


@each_version
def test_stored_parts_of_a_device_open(version, vulkan_is_ready):
    parts = stored_again(open_stored(version, "device"))
    assert parts["device"] is parts["allocator"].vkdev is parts["cache"].vkdev is parts["compute"].vkdev
    assert parts["device"] is vkncnn.get_gpu_device(0)
    assert "up" in parts["profile"].dispatches[0].layers


@pytest.mark.parametrize(
    "make",
    [
        *(lambda version=version: open_stored(version, "values")["custom"] for version in FOLDERS),
        lambda: stored_again(custom_net()),
        lambda: stored_again(custom_net(lambda: Gain())),
        lambda: copy.deepcopy(custom_net()),
    ],
)
def test_a_stored_net_keeps_its_custom_layers(make):
    net = make()
    assert list(net(ONES)) == [7, 7]
    net.load_model(np.float32(10).tobytes())
    assert list(stored_again(net)(ONES)) == [21, 21]


def test_a_pickle_names_no_internal_module():
    values = open_stored("version0", "values")
    things = [
        open_stored("version0", "layers"),
        [values[key] for key in values.keys() - {"border", "placement", "error"}],
    ]
    named = {name for code, name, _ in pickletools.genops(pickle.dumps(things, 2)) if code.name == "GLOBAL"}
    assert {name for name in named if "vkncnn" in name} == {"vkncnn.core.stored new", "vkncnn.core.stored call"}


@pytest.mark.parametrize("make", [custom_net, vkncnn.Mat, vkncnn.Option, lambda: vkncnn.create_layer("ReLU")])
def test_a_pickle_from_a_newer_release_is_refused(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT_VERSION", stored.FORMAT_VERSION + 1)
        data = pickle.dumps(make())
    with pytest.raises(vkncnn.FormatError, match="newer vkncnn"):
        pickle.loads(data)
