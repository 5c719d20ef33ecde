"""What `vkncnn run` makes of detectors, masks, labels and preprocessing options."""

import json

import numpy as np
import pytest
from enlarging import noise, opened
from PIL import ExifTags, Image
from small_models import write_model

MEAN_COLOUR = "Input data 0 1 data 0=8 1=8 2=3\nPooling mean 1 1 data mean 0=1 4=1"
DETECTOR = """
Input data 0 1 data 0=8 1=8 2=3
Pooling cells 1 1 data cells 0=1 1=4 2=4
Convolution head 1 1 cells head 0=6 1=1 5=1 6=18
YoloDetectionOutput boxes 1 1 head out 0=1 1=1 2=0.5 3=0.45 -23304=2,0.5,0.5
"""
CLASSIFY = "run mean.param a.png -d cpu"
COLOUR = np.array([200, 120, 40])
MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
TORCHVISION = "--mean 0.485,0.456,0.406 --std 0.229,0.224,0.225"


@pytest.fixture
def shell(shell):
    write_model(shell.folder / "mean.param", MEAN_COLOUR)
    Image.new("RGB", (8, 8), tuple(COLOUR)).save(shell.folder / "a.png")
    return shell


def write_pointwise(path, layers, matrix, bias):
    write_model(path, layers, weights=False)
    path.with_suffix(".bin").write_bytes(bytes(4) + np.float32(matrix).tobytes() + np.float32(bias).tobytes())


def turned_photo(path, red):
    """Save a picture that is 80x120 when upright, and stored on its side."""
    picture, exif = Image.new("RGB", (80, 120)), Image.Exif()
    picture.paste("red", red)
    exif[ExifTags.Base.Orientation] = 6
    picture.rotate(90, expand=True).save(path, exif=exif)


def fed_colour(shell, options=""):
    return [entry["score"] for entry in sorted(shell.json(f"{CLASSIFY} {options}")[0]["top"], key=lambda e: e["class"])]


def test_detections_are_boxes_in_the_upright_picture(shell):
    write_pointwise(shell.folder / "red.param", DETECTOR, np.eye(6, 3, -4) * 8, [0, 0, 0, 0, -4, 0])
    turned_photo(shell.folder / "b.png", (40, 60, 80, 120))
    (shell.folder / "labels.txt").write_text("tomato\n")
    ((box,),) = [report["boxes"] for report in shell.json("run red.param b.png -d cpu")]
    assert (box["class"], box["label"], box["box"]) == (1, "tomato", [50, 75, 70, 105])
    printed = shell.ok("run red.param b.png -o drawn.png -d cpu").splitlines()
    assert printed[2].split()[1:] == ["1", "50", "75", "70", "105", "tomato"]
    drawn = opened(shell.folder / "drawn.png")
    assert drawn.getpixel((60, 90)) == (255, 0, 0) != drawn.getpixel((50, 90)) == drawn.getpixel((69, 104))
    shell.ok("run red.param b.png -o rows.npy -d cpu")
    assert np.load(shell.folder / "rows.npy").shape == (1, 6)
    Image.new("RGB", (8, 8)).save(shell.folder / "dark.png")
    assert shell.ok("run red.param dark.png -d cpu") == "dark.png: nothing was detected\n"


@pytest.mark.parametrize(
    ("planes", "last"),
    [(1, "Sigmoid s 1 1 c out"), (1, "Interp s 1 1 c out 0=2 3=16 4=16"), (2, "Softmax s 1 1 c out 0=0 1=1")],
)
def test_a_mask_fits_its_upright_picture(shell, planes, last):
    layers = f"Input data 0 1 data 0=16 1=16 2=3\nConvolution c 1 1 data c 0={planes} 1=1 5=1 6={3 * planes}\n{last}"
    gain, bias = (1, 0) if "Interp" in last else (20, -10)
    write_pointwise(shell.folder / "mask.param", layers, [[0, 0, 0], [gain, 0, 0]][-planes:], [0, bias][-planes:])
    turned_photo(shell.folder / "b.png", (0, 0, 80, 60))
    assert ("taken for classes" in shell.warns("run mask.param b.png -o mask.png -d cpu")) == (planes == 2)
    mask = opened(shell.folder / "mask.png")
    assert (mask.mode, mask.size, mask.getpixel((40, 20)), mask.getpixel((40, 100))) == ("L", (80, 120), 255, 0)


def test_every_frame_is_classified(shell):
    red, *others = (Image.new("RGB", (8, 8), colour) for colour in ("red", "blue", "lime"))
    red.save(shell.folder / "lights.gif", save_all=True, append_images=others)
    (report,) = shell.json("run mean.param lights.gif -d cpu -o scores.npy")
    assert [frame["top"][0]["class"] for frame in report["per_frame"]] == [0, 2, 1]
    np.testing.assert_allclose(np.load(shell.folder / "scores.npy"), np.eye(3)[[0, 2, 1]], atol=1e-6)


def test_a_large_photo_is_smoothed_as_it_shrinks(shell):
    stripes = np.zeros((64, 64), np.uint8)
    stripes[:, 3::8] = stripes[:, 4::8] = 255  # just the columns that bilinear sampling reads
    Image.fromarray(stripes).save(shell.folder / "a.png")
    assert fed_colour(shell) == pytest.approx([0.25] * 3, abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        TORCHVISION,
        "--mean '[0.485, 0.456, 0.406]' --std '(0.229, 0.224, 0.225)'",
        "--mean 123.675,116.28,103.53 --std 58.395,57.12,57.375",
    ],
)
def test_std_takes_either_scale(shell, options):
    assert fed_colour(shell, options) == pytest.approx((COLOUR / 255 - MEAN) / STD, abs=1e-4)


def test_scales_are_not_mixed_silently(shell):
    assert "--std" in shell.warns(f"{CLASSIFY} --mean 0.5 --norm 2")
    assert "0 to 255" in shell.refuses(f"{CLASSIFY} --mean 127.5 --std 0.5")
    assert "0 to 255" in shell.refuses(f"{CLASSIFY} --mean 0.5 --std 127.5")
    assert "one of them" in shell.refuses(f"{CLASSIFY} --std 0.5 --norm 2")
    assert "--mean: 0,5 is 2 values" in shell.refuses(f"{CLASSIFY} --mean 0,5")


def test_preprocessing_is_typed_once(shell):
    assert "mean.vkncnn.ini" in shell.warns(f"run mean.param {TORCHVISION} --save-settings")
    shell.warns("run mean.param --channels bgr --save-settings")
    assert fed_colour(shell) == pytest.approx((COLOUR[::-1] / 255 - MEAN) / STD, abs=1e-4)
    assert fed_colour(shell, "--channels rgb --mean 100 --norm 2") == pytest.approx((COLOUR - 100) * 2, abs=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_are_read_as_people_type_them(shell, encoding):
    text = '[model]\r\n; from the paper\r\n\r\n  Mean: "100, 100, 100"  # caffe\r\n--channels BGR\r\n'
    (shell.folder / "mean.vkncnn.ini").write_bytes(text.encode(encoding))
    assert fed_colour(shell) == pytest.approx(COLOUR[::-1] - 100, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("maen = 1", "line 1: there is no setting maen; did you mean mean"),
        ("mean=1\nmean=2", "line 2"),
        ("std=0", "std: '0'"),
    ],
)
def test_a_mistake_in_the_settings_is_named(shell, text, said):
    (shell.folder / "mean.vkncnn.ini").write_text(text)
    message = shell.refuses(CLASSIFY)
    assert "mean.vkncnn.ini" in message and said in message


def labels_read(shell, content, options=""):
    (shell.folder / "labels.txt").write_bytes(content)
    outcome = shell(f"{CLASSIFY} --json {options}")
    return [entry["label"] for entry in json.loads(outcome.out)[0]["top"]], outcome.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_labels_in_a_usual_encoding(shell, encoding):
    names, said = labels_read(shell, "café\r\nGröße\r\nmaté\r\n".encode(encoding))
    assert names == ["café", "Größe", "maté"]
    assert "read as cp1252" in said if encoding == "cp1252" else not said


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("gbk", ["自行车", "交通信号灯", "公共汽车"]), ("cp1251", ["собака", "велосипед", "человек"])],
)
def test_labels_in_a_legacy_encoding(shell, encoding, names):
    content = "\n".join(names).encode(encoding)
    assert "--encoding" in labels_read(shell, content)[1]
    assert labels_read(shell, content, f"--encoding {encoding}") == (names, "")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a\nb\nc\n\n \n", ["a", "b", "c"]),
        ("\na \n\nb\n\tc", ["a", "b", "c"]),
        ("# colours\ra\rb\rc\r\x1a", ["a", "b", "c"]),
        ("a\n\nc", ["a", None, "c"]),
        ("#\nb\u2028b\nc", ["#", "b\u2028b", "c"]),
    ],
)
def test_blank_lines_and_comments_shift_no_label(shell, text, names):
    assert labels_read(shell, text.encode()) == (names, "")


def test_a_binary_file_is_no_label_file(shell):
    noise().save(shell.folder / "labels.png")
    assert "labels.png is not" in shell.refuses(f"{CLASSIFY} --labels labels.png")
