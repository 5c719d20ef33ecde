"""The names of video files, which are known with or without PyAV."""

from importlib.util import find_spec
from pathlib import Path

from ...core.errors import UsageError

# FFmpeg's muxer for each suffix.
MUXERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".mts": "mpegts",
    ".m2ts": "mpegts",
}
READ_ONLY_SUFFIXES = (".mpg", ".mpeg", ".vob", ".wmv", ".flv", ".ogv", ".3gp", ".y4m", ".mxf", ".dv")
ROOMIEST_SUFFIX = ".mkv"


def is_video_name(path: Path) -> bool:
    return path.suffix.lower() in (*MUXERS, *READ_ONLY_SUFFIXES)


def require_pyav(path: Path) -> None:
    try:
        found = find_spec("av") is not None
    except ImportError:
        found = False
    if not found:
        raise UsageError(f'{path} is a video, which needs PyAV: pip install "vkncnn[video]"')
