import json

import numpy as np
import pytest
from enlarging import doubled
from PIL import ExifTags, Image
from small_models import random_pixels, write_model

import vkncnn

TWO_WAY = "Input a 0 1 a\nInput b 0 1 b\nBinaryOp minus 2 1 a b rest 0=1\nSplit s 1 2 rest file other"


@pytest.fixture
def enlarge(shell):
    """Pass a picture through a model that only repeats pixels, and return the file that comes out."""

    def run(image, name="in.png", arguments="", **settings):
        image.save(shell.folder / name, **settings)
        shell.ok(f"run enlarger.param {name} -o out.png -d cpu {arguments}")
        with Image.open(shell.folder / "out.png") as result:
            return result.copy()

    return run


def photo(shell):
    with Image.open(shell.folder / "photo.png") as image:
        return np.asarray(image, np.float32).transpose(2, 0, 1)


def test_a_classifier_prints_its_best_labels(shell):
    (shell.folder / "labels.txt").write_text("".join(f"thing {index}\n" for index in range(10)))
    line = "run model.param photo.png -d cpu --resize 64x48 --channels bgr --mean 104,117,123 --norm 1/58 --top 3"
    mean = np.array([104, 117, 123], np.float32)[:, None, None]
    scores = vkncnn.load(shell.folder / "model.param", device="cpu")((photo(shell)[::-1] - mean) / 58)
    best = np.argsort(-scores)[:3]
    (report,) = shell.json(line)
    assert [entry["label"] for entry in report["top"]] == [f"thing {index}" for index in best]
    assert [entry["score"] for entry in report["top"]] == pytest.approx(scores[best], rel=1e-5)
    assert shell.ok(line).splitlines()[2].endswith(f"thing {best[0]}")


def test_labels_of_another_model_are_not_used(shell):
    (shell.folder / "labels.txt").write_text("cat\ndog\n")
    outcome = shell("run model.param photo.png -d cpu")
    assert "2 labels for 10 classes" in outcome.err
    assert "cat" not in outcome.out


def test_a_picture_takes_the_size_that_the_model_states(shell):
    assert shell.json("run model.param photo.png -d cpu -e conv1 -e prob")[0]["shapes"]["conv1"] == [8, 112, 112]


@pytest.mark.parametrize("tiling", ["", "--tile 0", "--tile 16"])
def test_an_upscaler_writes_a_picture(shell, tiling):
    assert "photo_out.png (128x96)" in shell.ok(f"run upscaler.param photo.png -d cpu {tiling}")
    expected = vkncnn.load(shell.folder / "upscaler.param", device="cpu")(photo(shell) / 255).clip(0, 1) * 255
    with Image.open(shell.folder / "photo_out.png") as result:
        assert np.abs(np.asarray(result).transpose(2, 0, 1) - expected).max() < 0.51


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "CMYK"])
def test_every_colour_mode_is_read(enlarge, mode):
    image = Image.fromarray(random_pixels(5, 7, 3)).convert(mode)
    np.testing.assert_array_equal(enlarge(image, "in.tif"), doubled(image.convert("L" if mode in "1L" else "RGB")))


def test_the_input_scaling_is_undone(enlarge):
    pixels = random_pixels(5, 7, 3)
    result = enlarge(Image.fromarray(pixels), arguments="--channels bgr --mean 1,20,200 --norm 1/2,1/30,3")
    np.testing.assert_array_equal(result, doubled(pixels))


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_transparency_is_kept(enlarge, mode):
    pixels = np.full((4, 12, 4), 200, np.uint8)
    pixels[:, :6, 3], pixels[:, 6:, 3] = 0, 255
    result = enlarge(Image.fromarray(pixels).convert(mode))
    alpha = np.asarray(result.getchannel("A"))
    assert (alpha[:, :8] == 0).all() and (alpha[:, 16:] == 255).all()
    assert result.convert("RGBA").getpixel((23, 0)) == (200, 200, 200, 255)


def test_transparency_is_not_dropped_for_jpeg(shell):
    Image.fromarray(random_pixels(5, 7, 4)).save(shell.folder / "in.png")
    assert "transparency" in shell.refuses("run upscaler.param in.png -o out.jpg -d cpu")


def test_sixteen_bits_stay_sixteen(enlarge):
    pixels = np.random.default_rng(0).integers(0, 65536, (5, 7), np.uint16)
    np.testing.assert_array_equal(enlarge(Image.fromarray(pixels), arguments="--channels grey"), doubled(pixels))
    np.testing.assert_array_equal(enlarge(Image.fromarray(pixels)), doubled(pixels))


def test_exif_rotation_is_applied(enlarge):
    pixels, exif = random_pixels(5, 7, 3), Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    np.testing.assert_array_equal(enlarge(Image.fromarray(pixels), exif=exif), doubled(np.rot90(pixels, -1)))


def test_a_mask_is_written_as_grey(shell):
    write_model(
        shell.folder / "mask.param", "Input data 0 1 data 0=8 1=6 2=3\nConvolution c 1 1 data m 0=1 1=1 6=3 9=4"
    )
    shell.ok("run mask.param photo.png -d cpu")
    with Image.open(shell.folder / "photo_out.png") as mask:
        assert (mask.mode, mask.size) == ("L", (64, 48))


def test_a_result_that_is_no_picture_is_not_passed_off_as_one(shell):
    write_model(shell.folder / "log.param", "Input data 0 1 data\nUnaryOp log 1 1 data output 0=8")
    assert "NaN" in shell.refuses("run log.param photo.png --mean 300 -d cpu")
    assert "--output-range" in shell("run log.param photo.png --mean -9 --output-range 0,1 -d cpu").err


@pytest.mark.parametrize("inputs", ["both.npz", "a.npy -i b=b.npy", "-i a=a.npy -i 1=b.npy"])
def test_named_arrays_go_in_and_come_out(shell, inputs):
    write_model(shell.folder / "two.param", TWO_WAY)
    a, b = np.random.default_rng(0).random((2, 3, 5))
    np.savez(shell.folder / "both.npz", b=b, a=a)
    np.save(shell.folder / "a.npy", a)
    np.save(shell.folder / "b.npy", b)
    shell.ok(f"run two.param {inputs} -o out.npz -d cpu")
    with np.load(shell.folder / "out.npz") as result:
        assert sorted(result) == ["file", "other"]
        np.testing.assert_allclose(result["file"], a - b, atol=1e-6)
    assert "--extract" in shell.refuses(f"run two.param {inputs} -o out.npy -d cpu")
    assert "--input NAME=FILE" in shell.refuses("run two.param a.npy -d cpu")


def test_a_batch_of_arrays(shell):
    np.save(shell.folder / "batch.npy", np.zeros((4, 3, 8, 8)))
    shell.ok("run model.param batch.npy --batch-index 0 -o out.npy -d cpu")
    assert np.load(shell.folder / "out.npy").shape == (4, 10)


def test_a_folder_goes_on_past_bad_files(shell):
    folder = shell.folder / "in"
    folder.mkdir()
    for name in ("a.png", "a.jpg", "z.png"):
        Image.fromarray(random_pixels(40, 40, 3)).save(folder / name)
    (folder / "cut.png").write_bytes((folder / "a.png").read_bytes()[:2000])
    (folder / "empty.npy").touch()
    (folder / "notes.txt").write_text("not an input")
    outcome = shell("run upscaler.param in -o out -d cpu --json")
    assert outcome.status == 1
    assert [report["input"] for report in json.loads(outcome.out) if "error" in report] == [
        "in/cut.png",
        "in/empty.npy",
    ]
    assert outcome.err.splitlines()[-1] == "2 of 5 files failed"
    assert sorted(path.name for path in (shell.folder / "out").iterdir()) == ["a.jpg.png", "a.png.png", "z.png"]


@pytest.mark.parametrize("output", ["photo.png", ".", "link.png"])
def test_an_input_is_never_overwritten(shell, output):
    (shell.folder / "link.png").symlink_to("photo.png")
    before = (shell.folder / "photo.png").read_bytes()
    assert "is an input" in shell.refuses(f"run upscaler.param photo.png -o {output} -d cpu")
    assert (shell.folder / "photo.png").read_bytes() == before


@pytest.mark.parametrize(("failure", "status"), [(OSError(28, "No space left on device"), 2), (KeyboardInterrupt, 130)])
def test_half_a_file_is_never_left(shell, monkeypatch, failure, status):
    def save(image, file, *arguments, **settings):
        file.write(b"half")
        raise failure

    (shell.folder / "out.png").write_bytes(b"older")
    before = set(shell.folder.iterdir())
    monkeypatch.setattr(Image.Image, "save", save)
    assert shell("run upscaler.param photo.png -o out.png --overwrite -d cpu").status == status
    assert set(shell.folder.iterdir()) == before
    assert (shell.folder / "out.png").read_bytes() == b"older"
