"""Each argument of each public call, given each kind of wrong value: it works, or a vkncnn.Error names it."""

import inspect
import io
import pickle
import re

import numpy as np
import pytest
from nets import DENSE, DENSE_WEIGHTS, X, param_text

import vkncnn
from vkncnn import Mat

TEXT = param_text(DENSE)
RGB = Mat.PixelType.PIXEL_RGB
WRONG = {
    "None": lambda: None,
    "a string": lambda: "wrong",
    "a fraction": lambda: 1.5,
    "an object": object,
    "a list of strings": lambda: ["wrong"],
    "a dict": lambda: {1.5: None},
    "a huge integer": lambda: 10**30,
    "a negative integer": lambda: -7,
}


def mat():
    return Mat(np.ones((4, 4, 4), np.float32)).clone()


def net(loaded=True):
    made = vkncnn.Net()
    made.load_param_mem(TEXT)
    if loaded:
        made.load_model(DENSE_WEIGHTS)
    return made


def extractor():
    made = net().create_extractor()
    made.input("x", X)
    return made


def params():
    made = vkncnn.ParamDict()
    made.set(0, 1)
    return made


def calls():
    """Yield each call's name, a function that gives the callable, and arguments that are right."""
    pool, option, pixels = vkncnn.PoolAllocator(), vkncnn.Option(), np.zeros((4, 4, 3), np.uint8)
    picture = {"array": pixels, "type": RGB, "w": 4, "h": 4}
    target, roi = {"target_width": 2, "target_height": 2}, {"roix": 0, "roiy": 0, "roiw": 2, "roih": 2}
    border = {"src": mat(), "top": 1, "bottom": 1, "left": 1, "right": 1}
    owners = {
        lambda: vkncnn: {
            "Mat": {"w": 2, "h": 2, "elemsize": 4, "elempack": 1, "allocator": pool},
            "Mat ": {"array": pixels, "batch_index": 0},
            "Option": {"num_threads": 1, "blob_allocator": pool, "lightmode": True},
            "ModelBinFromDataReader": {"dr": vkncnn.DataReaderFromEmpty()},
            "ModelBinFromMatArray": {"weights": [mat()]},
            "DataReaderFromMemory": {"data": b"abcd"},
            "DataReaderFromStdio": {"fp": io.BytesIO()},
            "Tiler": {"net": None, "tile": 16, "overlap": 1, "memory": 1 << 20, "input": 0, "output": 1},
            "create_layer": {"type": "ReLU"},
            "layer_to_index": {"type": "ReLU"},
            "load": {"path": "model.param", "weights": DENSE_WEIGHTS, "device": "cpu", "precision": "fp32",
                     "layers": {}, "num_threads": 1},
            "copy_make_border": border | {"type": 0, "v": 0.0, "opt": option, "dst": Mat()},
            "copy_cut_border": border,
            "resize_bilinear": {"src": mat(), "w": 2, "h": 2},
            "convert_packing": {"src": mat(), "elempack": 4},
            "flatten": {"src": mat()},
            "quantize_to_int8": {"src": mat(), "scale_data": [1.0]},
            "set_cpu_powersave": {"powersave": 0},
            "set_omp_num_threads": {"num_threads": 1},
        },
        mat: {
            "create": {"w": 2, "elemsize": 4, "n": 1, "allocator": pool},
            "create_like": {"m": mat(), "n": 1, "allocator": pool},
            "clone": {"allocator": pool},
            "clone_from": {"mat": mat(), "allocator": pool},
            "reshape": {"w": 1, "h": 1, "c": 64, "allocator": pool},
            "fill": {"v": 1.0},
            "substract_mean_normalize": {"mean": [0.0] * 4, "norm": [1.0] * 4},
            "batch": {"b": 0},
            "channel": {"c": 0},
            "row": {"y": 0},
            "channel_range": {"c": 0, "channels": 1},
            "range": {"x": 0, "n": 1},
            "numpy": {"format": "i", "batch_index": 0},
            "__getitem__": {"i": 0},
            "__setitem__": {"i": 0, "v": 1.0},
            "from_float16": {"data": np.ones(2, np.float16), "size": 1},
            "from_pixels": picture | {"stride": 12, "allocator": pool},
            "from_pixels_roi_resize": picture | roi | target,
        },
        lambda: Mat(4, 4, 3): {"to_pixels_resize": {"pixels": bytearray(12), "type": RGB, **target}},
        net: {
            "load_param": {"protopath": TEXT.encode()},
            "load_param_mem": {"mem": TEXT},
            "load_model": {"modelpath": DENSE_WEIGHTS},
            "register_custom_layer": {"type": "A", "creator": vkncnn.Layer, "destroyer": print},
            "register_function": {"type": "A", "function": abs},
            "set_vulkan_device": {"device_index": -1},
            "__call__": {"x": X, "outputs": "y", "batch_index": 233},
            "estimate_memory": {"shapes": X.shape, "outputs": "y"},
        },
        extractor: {
            "input": {"blob_name": "x", "value": X},
            "extract": {"blob_name": "y", "feat": Mat(), "type": 0},
            "set_num_threads": {"num_threads": 1},
            "set_blob_allocator": {"allocator": pool},
        },
        params: {"get": {"id": 0, "default": 0}, "set": {"id": 0, "value": 1}, "type": {"id": 0}},
        lambda: vkncnn.create_layer("ReLU"): {
            "load_param": {"pd": params()},
            "forward": {"bottom": mat(), "top": Mat(), "opt": option},
            "forward_inplace": {"bottom_top": mat(), "opt": option},
        },
        lambda: pool: {"fastMalloc": {"size": 8}, "set_size_compare_ratio": {"src": 0.5}},
        lambda: vkncnn.DataReaderFromMemory(b"abcd"): {"read": {"buf": bytearray(4), "size": 4}},
        lambda: vkncnn.ModelBinFromDataReader(vkncnn.DataReaderFromEmpty()): {"load": {"w": 2, "type": 1}},
    }  # fmt: skip
    for owner, methods in owners.items():
        for name, arguments in methods.items():
            title = f"{getattr(owner(), '__name__', type(owner()).__name__)}.{name}"
            yield title, lambda owner=owner, name=name: getattr(owner(), name.strip()), arguments


CALLS = {title: rest for title, *rest in calls()}


def failures(title):
    """Yield the argument, the kind of wrong value and the exception, for each wrong call that fails."""
    find, arguments = CALLS[title]
    if title == "vkncnn.Tiler":
        arguments["net"] = vkncnn.Net()
        arguments["net"].load_param_mem(param_text("Input x 0 1 x\nInterp up 1 1 x y 0=1 1=2.0 2=2.0"))
    find()(**arguments)
    wrong = [(name, kind, arguments | {name: make()}) for name in arguments for kind, make in WRONG.items()]
    for name, kind, given in [*wrong, ("misspelt", "a keyword", arguments | {"misspelt": 1})]:
        try:
            find()(**given)
        except Exception as error:
            yield name, kind, error


@pytest.fixture(autouse=True)
def model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.param").write_text(TEXT)


@pytest.mark.parametrize("title", CALLS)
def test_a_wrong_argument_is_an_error_that_names_it(title):
    found = list(failures(title))
    assert found
    assert [each for each in found if not isinstance(each[2], vkncnn.Error)] == []
    # A value of the right type and out of range is told in words, such as "there is no row -7".
    wrong_types = [each for each in found if each[1] in ("an object", "a keyword")]
    assert [each for each in wrong_types if not re.search(rf"(?<![a-z]){each[0]}\b", str(each[2]))] == []


@pytest.mark.parametrize(
    ("call", "builtin"),
    [
        (lambda: vkncnn.load(None), TypeError),
        (lambda: net()(X, outputs=1.5), TypeError),
        (lambda: mat().channel(), TypeError),
        (lambda: mat().create_like(None), AttributeError),
        (lambda: mat()["wrong"], IndexError),
        (lambda: setattr(vkncnn.Option(), "use_fp16_storge", False), AttributeError),
        (lambda: setattr(mat(), "w", 3), AttributeError),
        (lambda: setattr(vkncnn.Net(), "opt", None), TypeError),
        (lambda: vkncnn.Extractor(), TypeError),
    ],
)
def test_the_error_is_also_the_built_in_one_and_crosses_processes(call, builtin):
    with pytest.raises(builtin) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, vkncnn.UsageError) and isinstance(copy, builtin) and str(copy) == str(caught.value)


def test_a_custom_layers_own_exception_passes_through():
    def broken(x):
        raise KeyError("mine")

    made = vkncnn.Net()
    made.register_function("Broken", broken)
    made.load_param_mem(param_text("Input x 0 1 x\nBroken b 1 1 x y"))
    with pytest.raises(KeyError) as caught:
        made(X)
    assert not isinstance(caught.value, vkncnn.Error)


@pytest.mark.parametrize("name", vkncnn.__all__)
def test_every_public_call_refuses_arguments_that_it_does_not_take(name):
    thing = getattr(vkncnn, name)
    members = (
        [getattr(thing, each) for each in dir(thing) if not each.startswith("_")] if inspect.isclass(thing) else [thing]
    )
    for function in members:
        if inspect.isfunction(function) and function.__module__.startswith("vkncnn."):
            parameters = inspect.signature(function, follow_wrapped=True).parameters.values()
            if not any(each.kind is each.VAR_KEYWORD for each in parameters):
                with pytest.raises(vkncnn.Error):
                    function(misspelt=1)
