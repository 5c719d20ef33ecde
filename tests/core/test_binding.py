"""Walks the API of ncnn's installed wheel, and holds ours to it. The manual lists what differs on purpose."""

import ctypes
import inspect
import re
import subprocess
import sys
from pathlib import Path

import ncnn
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nets import DENSE, DENSE_WEIGHTS, DENSE_Y, X, net_of, param_text, write_model

import vkncnn
from vkncnn import Mat
from vkncnn.core.registry import TYPE_NAMES
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model

MANUAL = (Path(__file__).parents[2] / "docs" / "coming-from-ncnn.md").read_text(encoding="utf-8")
SECTION = MANUAL.partition("## Names that differ\n")[2].partition("\n## ")[0]
ON_PURPOSE = {name for row in re.findall(r"(?m)^\| (`.*?) \|", SECTION) for name in re.findall(r"`(.+?)`", row)}
CLASSES = {name: thing for name, thing in vars(ncnn).items() if inspect.isclass(thing)}
RGB = Mat.PixelType.PIXEL_RGB


def overloads(function):
    """Yield the arguments of each signature in a pybind11 docstring, as {name: type}."""
    for arguments in re.findall(r"(?m)^(?:\d+\. )?\w+\((.*)\) -> ", function.__doc__ or ""):
        flat = re.sub(r"<[^>]*>|\[\[.*?\], [\w.]+\]", "", arguments)
        pairs = (argument.partition(" = ")[0].partition(": ") for argument in flat.split(", "))
        yield {name: kind for name, _, kind in pairs if kind and name != "self"}


def signatures():
    for name, thing in vars(ncnn).items():
        if inspect.isbuiltin(thing):
            yield from (("", name, arguments) for arguments in overloads(thing))
    for owner, cls in CLASSES.items():
        for name in vars(cls):
            if (not name.startswith("_") or name in ("__init__", "__getitem__", "__setitem__")) and inspect.isroutine(
                function := getattr(cls, name)
            ):
                yield from ((owner, name, arguments) for arguments in overloads(function))


def instance(owner):
    if owner.startswith(("Vk", "Gpu", "Vulkan")):
        device = vkncnn.get_gpu_device()
        memory = {"VkBufferMemory": (16,), "VkImageMemory": (2, 2, 1, 16, 4)}
        if owner in memory:
            return vkncnn.VkBlobAllocator(device).fastMalloc(*memory[owner])
        known = {"VulkanDevice": device, "GpuInfo": device.info(), "VkAllocator": device.acquire_blob_allocator()}
        return known.get(owner) or getattr(vkncnn, owner)(device)
    if owner == "Extractor":
        extractor = net_of(DENSE, DENSE_WEIGHTS).create_extractor()
        extractor.input("x", X)
        return extractor
    makers = {
        "": lambda: vkncnn,
        "Net": lambda: net_of(DENSE, DENSE_WEIGHTS),
        "Mat": lambda: Mat(1, 1, 1),
        "Layer": lambda: vkncnn.create_layer("ReLU"),
        "BorderType": lambda: vkncnn.BorderType(0),
        "ModelBin": lambda: instance("ModelBinFromDataReader"),
        "ModelBinFromDataReader": lambda: vkncnn.ModelBinFromDataReader(vkncnn.DataReaderFromEmpty()),
        "ModelBinFromMatArray": lambda: vkncnn.ModelBinFromMatArray(Mat(1)),
    }
    return makers.get(owner, getattr(vkncnn, owner, None))()


def sample(target, owner, method, name, kind, folder):
    """Return a value that suits an argument, from its name or else from its type."""
    by_name = {
        "blob_name": "x", "blob_index": 0, "shape": (1,), "elemsize": 4, "batch_index": 233, "format": "f",
        "array": np.zeros((1, 1, 3), np.uint8), "stride": 3, "device_index": 0, "driver_path": None,
        "buf": bytearray(1), "p": None, "protopath": str(folder / "model.param"), "creator": vkncnn.Layer,
        "modelpath": str(folder / "model.bin"), "destroyer": print, "mean": [0.0], "norm": [1.0], "in": Mat(X),
        "mem": param_text(DENSE) if "param" in method else DENSE_WEIGHTS,
        **dict.fromkeys(("top", "bottom", "left", "right", "roix", "roiy", "i", "x", "y", "z", "b"), 0),
    }  # fmt: skip
    if name in by_name:
        return by_name[name]
    if (name == "c" and method.startswith("channel")) or (owner, name) == ("Extractor", "arg0"):
        return 0
    if name == "dr" and "param" in method:
        return vkncnn.DataReaderFromMemory(param_text(DENSE).encode())
    if name == "src" and (size := re.match(r"cast_\D+(8|16)_", method)):
        return Mat(1, 1, 1, elemsize=int(size[1]) // 8)
    if method.startswith("reclaim_"):
        return getattr(target, method.replace("reclaim", "acquire"))()
    if method == "fastFree":
        return target.fastMalloc(2, 2, 1, 16, 4) if "Image" in kind else target.fastMalloc(16)
    if method == "fastMalloc" and name in ("arg3", "arg4"):
        return 4 if name == "arg3" else 1
    simple = {"SupportsInt": 1, "SupportsFloat": 0.5, "bool": True, "str": "ReLU", "Sequence": [Mat(1)]}
    for word, value in simple.items():
        if word in kind:
            return value
    cls = re.split(r"\.|::", kind)[-1]
    return instance({"Allocator": "PoolAllocator", "DataReader": "DataReaderFromEmpty"}.get(cls, cls))


def call_as_ncnn_spells_it(owner, method, arguments, folder, by_keyword):
    target = None if method == "__init__" else instance(owner)
    values = {name: sample(target, owner, method, name, kind, folder) for name, kind in arguments.items()}
    function = getattr(vkncnn, owner) if method == "__init__" else getattr(target, method)
    # pybind11 calls an argument that has no name arg0, and a Mat's options can only be named.
    named = (
        ("elemsize", "elempack", "n", "allocator")
        if owner == "Mat" and method in ("__init__", "create", "reshape")
        else ()
    )
    positional = [
        values.pop(name) for name in arguments if re.match(r"arg\d", name) or not (by_keyword or name in named)
    ]
    return function(*positional, **values)


def differences(folder):
    """Yield what the wheel has and we lack, named as the manual names it."""
    yield from (name for name in dir(ncnn) if not name.startswith("_") and name != "ncnn" and not hasattr(vkncnn, name))
    for owner, cls in CLASSES.items():
        ours = instance(owner)
        for name in (name for name in dir(cls) if not name.startswith("_")):
            if not hasattr(ours, name):
                yield f"{owner}.{name}"
            elif isinstance(member := getattr(cls, name), property) and member.fset:
                try:
                    setattr(ours, name, getattr(ours, name))
                except AttributeError:
                    yield f"{owner}.{name} = ..."
    for owner, method, arguments in signatures():
        for by_keyword in (False, True):
            try:
                if method != "destroy_gpu_instance":  # it takes nothing, and other tests share the instance
                    call_as_ncnn_spells_it(owner, method, arguments, folder, by_keyword)
            except (vkncnn.Error, TypeError, AttributeError):
                yield f"{owner}.{method}({', '.join(arguments)})".lstrip(".").replace(".__init__", "")


def test_the_wheels_whole_api_works_here_but_for_the_manuals_list(tmp_path, vulkan_is_ready):
    write_model(tmp_path)
    assert len(list(signatures())) > 200
    assert set(differences(tmp_path)) == ON_PURPOSE


def test_enums_have_ncnns_values():
    for ours, theirs in ((vkncnn.BorderType, ncnn.BorderType), (Mat.PixelType, ncnn.Mat.PixelType)):
        assert {name: int(ours[name]) for name in theirs.__members__} == {
            name: int(value) % 2**32 for name, value in theirs.__members__.items()
        }


def flags(layer):
    return layer.one_blob_only, layer.support_inplace


def test_layers_say_how_to_call_them_as_ncnns_do():
    theirs = {name: layer for name in TYPE_NAMES if (layer := ncnn.create_layer(name))}
    assert {name: flags(vkncnn.create_layer(name)) for name in theirs} == {name: flags(theirs[name]) for name in theirs}
    for name, case in all_cases().items():
        if case.type in theirs and not case.no_oracle:
            text, nets = Model.of(case).param, (vkncnn.Net(), ncnn.Net())
            if [net.load_param_mem(text) for net in nets] == [0, 0]:
                assert flags(nets[0].layers()[-1]) == flags(nets[1].layers()[-1]), name


def test_names_and_paths_may_be_bytes(tmp_path):
    net = vkncnn.Net()
    net.load_param(bytes(write_model(tmp_path)))
    net.load_model(bytes(tmp_path / "model.bin"))
    extractor = net.create_extractor()
    extractor.input(b"x", X)
    assert list(extractor.extract(b"y")[1]) == list(net(X, outputs=b"y")) == list(DENSE_Y)
    assert vkncnn.create_layer(b"ReLU").typeindex == vkncnn.layer_to_index(b"ReLU") == ncnn.layer_to_index(b"ReLU")


@pytest.mark.parametrize("shape", [(3,), (3, 3), (2, 3, 3)])
def test_the_bytes_of_a_mat_are_its_numbers(shape):
    array = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    assert bytes(Mat(array).clone()) == bytes(ncnn.Mat(array).clone()) == array.tobytes()


FRAME = np.random.default_rng(0).integers(0, 256, (9, 12, 4), np.uint8)
BUFFERS = {
    "chars": lambda: ctypes.create_string_buffer(FRAME.tobytes(), FRAME.nbytes),
    "a string": lambda: np.array(FRAME.tobytes()),
    "words": lambda: FRAME.view(np.uint32)[..., 0],
    "flat words": lambda: (ctypes.c_int32 * 108).from_buffer_copy(FRAME),
    "records": lambda: FRAME.view([(name, np.uint8) for name in "bgra"])[..., 0],
    "a memoryview": lambda: memoryview(FRAME.tobytes()).cast("c"),
}


@pytest.mark.parametrize("make", BUFFERS.values(), ids=BUFFERS)
def test_pixels_come_from_any_buffer(make):
    assert np.array_equal(Mat.from_pixels(make(), Mat.PixelType.PIXEL_BGRA, 12, 9), FRAME.transpose(2, 0, 1))


def test_a_mask_is_pixels_and_wide_numbers_are_not():
    assert np.array_equal(
        Mat.from_pixels(FRAME[..., 0] > 99, Mat.PixelType.PIXEL_GRAY, 12, 9)[0, ...], FRAME[..., 0] > 99
    )
    for wrong in (FRAME.astype(np.int64), FRAME.astype(np.uint16).ravel(), FRAME.astype(np.float32)):
        with pytest.raises(vkncnn.UsageError, match="uint8"):
            Mat.from_pixels(wrong, Mat.PixelType.PIXEL_BGRA, 12, 9)


@given(st.integers(0, 4), st.integers(0, 5), st.integers(1, 4), st.integers(1, 6), st.booleans(), st.booleans())
def test_a_view_with_its_frames_stride_is_read_as_ncnn_reads_it(y, x, h, w, tight, words):
    frame = FRAME.view(np.uint32)[..., 0] if words else FRAME
    view = frame[y : y + h, x : x + w] if tight else frame[y:, x:]
    arguments = (int(Mat.PixelType.PIXEL_BGRA2RGB), w, h, FRAME.strides[0])
    assert np.array_equal(Mat.from_pixels(view, *arguments), ncnn.Mat.from_pixels(view, *arguments))


@pytest.mark.parametrize("number", [np.uint8, np.int64, np.float32])
def test_a_region_may_be_numpy_numbers(number):
    frame = np.random.default_rng(1).integers(0, 256, (250, 300, 3), np.uint8)
    region = np.array([200.7, 100.2, 90.9, 140.5]).astype(number)
    got = Mat.from_pixels_roi(frame, RGB, 300, 250, *region)
    assert np.array_equal(got, frame[100:240, 200:290].transpose(2, 0, 1))


def test_one_mat_is_one_block():
    assert list(vkncnn.ModelBinFromMatArray(Mat(X)).load(3, 1)) == list(X)


def test_an_assigned_option_is_copied_into_the_nets_own():
    net, option = vkncnn.Net(), vkncnn.Option()
    held, option.num_threads = net.opt, 5
    net.opt = option
    option.num_threads = 6
    assert (net.opt.num_threads, held.num_threads) == (5, 5)


@pytest.mark.parametrize(
    "name", ["run", "infer", "arity", "takes_any_type", "takes_empty", "params", "kv_cache", "_overrides"]
)
@pytest.mark.parametrize("member", [False, 1, lambda self, array: None], ids=["False", "1", "a method"])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_custom_layer_may_use_any_name_that_ncnn_leaves_free(name, member, in_place):
    def forward_inplace(self, blob, opt):
        blob.fill(7)

    def forward(self, bottom, top, opt):
        top.clone_from(np.full(3, 7.0))

    method = forward_inplace if in_place else forward
    custom = type("Seven", (vkncnn.Layer,), {name: member, "one_blob_only": True, method.__name__: method})
    net = vkncnn.Net()
    net.register_custom_layer("Seven", custom)
    net.load_param_mem(param_text("Input i 0 1 x\nSeven s 1 1 x y"))
    alone = Mat()
    net.layers()[1].forward(Mat(X), alone, net.opt)
    assert list(net(X.astype(np.int32))) == list(alone) == [7, 7, 7]
    assert type(net.layers()[1]) is custom


def test_a_device_allocator_given_to_a_host_setter_names_the_right_one(vulkan_is_ready):
    extractor, device = instance("Extractor"), vkncnn.get_gpu_device()
    with pytest.raises(vkncnn.UsageError, match="set_blob_vkallocator"):
        extractor.set_blob_allocator(vkncnn.VkBlobAllocator(device))
    with pytest.raises(TypeError, match="staging_vkallocator"):
        vkncnn.Net().opt.workspace_allocator = vkncnn.VkStagingAllocator(device)


def test_the_alias_answers_for_all_that_programs_import(tmp_path):
    script = """
import importlib.metadata, vkncnn
vkncnn.install_as_ncnn()
from ncnn import utils
import ncnn.model_zoo
from ncnn.utils.functional import sigmoid
from ncnn_vulkan import ncnn as fork
assert fork is ncnn is vkncnn and utils is ncnn.utils and sigmoid(0) == 0.5 and ncnn.model_zoo.get_model_list()
assert tuple(map(int, ncnn.__version__.split("."))) >= (1, 0, 20240410)
assert importlib.metadata.version("ncnn-vulkan") == ncnn.__version__
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
