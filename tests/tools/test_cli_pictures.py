"""`vkncnn run` keeps all that a picture file holds, or says what it left out."""

import io
import itertools
import struct

import numpy as np
import pytest
import tifffile
from enlarging import ENLARGE, doubled, noise, opened
from PIL import ExifTags, Image, ImageCms, ImageOps, ImageSequence, IptcImagePlugin, PngImagePlugin
from small_models import write_model

from vkncnn.tools.media.picture_reader import PictureReader

Tag = ExifTags.Base
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta><rdf:Description xmp:Rating="5" tiff:Orientation="%d"/></x:xmpmeta>'


def camera_exif(orientation=6):
    exif = Image.Exif()
    exif[Tag.Model], exif[Tag.Orientation] = "Camera 1", orientation
    exif[Tag.ExifOffset] = {Tag.DateTimeOriginal: "2019:07:14 10:30:00", Tag.ExifImageWidth: 12}
    exif[Tag.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    return exif


def raw_exif(*entries, rest=b""):
    table = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(entries)) + table + bytes(4) + rest


def deep_noise(*shape):
    return np.random.default_rng(0).integers(0, 65536, shape, np.uint16)


def frames_of(path, mode="RGB"):
    return [np.asarray(frame.convert(mode)) for frame in ImageSequence.Iterator(opened(path))]


def save_frames(path, frames, **settings):
    frames[0].save(path, save_all=True, append_images=frames[1:], **settings)


@pytest.mark.parametrize(
    ("source", "target"), [("jpg", "jpg"), ("jpg", "png"), ("png", "webp"), ("tif", "jpg"), ("webp", "tif")]
)
def test_metadata_crosses_formats(shell, source, target):
    noise().save(shell.folder / f"a.{source}", exif=camera_exif().tobytes(), icc_profile=SRGB)
    shell.ok(f"{ENLARGE} a.{source} -o b.{target}")
    result = opened(shell.folder / f"b.{target}")
    exif = result.getexif()
    assert (result.size, exif.get(Tag.Orientation, 1), exif[Tag.Model]) == ((16, 24), 1, "Camera 1")
    assert exif.get_ifd(Tag.ExifOffset) == {Tag.DateTimeOriginal: "2019:07:14 10:30:00", Tag.ExifImageWidth: 16}
    assert exif.get_ifd(Tag.GPSInfo) == {ExifTags.GPS.GPSLatitudeRef: "N"}
    assert result.info["icc_profile"] == SRGB


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_applied_once(shell, orientation):
    noise().save(shell.folder / "a.webp", exif=camera_exif(orientation), xmp=XMP % orientation, lossless=True)
    shell.ok(f"{ENLARGE} a.webp -o b.png")
    result = opened(shell.folder / "b.png")
    assert result.info["xmp"] == XMP % 1
    expected = doubled(ImageOps.exif_transpose(opened(shell.folder / "a.webp")))
    np.testing.assert_array_equal(ImageOps.exif_transpose(result), expected)


def test_odd_tags_and_maker_notes_stay_where_they_are(shell):
    entries = [(Tag.XResolution, 2, 3, b"72"), (Tag.MakerNote, 7, 8, struct.pack("<I", 60))]
    turned, expected = (
        raw_exif((Tag.Orientation, 3, 1, way), *entries, rest=bytes(10) + b"a secret") for way in (b"\6", b"\1")
    )
    noise().save(shell.folder / "a.jpg", exif=turned)
    shell.ok(f"{ENLARGE} a.jpg -o b.jpg")
    result = opened(shell.folder / "b.jpg")
    assert (result.size, result.info["exif"]) == ((16, 24), expected)


def test_damaged_exif_costs_only_itself(shell):
    noise().save(shell.folder / "a.png", exif=b"Exif\0\0II*\0\xff\xff\xff\x7f")
    assert "a.png: its EXIF metadata is damaged" in shell.warns(f"{ENLARGE} a.png -o b.png")
    np.testing.assert_array_equal(opened(shell.folder / "b.png"), doubled(noise()))


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp"])
def test_the_resolution_is_kept(shell, suffix):
    noise().save(shell.folder / f"a.{suffix}", dpi=(300, 150))
    shell.ok(f"{ENLARGE} a.{suffix} -o b.{suffix}")
    assert tuple(map(float, opened(shell.folder / f"b.{suffix}").info["dpi"])) == pytest.approx((300, 150), abs=0.1)


def test_png_chunks_are_kept_or_named(shell):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("parameters", "灯台, seed 42", zip=True)
    chunks.add(b"gAMA", struct.pack(">I", 100000))
    noise().save(shell.folder / "a.png", pnginfo=chunks, dpi=(300, 300))
    shell.ok(f"{ENLARGE} a.png -o b.png")
    result = opened(shell.folder / "b.png")
    assert (result.text, result.info["gamma"]) == ({"parameters": "灯台, seed 42"}, 1)
    assert "resolution (dpi), PNG text, PNG gamma" in shell.warns(f"{ENLARGE} a.png -o b.webp")


def test_a_caption_and_a_comment_are_kept(shell):
    content = b"Photoshop 3.0\x008BIM\4\4\0\0\0\0\0\x08\x1c\2\x78\0\3cat"
    noise().save(
        shell.folder / "a.jpg", comment="mine", extra=b"\xff\xed" + struct.pack(">H", len(content) + 2) + content
    )
    shell.ok(f"{ENLARGE} a.jpg -o b.jpg")
    result = opened(shell.folder / "b.jpg")
    assert (result.info["comment"], IptcImagePlugin.getiptcinfo(result)) == (b"mine", {(2, 120): b"cat"})
    assert "IPTC" in shell.warns(f"{ENLARGE} a.jpg -o b.png")
    assert opened(shell.folder / "b.png").text == {"Comment": "mine"}


@pytest.mark.parametrize("layout", [{}, {"byteorder": ">"}, {"compression": "zlib", "predictor": True}])
def test_sixteen_bit_colour_survives_tiff_and_png(shell, layout):
    pixels = deep_noise(5, 7, 3)
    tifffile.imwrite(shell.folder / "a.tif", pixels, photometric="rgb", metadata=None, **layout)
    shell.ok(f"{ENLARGE} a.tif -o b.png")
    np.testing.assert_array_equal(opened(shell.folder / "b.png"), doubled(pixels) >> 8)
    shell.ok(f"{ENLARGE} b.png -o c.tif")
    np.testing.assert_array_equal(tifffile.imread(shell.folder / "c.tif"), doubled(doubled(pixels)))
    assert "16 bits became 8" in shell.warns(f"{ENLARGE} a.tif -o b.webp")


@pytest.mark.parametrize(("layout", "channels"), [("rgba64be", 4), ("ya16be", 2)])
def test_sixteen_bits_with_alpha_are_read_as_ffmpeg_wrote_them(tmp_path, layout, channels):
    av = pytest.importorskip("av")
    pixels, frame = deep_noise(4, 16, channels), av.VideoFrame(16, 4, layout)
    frame.planes[0].update(pixels.astype(">u2").tobytes())
    encoder = av.CodecContext.create("png", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 16, 4, layout
    file = io.BytesIO(b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None))))
    (read,) = PictureReader(file, tmp_path, pytest.fail).frames()
    np.testing.assert_array_equal(read.pixels, pixels)


@pytest.mark.parametrize("byteorder", "<>")
def test_sixteen_bit_planes_are_read(shell, byteorder):
    pixels = deep_noise(5, 7, 3)
    planes = pixels.transpose(2, 0, 1)
    tifffile.imwrite(shell.folder / "a.tif", planes, photometric="rgb", planarconfig="separate", byteorder=byteorder)
    shell.ok(f"{ENLARGE} a.tif -o b.tif")
    np.testing.assert_array_equal(tifffile.imread(shell.folder / "b.tif"), doubled(pixels))


def test_a_tiff_in_which_zero_is_white_with_map_coordinates(shell):
    pixels = deep_noise(5, 7)
    tifffile.imwrite(shell.folder / "a.tif", pixels, photometric="miniswhite", extratags=[(33550, 12, 3, (1, 1, 0))])
    assert "left out: ModelPixelScale" in shell.warns(f"{ENLARGE} a.tif")
    np.testing.assert_array_equal(opened(shell.folder / "a_out.png"), 65535 - doubled(pixels))


@pytest.mark.parametrize(
    ("name", "options", "mode"), [("a.jpg", "", "L"), ("a.gif", "", "L"), ("a.png", "--channels rgb", "RGB")]
)
def test_grey_stays_grey_unless_colours_are_asked_for(shell, name, options, mode):
    noise().convert("L").save(shell.folder / name)
    shell.ok(f"run upscaler.param {name} -d cpu {options}")
    assert opened(shell.folder / "a_out.png").mode == mode


def test_depth_that_cannot_be_read_is_named(shell):
    (shell.folder / "a.ppm").write_bytes(b"P6 7 5 65535\n" + deep_noise(5, 7, 3).tobytes())
    assert "16 bits was read as 8" in shell.warns(f"{ENLARGE} a.ppm")
    Image.fromarray(np.full((4, 4), 3.5, np.float32)).save(shell.folder / "heights.tif")
    assert "clipped" in shell.warns(f"{ENLARGE} heights.tif")


def test_cmyk_goes_through_its_profile(shell):
    inks = np.array([[0, 0.68, 0.94], [0.93, 0, 0.55], [1, 0.95, 0], [0.14, 0.12, 0.13]])
    corners = np.uint8([[inks[np.array(on, bool)].prod(axis=0) * 255 for on in itertools.product((0, 1), repeat=4)]])
    lab = np.stack(Image.fromarray(corners).convert("LAB").split(), axis=-1).tobytes()
    ramp, matrix = bytes(range(256)), (np.eye(3) * 65536).astype(">i4").tobytes()
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + matrix + ramp * 4 + lab + ramp * 3
    header = struct.pack(
        ">I4xI12s12x4s28x3I48x", 144 + len(table), 2 << 24, b"prtrCMYKLab ", b"acsp", 63190, 65536, 54061
    )
    cyan = Image.new("CMYK", (4, 4), (255, 0, 0, 0))
    cyan.save(shell.folder / "a.tif", icc_profile=header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table)
    shell.ok(f"{ENLARGE} a.tif")
    result = opened(shell.folder / "a_out.png")
    assert result.getpixel((0, 0)) == pytest.approx(inks[0] * 255, abs=25) and "icc_profile" not in result.info
    cyan.save(shell.folder / "b.tif", icc_profile=b"no profile")
    assert "CMYK profile cannot be used" in shell.warns(f"{ENLARGE} b.tif")


@pytest.mark.parametrize(("source", "target"), [("gif", "gif"), ("gif", "webp"), ("webp", "png"), ("png", "gif")])
def test_an_animation_keeps_its_frames_and_timing(shell, source, target):
    frames = [noise(seed) for seed in range(3)]
    save_frames(shell.folder / f"a.{source}", frames, duration=[40, 80, 200], loop=3, lossless=True)
    (report,) = shell.json(f"{ENLARGE} a.{source} -o b.{target}")
    assert report["frames"] == 3
    np.testing.assert_array_equal(frames_of(shell.folder / f"b.{target}"), [doubled(frame) for frame in frames])
    result = opened(shell.folder / f"b.{target}")
    assert [frame.copy().info["duration"] for frame in ImageSequence.Iterator(result)] == [40, 80, 200]
    assert result.info["loop"] == 3


def test_a_moving_cut_out_leaves_no_trail_and_plays_once(shell):
    frames = [Image.new("RGBA", (24, 8)) for _ in range(3)]
    for step, frame in enumerate(frames):
        frame.paste("red", (8 * step, 0, 8 * step + 8, 8))
    save_frames(shell.folder / "a.gif", frames, duration=50, disposal=2)
    shell.warns(f"{ENLARGE} a.gif")
    alphas = [frame[8, 8::16, 3].tolist() for frame in frames_of(shell.folder / "a_out.gif", "RGBA")]
    assert alphas == [[255, 0, 0], [0, 255, 0], [0, 0, 255]]
    assert "loop" not in opened(shell.folder / "a_out.gif").info


def test_pages_keep_their_own_size_mode_and_metadata(shell):
    pages = [np.asarray(noise()), deep_noise(3, 5), np.asarray(noise(1).convert("L"))]
    with tifffile.TiffWriter(shell.folder / "a.tif") as file:
        file.write(pages[0], iccprofile=SRGB, metadata=None)
        file.write(pages[0][::2, ::2], subfiletype=1, metadata=None)
        for page in pages[1:]:
            file.write(page, metadata=None)
    assert shell.warns(f"{ENLARGE} a.tif") == "Warning: a.tif: the pages that are only smaller copies were left out\n"
    with tifffile.TiffFile(shell.folder / "a_out.tif") as file:
        assert [page.iccprofile for page in file.pages] == [SRGB, None, None]
        for page, expected in zip(file.pages, pages, strict=True):
            np.testing.assert_array_equal(page.asarray(), doubled(expected), strict=True)


@pytest.mark.parametrize(
    ("source", "target", "said"),
    [("gif", "bmp", "first of its 2 frames"), ("tif", "png", "first of its 2 pages"), ("mpo", "png", "main picture")],
)
def test_frames_that_are_left_out_are_named(shell, source, target, said):
    save_frames(shell.folder / f"a.{source}", [noise(0), noise(1)])
    assert said in shell.warns(f"{ENLARGE} a.{source} -o b.{target}")


def test_webp_is_lossless_unless_a_quality_is_given(shell):
    noise().save(shell.folder / "a.png")
    shell.ok(f"{ENLARGE} a.png -o b.webp")
    np.testing.assert_array_equal(opened(shell.folder / "b.webp"), doubled(noise()))
    for suffix in ("webp", "jpg"):
        shell.ok(f"{ENLARGE} photo.png -o low.{suffix} --quality 20")
        shell.ok(f"{ENLARGE} photo.png -o high.{suffix} --quality 90")
        assert (shell.folder / f"low.{suffix}").stat().st_size < 0.7 * (shell.folder / f"high.{suffix}").stat().st_size


def test_a_format_never_changes_the_size(shell):
    shell.ok(f"{ENLARGE} photo.png -o b.ico")
    assert opened(shell.folder / "b.ico").size == (128, 96)
    assert "320x240 is too large for ICO" in shell.refuses(f"{ENLARGE} photo.png -o c.ico --scale 5")
    Image.new("L", (33000, 2)).save(shell.folder / "wide.png")
    assert "65500" in shell.refuses(f"{ENLARGE} wide.png -o b.jpg")


@pytest.mark.parametrize("options", ["", "--resize 12x12"])
def test_hidden_colour_does_not_bleed(shell, options):
    write_model(shell.folder / "smooth.param", "Input data 0 1 data\nInterp up 1 1 data out 0=2 1=2.0 2=2.0")
    logo = Image.new("RGBA", (16, 16))
    logo.paste("white", (4, 4, 12, 12))
    logo.save(shell.folder / "a.png")
    shell.ok(f"run smooth.param a.png -d cpu {options}")
    result = opened(shell.folder / "a_out.png")
    assert np.min(Image.alpha_composite(Image.new("RGBA", result.size, "white"), result)) >= 245


@pytest.mark.parametrize("channels", ["rgb", "rgba"])
@pytest.mark.parametrize("size", [4, 16])
def test_hidden_colour_does_not_count(shell, channels, size):
    write_model(shell.folder / "mean.param", "Input data 0 1 data\nPooling mean 1 1 data out 0=1 4=1")
    for hidden in ("#ff000000", "#0000ff00"):
        picture = Image.new("RGBA", (16, 16), hidden)
        picture.paste("green", (5, 5, 11, 11))
        picture.save(shell.folder / f"{hidden[1:]}.png")
    first, second = shell.json(f"run mean.param ff000000.png 0000ff00.png -d cpu --channels {channels} --resize {size}")
    assert first["top"] == second["top"]
