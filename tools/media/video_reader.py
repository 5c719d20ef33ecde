"""Decode a video a frame at a time, and pass on the packets of its other streams."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from ...core.errors import FormatError
from .metadata import Frame, Note
from .pixels import is_sideways, upright

# swscale's defaults round towards dark, and share each chroma value between two pixels.
ACCURATE = int(Interpolation.BICUBIC) | 0x2000 | 0x4000 | 0x40000  # FULL_CHR_H_INT, FULL_CHR_H_INP, ACCURATE_RND
RGB_MATRIX, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 6  # values of AVColorSpace
USUAL_RATE = Fraction(25)
# The EXIF orientation for the signs of a display matrix's upper left four values.
MATRIX_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
UNCARRIED_SIDE_DATA = {
    "MASTERING_DISPLAY_METADATA": "HDR mastering metadata",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereo layout",
    "ICC_PROFILE": "ICC profile",
    "A53_CC": "closed captions",
}


def assumed_matrix(height: int, width: int) -> int:
    """Return the colour matrix that players take for a video that states none."""
    return BT709 if width >= 1280 or height > 576 else BT601


def bits_of(layout: Any) -> int:
    return max(component.bits for component in layout.components)


def has_alpha(layout: Any) -> bool:
    return any(component.is_alpha for component in layout.components)


class VideoReader:
    """The frames of the main video stream, in RGB. A writer empties `timing` and `other_packets` as they fill."""

    def __init__(self, file: BinaryIO, path: Path, note: Note) -> None:
        self._path, self._note = path, note
        self.timing: deque[tuple[int, int]] = deque()  # each frame's start and duration, in the stream's time base
        self.other_packets: deque[Any] = deque()
        with self._decoding():
            # No protocols: a playlist under a video's name must not open other files or hosts.
            self.container: Any = av.open(file, "r", options={"protocol_whitelist": "none"}, metadata_errors="replace")
            covers = av.stream.Disposition.attached_pic
            moving = [stream for stream in self.container.streams.video if not stream.disposition & covers]
            if not moving or moving[0].codec_context is None:
                raise FormatError(f"{path} has no video stream that can be decoded")
            self.stream = moving[0]
            self.stream.thread_type = "AUTO"
            self._decoded = self._decode()
            self.first: Any = next(self._decoded, None)
        if self.first is None:
            raise FormatError(f"{path} has no frame that can be decoded")
        self.rate: Fraction = self.stream.guessed_rate or self.stream.average_rate or USUAL_RATE
        self.count: int = self.stream.frames or max(round(self._stated_seconds() * self.rate), 1)  # may be a guess
        self.width, self.height = self.first.width, self.first.height
        self.matrix: int = self.first.colorspace
        if self.matrix == UNSPECIFIED or self.first.format.is_rgb or self.first.format.has_palette:
            self.matrix = assumed_matrix(self.height, self.width)
        side_data = self.first.side_data
        self.uncarried = [name for kind, name in UNCARRIED_SIDE_DATA.items() if side_data.get(kind) is not None]
        stored = side_data.get("DISPLAYMATRIX")
        self.display_matrix: list[int] | None = None if stored is None else np.frombuffer(stored, np.int32).tolist()
        self._orientation = 1
        self.sideways = False

    def close(self) -> None:
        self._decoded.close()
        self.container.close()

    def turn_upright(self) -> None:
        """Turn the frames themselves, in place of leaving that to the player."""
        if self.display_matrix:
            a, b, _, c, d, *_ = (round(value / 65536) for value in self.display_matrix)
            self._orientation = MATRIX_ORIENTATIONS.get((a, b, c, d), 1)
            self.display_matrix, self.sideways = None, is_sideways(self._orientation)

    def keep_frames_only(self) -> None:
        """Gather nothing for a writer, since there is none."""
        self.timing, self.other_packets = deque(maxlen=0), deque(maxlen=0)

    def frames(self) -> Iterator[Frame]:
        layout, reformatter = self._rgb_layout(), VideoReformatter()
        usual_duration = max(round(1 / (self.rate * self.stream.time_base)), 1)
        start, end = None, 0
        with self._decoding():
            for frame in chain([self.first], self._decoded):
                self._check(frame)
                in_order = frame.pts is not None and (start is None or frame.pts > start)
                start = frame.pts if in_order else end
                end = start + (frame.duration or usual_duration)
                self.timing.append((start, end - start))
                stated = frame.colorspace
                if not frame.format.is_rgb:
                    frame.colorspace = self.matrix
                rgb = reformatter.reformat(frame, self.width, self.height, layout, interpolation=ACCURATE)
                frame.colorspace = stated
                yield Frame(upright(rgb.to_ndarray(), self._orientation))

    def _rgb_layout(self) -> str:
        alpha, deep = has_alpha(self.first.format), bits_of(self.first.format) > 8
        return ("rgba64le" if alpha else "rgb48le") if deep else ("rgba" if alpha else "rgb24")

    def _check(self, frame: Any) -> None:
        if (frame.width, frame.height) != (self.width, self.height):
            self._note(f"its frames change their size, and were all resized to {self.width}x{self.height} first")
        if frame.interlaced_frame:
            self._note("it is interlaced, and the model sees both fields as one frame; deinterlace it first")
        if frame.is_corrupt:
            self._note("some of its frames are damaged")

    def _decode(self) -> Any:
        seconds = 0.0
        for packet in self.container.demux():
            if packet.pts is not None:
                seconds = max(seconds, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if packet.stream is self.stream:
                yield from packet.decode()
            elif packet.size:
                self.other_packets.append(packet)
        stated = self._stated_seconds()
        if seconds and seconds < stated - min(1, stated / 4):
            self._note(f"the file is cut short: it ends after {seconds:.1f} of its {stated:.1f} seconds")

    def _stated_seconds(self) -> float:
        return (self.container.duration or 0) / av.time_base

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            raise FormatError(f"{self._path} cannot be decoded as a video: {error.strerror}") from error
