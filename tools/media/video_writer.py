"""Encode new frames in the place of a video's own, with its timing, colour, rotation and other streams."""

import io
import os
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from ...core.errors import UsageError
from ...core.tensor.spec import Array
from .metadata import Frame, Note
from .pixels import as_colour, channel_count, is_deep
from .tracks import Convert, add_track, copy_labels
from .video_reader import ACCURATE, RGB_MATRIX, UNSPECIFIED, VideoReader, assumed_matrix, bits_of, has_alpha

# The encoder for a source's codec. Any other becomes H.264, or VP9 in WebM.
LIKE_ENCODERS = {"hevc": "libx265", "vp9": "libvpx-vp9", "av1": "libsvtav1", "ffv1": "ffv1", "prores": "prores_ks"}
USUAL_ENCODERS = ("libx264", "libvpx-vp9", "libopenh264", "mpeg4")
WORST_CRF = {"libx264": 51, "libx265": 51, "libvpx-vp9": 63, "libsvtav1": 63}
USUAL_QUALITY = 85  # a CRF of 18 in H.264
BITS_A_PIXEL = 0.3  # for encoders without a CRF
MPEG4_TICKS = 65535  # a second has at most this many
ROTATING_MUXERS = ("mp4", "mov", "matroska", "webm")
LIMITED_RANGE, FULL_RANGE = 1, 2


def can_state_rotation(muxer: str) -> bool:
    return muxer in ROTATING_MUXERS and hasattr(av.VideoStream, "set_display_matrix")  # older PyAV cannot


class VideoWriter:
    def __init__(
        self, muxer: str, source: VideoReader, note: Note, quality: int | None = None, codec: str | None = None
    ) -> None:
        self._muxer, self._source, self._note, self._quality, self._codec = muxer, source, note, quality, codec
        self._tracks: dict[int, Convert] = {}  # by the index of the source's stream
        self._durations: dict[int, int] = {}  # by timestamp, of the frames inside the encoder
        self._reformatter = VideoReformatter()

    def write(self, file: BinaryIO, frames: Iterable[Frame]) -> None:
        # bitexact leaves out the random identifiers, so that the same run gives the same file.
        self._output: Any = av.open(file, "w", format=self._muxer, container_options={"fflags": "+bitexact"})
        try:
            self._encoder = self._choose_encoder()
            for index, frame in enumerate(frames):
                pixels = np.ascontiguousarray(as_colour(frame.pixels))
                if index == 0:
                    self._start(pixels)
                self._carry_other_packets()
                self._encode(self._video_frame(pixels))
            self._carry_other_packets()
            self._encode(None)
            for convert in self._tracks.values():
                self._output.mux(list(convert(None)))
            self._output.close()
        except av.FFmpegError as error:
            raise UsageError(f"the video cannot be written as {self._muxer}: {error.strerror}") from error
        finally:
            with suppress(OSError, av.FFmpegError):
                self._output.close()

    def _choose_encoder(self) -> Any:
        like = LIKE_ENCODERS.get(self._source.stream.codec_context.codec.canonical_name)
        for name in [self._codec] if self._codec else filter(None, [like, *USUAL_ENCODERS]):
            with suppress(ValueError), av.open(io.BytesIO(), "w", format=self._muxer) as trial:
                if trial.add_stream(name).type == "video":
                    return av.Codec(name, "w")
        raise UsageError(f"PyAV has no video encoder {self._codec or 'at all'} for {self._muxer}; see --codec")

    def _start(self, pixels: Array) -> None:
        source, (height, width) = self._source, pixels.shape[:2]
        options = self._options()
        stream = self._stream = self._output.add_stream(self._encoder.name, rate=source.rate, options=options)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = width, height, self._layout(height, width)
        stream.time_base = context.time_base = self._time_base()
        if self._muxer == "avi":  # it has no timestamps that could put frames back in order
            context.max_b_frames = 0
        context.thread_type = "AUTO"
        if "crf" not in options:
            context.bit_rate = round(width * height * source.rate * BITS_A_PIXEL * self._share_of_best())
        if self._encoder.canonical_name == "hevc" and self._muxer in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players refuse the default tag
        self._describe_picture(context)
        copy_labels(source.stream, stream)
        self._output.metadata.update(source.container.metadata)
        self._output.set_chapters(source.container.chapters())
        if source.uncarried:
            self._note(f"its {', '.join(source.uncarried)} cannot be carried over")
        others = [other for other in source.container.streams if other is not source.stream]
        tracks = {other.index: add_track(self._output, other, source.other_packets, self._note) for other in others}
        self._tracks = {index: convert for index, convert in tracks.items() if convert}
        try:
            context.open()
        except av.FFmpegError as error:
            raise UsageError(f"{self._encoder.name} cannot encode {width}x{height} here: {error.strerror}") from error
        self._output.start_encoding()

    def _time_base(self) -> Fraction:
        own = self._source.stream.time_base
        too_fine = self._encoder.name == "mpeg4" and own.denominator > MPEG4_TICKS
        return 1 / self._source.rate if self._muxer == "avi" or too_fine else own

    def _share_of_best(self) -> float:
        return (self._quality or USUAL_QUALITY) / 100

    def _options(self) -> dict[str, str]:
        name = self._encoder.name
        # A quality of 100 is a CRF of 12 in H.264. Below that, files grow and nobody sees a difference.
        options = (
            {"crf": str(round(WORST_CRF[name] * (1 - 0.765 * self._share_of_best())))} if name in WORST_CRF else {}
        )
        if name == "libx265":
            options["x265-params"] = "log-level=error"
        if name == "libvpx-vp9":
            options |= {"row-mt": "1", "cpu-used": "3"}
        if name == "libsvtav1":
            os.environ.setdefault("SVT_LOG", "1")  # errors only; it has no option for this
        return options

    def _layout(self, height: int, width: int) -> str:
        """Return the source's pixel format, or the nearest that the encoder takes at this size."""
        wanted = av.VideoFormat(self._source.first.format.name.replace("yuvj", "yuv"))
        # A format without components stands for a GPU's own memory. The yuvj formats are outdated.
        offered = [each for each in self._encoder.video_formats or [wanted] if each.components] or [wanted]
        offered = [each for each in offered if not each.name.startswith("yuvj")] or offered

        def steps(layout: Any) -> tuple[int, int]:
            return 16 // layout.chroma_height(16), 16 // layout.chroma_width(16)

        def distance(layout: Any) -> tuple[Any, ...]:
            down, across = steps(layout)
            return (
                bool(height % down or width % across),
                layout.name != wanted.name,
                len(layout.components) < 3,
                has_alpha(layout) != has_alpha(wanted),
                bits_of(layout) < bits_of(wanted),
                abs(bits_of(layout) - bits_of(wanted)),
                steps(layout) != steps(wanted),
                layout.is_rgb != wanted.is_rgb,
            )

        chosen = min(offered, key=distance)
        if height % steps(wanted)[0] or width % steps(wanted)[1]:
            self._note(f"{width}x{height} is odd, so it is stored as {chosen.name}, which some players refuse")
        if has_alpha(wanted) and not has_alpha(chosen) and not wanted.has_palette:
            self._note(f"{self._encoder.name} cannot hold its transparency; --codec ffv1 or prores_ks can")
        if bits_of(chosen) < bits_of(wanted):
            self._note(f"its depth of {bits_of(wanted)} bits became {bits_of(chosen)} bits in {self._encoder.name}")
        return str(chosen.name)

    def _describe_picture(self, context: Any) -> None:
        source, first = self._source, self._source.first
        context.color_primaries, context.color_trc = first.color_primaries, first.color_trc
        # Players guess an unstated matrix from the size, so it must be stated once the new size would mislead them.
        unstated = first.colorspace == UNSPECIFIED and assumed_matrix(context.height, context.width) == source.matrix
        context.colorspace = RGB_MATRIX if context.format.is_rgb else UNSPECIFIED if unstated else source.matrix
        if context.format.is_rgb or first.format.name.startswith("yuvj") or context.pix_fmt.startswith("yuvj"):
            context.color_range = FULL_RANGE
        else:
            context.color_range = LIMITED_RANGE if first.format.is_rgb else first.color_range
        if aspect := source.stream.sample_aspect_ratio:
            context.sample_aspect_ratio = 1 / aspect if source.sideways else aspect
        if source.display_matrix:
            self._stream.set_display_matrix(source.display_matrix)

    def _video_frame(self, pixels: Array) -> Any:
        context, alpha = self._stream.codec_context, channel_count(pixels) == 4
        layout = ("rgba64le" if alpha else "rgb48le") if is_deep(pixels) else ("rgba" if alpha else "rgb24")
        rgb = av.VideoFrame.from_ndarray(pixels, layout)
        rgb.colorspace = self._source.matrix  # the converted frame inherits it
        frame: Any = self._reformatter.reformat(
            rgb, format=context.pix_fmt, dst_color_range=context.color_range, interpolation=ACCURATE
        )
        frame.colorspace = context.colorspace
        frame.color_primaries, frame.color_trc = context.color_primaries, context.color_trc
        ticks = self._source.stream.time_base / context.time_base
        start, duration = self._source.timing.popleft()
        if abs(start * ticks - round(start * ticks)) > 1 / 4:
            self._note(f"its uneven timestamps were rounded to whole frames, as {self._muxer} or its encoder needs")
        start = max([round(start * ticks), *(earlier + 1 for earlier in self._durations)])
        frame.pts, frame.time_base = start, context.time_base
        self._durations[start] = max(round(duration * ticks), 1)
        return frame

    def _encode(self, frame: Any) -> None:
        for packet in self._stream.encode(frame):
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            self._output.mux(packet)

    def _carry_other_packets(self) -> None:
        while self._source.other_packets:
            packet = self._source.other_packets.popleft()
            try:
                if convert := self._tracks.get(packet.stream.index):
                    self._output.mux(list(convert(packet)))
            except (av.InvalidDataError, av.ArgumentError):
                self._note(f"damaged packets of its {packet.stream.type} were left out")
