"""Carry sound, subtitles and attachments into a new video: copied if its container takes them, or else converted."""

import io
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import av

from .metadata import Note

Convert = Callable[[Any], Iterable[Any]]  # from a packet of the source, or None at its end, to packets of the output

SUBTITLE_CODECS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "ass", "webm": "webvtt"}
TEXT_SUBTITLES = ("subrip", "srt", "ass", "ssa", "mov_text", "webvtt", "text")
PAUSE = b"\0\0"  # between MP4's subtitles; the muxer adds its own
OPUS_RATE = 48000
BITS_A_CHANNEL = 96000
# Matroska's tags for a stream's size and length, which a new encoding outdates.
STATISTICS = ("BPS", "DURATION", "NUMBER_OF_", "_STATISTICS_", "ENCODER")


def copy_labels(source: Any, target: Any) -> None:
    """Copy a stream's language, title and flags."""
    target.metadata.update(
        {key: text for key, text in source.metadata.items() if not key.upper().startswith(STATISTICS)}
    )
    target.disposition = source.disposition


def add_track(output: Any, source: Any, first_packets: Iterable[Any], note: Note) -> Convert | None:
    """Add a stream for `source`, or note that it is left out."""
    muxer = output.format.name
    if muxer == "matroska" and source.disposition & av.stream.Disposition.attached_pic:
        _attach_cover(output, source, first_packets)
        return None
    codec = source.codec_context.name if source.codec_context else source.name
    what = f"its {source.type} stream {source.index}" + (f" ({codec})" if codec else "")
    if _can_copy(muxer, source):
        return _copied(output, source)
    if source.type == "audio" and source.codec_context:
        encoder = "libopus" if muxer == "webm" else "aac"
        note(f"{what} was encoded again with {encoder}, since {muxer} cannot hold it; .mkv holds the most")
        return _converted_sound(output, source, encoder)
    can_encode = hasattr(source.codec_context, "encode_subtitle")  # older PyAV cannot
    if codec in TEXT_SUBTITLES and muxer in SUBTITLE_CODECS and can_encode:
        if codec in ("ass", "ssa"):
            note(f"{what} became {SUBTITLE_CODECS[muxer]}, which has fewer styles; .mkv keeps them")
        return _converted_subtitles(output, source, SUBTITLE_CODECS[muxer])
    note(f"{what} was left out, since it cannot be copied to {muxer}")
    return None


def _attach_cover(output: Any, source: Any, first_packets: Iterable[Any]) -> None:
    """FFmpeg reads a cover as a video of one packet, which comes first. Matroska stores it as a file."""
    kind = "png" if source.codec_context.name == "png" else "jpeg"
    name = source.metadata.get("filename", f"cover.{kind}")
    for packet in first_packets:
        if packet.stream is source:
            output.add_attachment(name, source.metadata.get("mimetype", f"image/{kind}"), bytes(packet))


def _can_copy(muxer: str, source: Any) -> bool:
    """Try it on a scratch file: muxers refuse some codecs only when they write their header."""
    if source.type == "data" or (source.type == "attachment" and muxer != "matroska"):
        return False
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream("libvpx-vp9" if muxer == "webm" else "mpeg4", rate=25, width=16, height=16)
            _copied(trial, source)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


def _copied(output: Any, source: Any) -> Convert:
    target = output.add_stream_from_template(source, opaque=True)
    copy_labels(source, target)

    def convert(packet: Any) -> Iterable[Any]:
        if packet is None or (source.type == "subtitle" and bytes(packet) == PAUSE):
            return []
        packet.stream = target
        return [packet]

    return convert


def _converted_sound(output: Any, source: Any, encoder: str) -> Convert:
    rates = av.Codec(encoder, "w").audio_rates
    rate = source.rate if not rates or source.rate in rates else OPUS_RATE
    layout = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}.get(source.channels, source.layout.name)
    target = output.add_stream(encoder, rate=rate, layout=layout, bit_rate=BITS_A_CHANNEL * source.channels)
    copy_labels(source, target)

    def convert(packet: Any) -> Iterable[Any]:
        for frame in source.codec_context.decode(packet):
            yield from target.encode(frame)
        if packet is None:
            yield from target.encode(None)

    return convert


def _converted_subtitles(output: Any, source: Any, encoder: str) -> Convert:
    source.codec_context.open(strict=False)
    target = output.add_stream(encoder, time_base=Fraction(1, 1000))
    target.codec_context.subtitle_header = source.codec_context.subtitle_header
    copy_labels(source, target)

    def convert(packet: Any) -> Iterable[Any]:
        lines = None if packet is None else source.codec_context.decode2(packet)
        if not lines:
            return []
        new = target.codec_context.encode_subtitle(lines)
        new.stream, new.time_base = target, packet.time_base
        new.pts, new.dts, new.duration = packet.pts, packet.pts, packet.duration
        return [new]

    return convert
