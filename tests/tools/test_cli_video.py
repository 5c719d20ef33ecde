"""`vkncnn run` on videos."""

import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from enlarging import ENLARGE
from small_models import write_model

av = pytest.importorskip("av")

COLOURS = [(200, 30, 40), (20, 180, 60), (30, 60, 220), (128, 128, 128), (250, 240, 10)]
MILLISECOND = Fraction(1, 1000)
BT709, BT601, BT2020, UNSPECIFIED, LIMITED, FULL = 1, 6, 9, 2, 1, 2
ASS_HEADER = b"[Script Info]\nScriptType: v4.00+\n\n[Events]\nFormat: Layer, Start, End, Style, Text\n"


def write_video(path, times=(0, 40, 80, 120, 160), size=(32, 16), sound=None, subtitles=None, rotation=0, **picture):
    """Write frames of COLOURS at these milliseconds. `picture` has attributes of the encoder."""
    with av.open(str(path), "w") as file:
        video = file.add_stream(picture.pop("codec", "libx264"), rate=25, options={"crf": "8", "preset": "ultrafast"})
        context = video.codec_context
        (context.width, context.height), context.time_base = size, MILLISECOND
        for name, value in picture.items():
            setattr(context, name, value)
        if rotation:
            video.set_display_rotation(rotation)
        file.metadata["title"] = "Été"
        if sound:
            audio = file.add_stream(sound, rate=8000, layout="mono")
            audio.metadata["language"] = "fra"
        if subtitles:
            text = file.add_stream(subtitles, time_base=MILLISECOND)
            text.codec_context.subtitle_header = ASS_HEADER
            line = av.Packet(b"\0\7Bonjour" if subtitles == "mov_text" else b"Bonjour")
            line.stream, line.pts, line.dts, line.duration, line.time_base = text, 40, 40, 80, MILLISECOND
            file.mux(line)
        if sound:
            tone = av.AudioFrame.from_ndarray(np.sin(np.arange(1600, dtype="f") / 3)[None] / 2, "fltp", "mono")
            tone.sample_rate, tone.pts = 8000, 0
            file.mux(audio.encode(tone) + audio.encode(None))
        for index, time in enumerate(times):
            frame = av.VideoFrame.from_ndarray(np.full((*size[::-1], 3), COLOURS[index % 5], np.uint8))
            frame.colorspace = context.colorspace
            frame = frame.reformat(format=context.pix_fmt, dst_color_range=context.color_range)
            frame.pts, frame.time_base = time, MILLISECOND
            file.mux(video.encode(frame))
        file.mux(video.encode(None))


def frames_of(path):
    with av.open(str(path)) as file:
        return list(file.decode(video=0))


def packets_of(path, kind):
    with av.open(str(path)) as file:
        return [(bytes(each), round(each.pts * each.time_base * 1000)) for each in file.demux(**{kind: 0}) if each.size]


def middle_colours(frames):
    return np.array([frame.to_ndarray(format="rgb24")[8, 8] for frame in frames], int)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "webm"])
def test_uneven_timestamps_are_kept(shell, suffix):
    times = [0, 40, 50, 300, 340]
    write_video(shell.folder / "a.mp4", times)
    assert "(64x32, 5 frames)" in shell.ok(f"{ENLARGE} a.mp4 -o b.{suffix}")
    frames = frames_of(shell.folder / f"b.{suffix}")
    assert [round(frame.time * 1000) for frame in frames] == times
    assert np.abs(middle_colours(frames) - COLOURS).max() <= 6


@pytest.mark.parametrize(
    ("matrix", "span", "layout"),
    [(BT709, LIMITED, "yuv420p"), (BT601, FULL, "yuv444p"), (BT2020, LIMITED, "yuv420p10le")],
)
def test_colour_is_kept_and_the_model_sees_it_rightly(shell, matrix, span, layout):
    tags = {"colorspace": matrix, "color_range": span, "color_primaries": matrix, "color_trc": 1}
    write_video(shell.folder / "a.mkv", pix_fmt=layout, **tags)
    shell.ok(f"{ENLARGE} a.mkv")
    before, after = frames_of(shell.folder / "a.mkv"), frames_of(shell.folder / "a_out.mkv")
    assert {name: getattr(after[0], name) for name in tags} == tags
    assert after[0].format.name == before[0].format.name
    assert np.abs(middle_colours(after) - middle_colours(before)).max() <= 4
    shell.ok(f"{ENLARGE} a.mkv -o seen.npy")
    assert np.abs(np.load(shell.folder / "seen.npy")[:, :, 8, 8] * 255 - COLOURS).max() <= 4


def test_a_matrix_that_players_would_guess_wrongly_is_stated(shell):
    write_video(shell.folder / "a.mp4", times=[0], size=(640, 16))
    shell.ok(f"{ENLARGE} a.mp4")
    assert [frames_of(shell.folder / name)[0].colorspace for name in ("a.mp4", "a_out.mp4")] == [UNSPECIFIED, BT601]


@pytest.mark.skipif(not hasattr(av.VideoStream, "set_display_rotation"), reason="this PyAV cannot write a rotation")
@pytest.mark.parametrize(("suffix", "expected"), [("mp4", (-90, 64, Fraction(4, 3))), ("avi", (0, 32, Fraction(3, 4)))])
def test_a_rotation_is_stated_or_else_applied(shell, suffix, expected):
    write_video(shell.folder / "a.mp4", rotation=-90, sample_aspect_ratio=Fraction(4, 3))
    shell.ok(f"{ENLARGE} a.mp4 -o b.{suffix}")
    with av.open(str(shell.folder / f"b.{suffix}")) as file:
        first = next(file.decode(video=0))
        assert (first.rotation, first.width, file.streams.video[0].sample_aspect_ratio) == expected


@pytest.mark.parametrize(("suffix", "subtitles"), [("mp4", "mov_text"), ("mkv", "srt")])
def test_sound_and_subtitles_are_copied(shell, suffix, subtitles):
    source, target = shell.folder / f"a.{suffix}", shell.folder / f"a_out.{suffix}"
    write_video(source, sound="aac", subtitles=subtitles)
    shell.ok(f"{ENLARGE} {source.name}")
    for kind in ("audio", "subtitles"):
        assert packets_of(target, kind) == packets_of(source, kind) != []
    with av.open(str(target)) as file:
        assert (file.metadata["title"], file.streams.audio[0].language) == ("Été", "fra")


@pytest.mark.skipif(
    not hasattr(av.CodecContext.create("srt", "w"), "encode_subtitle"), reason="this PyAV cannot encode subtitles"
)
@pytest.mark.parametrize(
    ("source", "subtitles", "target"), [("mkv", "srt", "mp4"), ("mp4", "mov_text", "mkv"), ("mkv", "srt", "webm")]
)
def test_tracks_that_the_container_refuses_are_converted(shell, source, subtitles, target):
    write_video(shell.folder / f"a.{source}", sound="aac", subtitles=subtitles)
    assert ("encoded again with libopus" in shell.warns(f"{ENLARGE} a.{source} -o b.{target}")) == (target == "webm")
    delays = []
    for path in (shell.folder / f"a.{source}", shell.folder / f"b.{target}"):
        (time,) = [time for text, time in packets_of(path, "subtitles") if b"Bonjour" in text]
        delays.append(time - frames_of(path)[0].time * 1000)
    assert delays[1] == pytest.approx(delays[0], abs=1)
    with av.open(str(path)) as file:
        assert sum(frame.samples / frame.rate for frame in file.decode(audio=0)) >= 0.2


def test_chapters_attachments_and_covers_are_kept(shell):
    write_video(shell.folder / "plain.mkv")
    chapter = {"id": 1, "start": 0, "end": 100, "time_base": MILLISECOND, "metadata": {"title": "Opening"}}
    files = {"font.ttf": ("font/ttf", b"glyphs"), "cover.png": ("image/png", (shell.folder / "photo.png").read_bytes())}
    with av.open(str(shell.folder / "plain.mkv")) as plain, av.open(str(shell.folder / "a.mkv"), "w") as file:
        video = file.add_stream_from_template(plain.streams.video[0])
        file.set_chapters([chapter])
        for name, (kind, content) in files.items():
            file.add_attachment(name, kind, content)
        for packet in plain.demux():
            if packet.size:
                packet.stream = video
                file.mux(packet)
    shell.ok(f"{ENLARGE} a.mkv")
    with av.open(str(shell.folder / "a_out.mkv")) as file:
        assert [each["metadata"] for each in file.chapters()] == [{"title": "Opening"}]
        assert [each.data for each in file.streams.attachments] == [b"glyphs"]
        assert [bool(each.disposition & av.stream.Disposition.attached_pic) for each in file.streams.video] == [0, 1]


@pytest.mark.parametrize(
    ("output", "codec"), [("b.ts", "h264"), ("b.mp4 --codec mpeg4", "mpeg4"), ("b.mkv --codec ffv1", "ffv1")]
)
def test_a_broadcast_stream_and_other_encoders(shell, output, codec):
    write_video(shell.folder / "a.ts")
    shell.ok(f"{ENLARGE} a.ts -o {output}")
    with av.open(str(shell.folder / output.split()[0])) as file:
        assert file.streams.video[0].codec_context.name == codec
        assert np.abs(middle_colours(file.decode(video=0)) - COLOURS).max() <= 6


def test_what_is_left_out_is_named(shell):
    write_video(shell.folder / "a.mkv", subtitles="srt")
    assert "subtitle stream 1 (srt) was left out" in shell.warns(f"{ENLARGE} a.mkv -o b.avi")
    assert "33x16 is odd" in shell.warns(f"{ENLARGE} a.mkv --resize 33x16 --scale 1")
    write_video(shell.folder / "long.mkv", range(0, 4000, 40))
    content = (shell.folder / "long.mkv").read_bytes()
    (shell.folder / "cut.mkv").write_bytes(content[: len(content) // 2])
    assert "cut short" in shell.warns(f"{ENLARGE} cut.mkv")


def test_mistakes_leave_no_file(shell, monkeypatch):
    write_video(shell.folder / "a.mp4")
    (shell.folder / "junk.mp4").write_bytes(b"junk" * 100)
    (shell.folder / "list.mp4").write_text("ffconcat version 1.0\nfile a.mp4\n")
    before = set(shell.folder.iterdir())
    assert "junk.mp4 cannot be decoded" in shell.refuses(f"{ENLARGE} junk.mp4")
    assert "list.mp4 cannot be decoded" in shell.refuses(f"{ENLARGE} list.mp4")
    assert "use .mp4" in shell.refuses(f"{ENLARGE} a.mp4 -o b.png")
    assert "no video encoder nonsense" in shell.refuses(f"{ENLARGE} a.mp4 --codec nonsense")
    monkeypatch.setitem(sys.modules, "av", None)
    assert 'pip install "vkncnn[video]"' in shell.refuses(f"{ENLARGE} a.mp4")
    assert set(shell.folder.iterdir()) == before


def test_a_format_for_pictures_leaves_the_videos_of_a_folder_alone(shell):
    write_video(shell.folder / "a.mov")
    shell.warns(f"{ENLARGE} . -o large -f jpg")
    assert sorted(path.name for path in (shell.folder / "large").iterdir()) == ["a.mov", "photo.jpg"]


def test_a_classifier_reports_each_frame(shell):
    write_model(shell.folder / "mean.param", "Input data 0 1 data\nPooling mean 1 1 data mean 0=1 4=1")
    write_video(shell.folder / "a.mp4", times=(0, 40, 80))
    (report,) = shell.json("run mean.param a.mp4 -d cpu")
    assert [frame["top"][0]["class"] for frame in report["per_frame"]] == [0, 1, 2]


def test_memory_does_not_grow_with_the_length(shell):
    peaks = []
    for count in (15, 150):
        write_video(shell.folder / "a.mp4", range(0, 40 * count, 40), size=(128, 96))
        tracemalloc.start()
        shell.ok(f"{ENLARGE} a.mp4 --tile 0")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping the 135 further frames would take 5 MB, and their results 20 MB.
    assert peaks[1] < peaks[0] + 1.5e6
