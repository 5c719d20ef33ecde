import codecs
import io
import pickle
import struct
import zipfile

import numpy as np
import pytest
from mutation import as_binary
from nets import CHAIN, DENSE, DENSE_WEIGHTS, DENSE_Y, X, net_of, param_text, write_model

import vkncnn
from vkncnn.core import limits
from vkncnn.core.formats import paramfile

TEXT = param_text(DENSE)
pytestmark = pytest.mark.filterwarnings("error")


def run(param, weights=DENSE_WEIGHTS):
    net = vkncnn.Net()
    assert net.load_param_mem(param) == 0
    assert net.load_model(weights) == 0
    return net(X).tolist()


def params_of(words):
    return paramfile.parse(f"7767517\n1 1\nInput i 0 1 x {words}\n", "text").layers[0].params


FORMS = {
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "BOM": codecs.BOM_UTF8 + TEXT.encode(),
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "tabs": TEXT.replace(" ", "\t").encode(),
    "no-break spaces": TEXT.replace(" ", "\xa0").encode(),
    "blank lines": ("\n \n" + TEXT.replace("\n", " \n\n")).encode(),
    "no last newline": TEXT.rstrip().encode(),
    "NUL at the end": TEXT.encode() + b"\0",
    "comments": TEXT.replace("Input", "# a note\nInput").replace("2=6", "2=6 # why").encode(),
    "one line": TEXT.replace("\n", " ").encode(),
    "wrapped parameters": TEXT.replace(" 1=1", "\n  1=1").encode(),
    "long names": TEXT.replace(" x", " " + "x" * 5000).encode(),
    "binary": as_binary(TEXT),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_files_as_people_have_them_give_the_same_result(form):
    assert run(form) == DENSE_Y.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "gbk", "utf-16"])
def test_chinese_names_and_paths(encoding, tmp_path):
    path = write_model(tmp_path, stem="模型 é")
    path.write_bytes(TEXT.replace(" x", " 输入").encode(encoding))
    assert vkncnn.load(path, device="cpu")({"输入": X}).tolist() == DENSE_Y.tolist()


@pytest.mark.parametrize("header", ["1 2", "3 2", "2 1", "2 9", "0 0"])
def test_a_wrong_header_draws_a_warning_at_the_callers_line(header):
    with pytest.warns(vkncnn.ModelWarning, match="header") as caught:
        assert run(TEXT.replace("2 2", header, 1)) == DENSE_Y.tolist()
    assert [warning.filename for warning in caught] == [__file__]


def test_text_after_the_last_layer_draws_a_warning():
    with pytest.warns(vkncnn.ModelWarning, match="line 5"):
        assert run(TEXT + "exported by hand\n") == DENSE_Y.tolist()


def test_a_noop_past_the_count_does_not_hide_the_outputs():
    text = "7767517\n2 3\nInput in 0 1 x\nSplit two 1 2 x a b\nNoop Output 2 1 a b output\n"
    net = vkncnn.Net()
    with pytest.warns(vkncnn.ModelWarning, match="line 5: this Noop"):
        net.load_param_mem(text)
    assert net.output_names() == ["a", "b"]
    net = vkncnn.Net()
    net.load_param_mem(text.replace("2 3", "3 4"))
    assert net.output_names() == ["output"]


def test_layers_may_stand_in_any_order():
    assert net_of("\n".join(reversed(CHAIN.strip().splitlines())))(X).tolist() == [3, 1, 7]


def test_a_name_made_twice_means_the_first_as_in_ncnn():
    with pytest.warns(vkncnn.ModelWarning, match="makes 'x' too"):
        net = net_of("Input i 0 1 x\nReLU r 1 1 x x\nNoop n 1 1 x y")
    assert net(X, outputs="y").tolist() == X.tolist()


@pytest.mark.parametrize("binary", [False, True])
def test_every_kind_of_value(binary):
    text = '7767517\n1 1\nInput i 0 1 x 0=-7 1=2.5e-1 -23302=2,1,2 3=0.5,1.5 4=9, -23305=0 6=ab,c 7="a b" 31=1\n'
    pd = paramfile.parse(as_binary(text) if binary else text, "text").layers[0].params
    kinds = ["int", "float", "ints", "floats", "ints", "floats", "string", "string", "int"]
    got = [pd.read(id, kind, "unset") for id, kind in enumerate(kinds)]
    assert got == [-7, 0.25, (1, 2), (0.5, 1.5), (9,), (), "ab,c", "a b", "unset"]
    assert [pd.type(id) for id in (0, 1, 2, 3, 6, 8)] == ([1, 1, 4, 4, 7, 0] if binary else [2, 3, 5, 6, 7, 0])
    assert list(pd.get(3, vkncnn.Mat())) == [0.5, 1.5]
    assert (pd.get(0, 0), pd.get(1, 0.0), pd.get(6, "")) == (-7, 0.25, "ab,c")


def test_integers_in_the_place_of_floats():
    pd = params_of("0=6 1=1065353216 -23302=3,1077936128,0,1065353216 -23303=2,1,2 4=-inf 5=inf")
    assert [pd.read(id, "float", None) for id in (0, 1, 4, 5)] == [6.0, 1065353216.0, -np.inf, np.inf]
    assert [pd.read(id, "floats", None) for id in (2, 3)] == [(3.0, 0.0, 1.0), (1.0, 2.0)]


def test_hints_and_featmask_are_kept_but_not_relied_on():
    net = net_of("Input i 0 1 x -23330=4,3,5,6,7 0=5 1=6 2=7\nSplit s 1 2 x a b -23330=10,4,1,2,3,4,9,9,9,9,9 31=16")
    shapes = [(blob.shape.dims, blob.shape.w, blob.shape.h, blob.shape.d, blob.shape.c) for blob in net.blobs()]
    assert shapes == [(3, 5, 6, 1, 7), (4, 1, 2, 3, 4), (0, 0, 0, 0, 0)]
    assert (net.layers()[1].featmask, net.layers()[1].bottom_shapes[0].c) == (16, 7)
    assert net(X)["b"].tolist() == X.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ReLU r 1 1 x y 0=0,1", r"line 4.*'r'.*decimal point, not a comma"),
        ("Eltwise e 2 1 x x y 0=1 -23301=2,0,5,0,5", "line 4.*decimal point, not a comma"),
        ("ReLU r 1 1 x y 0=abc", "line 4.*must be a number"),
        ("ReLU r 1 1 x y 0=0.1f", "line 4.*no number"),
        ("ReLU r 1 1 x y 0=", "line 4.*no number"),
        ("BinaryOp b 1 1 x y 0=2.5", "line 4.*must be an integer"),
        ("BinaryOp b 1 1 x y 0=2147483648", "32-bit"),
        ("Reshape r 1 1 x y 6=5", "must be a string"),
        ('Reshape r 1 1 x y 6="0w', "closing quote"),
        ("ReLU r 1 1 x y 32=1", "from 0 to 31"),
        ("ReLU r 1 1 x y 0 = 1", "line 4.*without spaces"),
        ("ReLU r 2 1 x y 0=1.0", "line 4.*names fewer"),
        ("ReLU r 2 1 x x y", "line 4.*2 inputs, but takes 1"),
        ("ReLU r -1 1 x y", "line 4.*numbers of inputs"),
        ("Softmax s 1 1 x y 0=1", "line 4.*'s'"),
        ("ReLU r 1 1 y y", "cycle"),
    ],
)
def test_a_bad_line_is_named(line, message):
    net = vkncnn.Net()
    with pytest.raises(vkncnn.FormatError, match=message):
        net.load_param_mem(f"7767517\n2 2\nInput i 0 1 x\n{line}\n")
    assert net.layers() == []


def test_a_longer_cycle_is_refused():
    with pytest.raises(vkncnn.FormatError, match="cycle"):
        net_of("Input i 0 1 x\nBinaryOp a 2 1 x c a\nReLU b 1 1 a b\nReLU c 1 1 b c")


def test_all_unknown_types_are_listed():
    with pytest.raises(vkncnn.FormatError, match=r"unknown types: Relu6, Shape\. Register"):
        net_of("Input i 0 1 x\nRelu6 a 1 1 x a\nShape b 1 1 a b\nRelu6 c 1 1 b c")


def test_messages_hold_no_control_codes():
    with pytest.raises(vkncnn.FormatError) as caught:
        net_of("\x1b[32mInput i 0 1 x")
    assert str(caught.value).isprintable()


def zipped(name):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, bytes(64))
    return buffer.getvalue()


FOREIGN = [
    ("Git LFS", b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n"),
    ("zip archive; unpack", zipped("model.param")),
    ("HTML", b"\n\n<!DOCTYPE html>\n<html><head><title>model.bin at main</title></head></html>"),
    ("ONNX", b"\x08\x07\x12\x07pytorch\x1a\x032.1:" + bytes(2000)),
    ("PyTorch", zipped("archive/data.pkl")),
    ("PyTorch", pickle.dumps(0x1950A86A20F9469CFC6C, 2)),
    ("pnnx", zipped("conv1.weight")),
    ("pnnx", b"7767517\n2 1\npnnx.Input pnnx_input_0 0 1 0 #0=(1,3)f32\npnnx.Output out 1 0 0\n"),
]


@pytest.mark.parametrize(("message", "data"), FOREIGN, ids=[message for message, _ in FOREIGN])
@pytest.mark.parametrize("suffix", [".param", ".bin"])
def test_another_kind_of_file_is_recognised(message, data, suffix, tmp_path):
    path = write_model(tmp_path)
    path.with_suffix(suffix).write_bytes(data)
    with pytest.raises(vkncnn.FormatError, match=f"model{suffix} is no ncnn .*{message}"):
        vkncnn.load(path, device="cpu")


def test_swapped_files_are_recognised():
    for param, weights in [(DENSE_WEIGHTS, b""), (bytes(99), b""), (TEXT, TEXT.encode()), (TEXT, as_binary(TEXT))]:
        with pytest.raises(vkncnn.FormatError, match="swapped"):
            run(param, weights)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"7767517\n", "line 2"),
        (b"7767517\n0 0\n", "no layers"),
        (TEXT.removeprefix("7767517\n"), "too old"),
        (b"name: resnet\n", "no param file"),
        (as_binary(TEXT)[:-6], "ends too soon"),
        (struct.pack("<8i", 7767517, 1, 1, 16, 0, 1, 5, -233), "blob 5"),
        (struct.pack("<8i", 7767517, 1, 1, 259, 0, 1, 0, -233), r"custom layer 3"),
    ],
)
def test_a_broken_file_is_explained(data, message):
    with pytest.raises(vkncnn.FormatError, match=message):
        run(data)


PAST_THE_LIMITS = {
    "file": lambda: TEXT + " " * limits.PARAM_FILE_BYTES,
    "layers in the header": lambda: TEXT.replace("2 2", f"{limits.LAYERS + 1} 2"),
    "blobs in the header": lambda: TEXT.replace("2 2", f"2 {10**12}"),
    "layers in the body": lambda: TEXT + "Noop n 0 0\n" * limits.LAYERS,
    "stated array": lambda: TEXT + " -23303=2000000000,1",
    "array": lambda: TEXT + " 3=" + "1," * (limits.ARRAY_LENGTH + 1),
    "binary layers": lambda: struct.pack("<3i", 7767517, 2**31 - 1, 1),
    "binary array": lambda: struct.pack("<9i", 7767517, 1, 1, 16, 0, 1, 0, -23300, 2**31 - 1),
    "weights": lambda: param_text("MemoryData m 0 1 y 0=100000 1=100000"),
}


@pytest.mark.parametrize("make", PAST_THE_LIMITS.values(), ids=PAST_THE_LIMITS)
def test_input_past_a_limit_is_refused(make):
    with pytest.raises(vkncnn.LimitError, match="limit"):
        run(make())


FILLER = "Noop n 0 0 3=" + "1," * 60_000 + "1\n"
LATE_FAULTS = {
    "array": "Noop n 0 0 3=" + "1," * (limits.ARRAY_LENGTH + 1),
    "stated array": 'Noop n 0 0 0="a b" -23303=70000,1',
    "layers on one line": "Noop n 0 0 0=1 " * limits.LAYERS,
    "blobs of one layer": "Noop n 70000 0" + " x" * 70_000,
    "blobs made": ("Noop n 0 60000" + " z" * 60_000 + "\n") * 7,
    "blobs read": "".join("Noop n 60000 0 " + " ".join(f"b{k}_{i}" for i in range(60_000)) + "\n" for k in range(7)),
    "expression": '# a comment\nReshape r 1 1 y z 6="' + "neg(" * 65 + "1" + ")" * 65 + '"',
}


@pytest.mark.parametrize("fault", [*LATE_FAULTS, "binary array"])
def test_a_limit_late_in_a_large_file_is_found_before_any_layer_is_parsed(fault, monkeypatch):
    monkeypatch.setattr(paramfile, "LayerRecord", None)
    binary = struct.pack("<7i", 7767517, 1, 1, 16, 0, 1, 0) + bytes(1 << 20) + struct.pack("<2i", -23300, 70_000)
    with pytest.raises((vkncnn.LimitError, vkncnn.ParamError), match=r"limit|nests deeper"):
        vkncnn.Net().load_param_mem(TEXT + FILLER * 3 + LATE_FAULTS[fault] if fault in LATE_FAULTS else binary)


def test_a_large_file_within_the_limits_is_read():
    """Numbers as names, counts in comments and commas in strings are past no limit."""
    tail = '# -23303=70000\nNoop 70000 1 1 y 70000 0="' + "a, " * 70_000 + '"\n'
    assert len(paramfile.parse(TEXT + FILLER * 3 + tail, "text").layers) == 6


def test_ordering_looks_at_each_layer_a_bounded_number_of_times():
    net = net_of("Input i 0 1 x\nNoop a 500 1" + " y" * 500 + " z\nNoop b 2 1 x x y")
    looks = []

    class Counted(list):
        def __iter__(self):
            looks.append(1)
            return super().__iter__()

    net.graph.layers[2].bottoms = Counted(net.graph.layers[2].bottoms)
    assert net.graph.in_running_order([1, 2]) == (2, 1) and len(looks) == 1
