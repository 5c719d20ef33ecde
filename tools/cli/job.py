"""Take one file from its bytes to its output."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import UsageError
from ..media.metadata import Frame
from ..media.picture_reader import PictureReader
from ..media.picture_writer import FORMATS, PictureWriter, picture_format
from ..media.video_formats import MUXERS, ROOMIEST_SUFFIX, require_pyav
from ..shared.files import ARRAY_SUFFIXES, save_arrays
from .destination import Destination
from .devices import Devices
from .labels import Labels
from .prediction import Model, Prediction, Result, Task
from .progress import FileProgress
from .reports import Report, spell_shapes
from .results import Arrays, Detections, Scores
from .sources import Source

PIXELS_AT_ONCE = 150_000_000  # of all the outputs in the making; about 1 GiB


class Budget:
    """Lets jobs run together while their sizes fit. One that is too large runs alone."""

    def __init__(self, total: int) -> None:
        self._total = self._free = total
        self._changed = threading.Condition()

    @contextmanager
    def share(self, size: int) -> Iterator[None]:
        size = min(size, self._total)
        with self._changed:
            self._changed.wait_for(lambda: self._free >= size)
            self._free -= size
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()


@dataclass
class Run:
    """What the jobs of one command share."""

    devices: Devices[Model]
    task: Task
    destination: Destination
    labels: Labels
    top: int
    quality: int | None
    codec: str | None
    skip_existing: bool
    budget: Budget = field(default_factory=lambda: Budget(PIXELS_AT_ONCE))


class Job:
    def __init__(self, run: Run, source: Source, progress: FileProgress) -> None:
        self._run, self._source, self._progress = run, source, progress
        self._destination = run.destination
        self._notes: dict[str, None] = {}
        self._prediction = Prediction(run.devices, run.task, self._note, progress.show_tiles)
        self._findings: list[Report] = []  # for each frame

    def __call__(self, is_fixed_input: bool = False) -> Report:
        """`is_fixed_input` means that the model has all its inputs, and the source only names the output."""
        if self._source.is_array or is_fixed_input:
            report = self._existing(".npz") or self._deliver_arrays(
                [self._prediction.of_arrays(None if is_fixed_input else self._source.path)]
            )
        else:
            report = self._run_on_frames()
        if len(self._findings) == 1:
            report = self._findings[0] | report
        elif self._findings:
            report = {"per_frame": self._findings} | report
        if len(self._run.devices.models) > 1:
            report["devices"] = sorted(self._prediction.used)
        return report | ({"warnings": list(self._notes)} if self._notes else {})

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _path(self, usual_suffix: str) -> tuple[Path, str]:
        suffix = self._destination.suffix_for(self._source, usual_suffix)
        return self._destination.path_for(self._source, suffix), suffix

    def _existing(self, *usual_suffixes: str) -> Report | None:
        for path, _ in map(self._path, usual_suffixes if self._run.skip_existing else ()):
            if self._destination.is_done(path):
                return {"output": str(path), "skipped": True}
        return None

    def _run_on_frames(self) -> Report:
        with ExitStack() as stack:
            reader = self._open(stack)
            usual, prediction = self._usual_suffix(reader), self._prediction
            if report := self._existing(usual, *([] if prediction.makes_pictures else [".npz"])):
                return report
            path, suffix = self._path(usual)
            want_arrays = suffix in ARRAY_SUFFIXES
            writer = None if want_arrays or not prediction.makes_pictures else self._writer(reader, path, suffix)
            if self._source.is_video:
                from ..media.video_writer import can_state_rotation

                if not (writer and prediction.upscales and can_state_rotation(MUXERS[suffix])):
                    reader.turn_upright()
            height, width = prediction.output_size(reader.height, reader.width)
            if isinstance(writer, PictureWriter):
                writer.check_size(height, width)
            count = writer.count if isinstance(writer, PictureWriter) else reader.count
            stack.enter_context(
                self._run.budget.share(PIXELS_AT_ONCE if self._source.is_video else height * width * count)
            )

            frames = reader.frames() if self._source.is_video else islice(reader.frames(), count)
            results = prediction.of_frames(frames, want_arrays, want_pictures=bool(self._destination.suffix))
            results = stack.enter_context(closing(self._progress.count_frames(results, count)))
            first = next(results)
            results = chain([first], results)
            draws = isinstance(first, Detections) and self._destination.was_asked_for and not want_arrays
            if isinstance(first, Frame) or draws:
                return self._deliver_frames(results, writer or self._writer(reader, path, suffix), path)
            if self._source.is_video:
                reader.keep_frames_only()
            return self._deliver_arrays(results)

    def _open(self, stack: ExitStack) -> Any:
        source = self._source
        file = stack.enter_context(source.path.open("rb"))
        if not source.is_video:
            return PictureReader(file, source.name, self._note)
        require_pyav(source.name)
        from ..media.video_reader import VideoReader

        return stack.enter_context(closing(VideoReader(file, source.name, self._note)))

    def _usual_suffix(self, reader: Any) -> str:
        """A still becomes a PNG, which loses nothing. Pages, animations and videos keep their format."""
        own = self._source.path.suffix.lower()
        if self._source.is_video:
            return own if own in MUXERS else ROOMIEST_SUFFIX
        if reader.count > 1 and reader.loops is None:
            return own if picture_format(own) == "TIFF" else ".tif"
        return own if reader.count > 1 and reader.format in FORMATS and picture_format(own) == reader.format else ".png"

    def _writer(self, reader: Any, path: Path, suffix: str) -> Any:
        run, name = self._run, picture_format(suffix)
        if self._source.is_video != (suffix in MUXERS):
            kind, example = ("video", ".mp4 or .mkv") if self._source.is_video else ("picture", ".png or .webp")
            raise UsageError(f"{self._source.name} is a {kind}, and is not written as {suffix}; use {example}")
        self._destination.check(path)
        if name and not self._source.is_video:
            return PictureWriter(name, self._note, run.quality, reader.count, reader.loops)
        from ..media.video_writer import VideoWriter

        return VideoWriter(MUXERS[suffix], reader, self._note, run.quality, run.codec)

    def _deliver_frames(self, results: Iterable[Result], writer: Any, path: Path) -> Report:
        report: Report = {"output": str(path)}

        def frames() -> Iterator[Frame]:
            for count, result in enumerate(results, 1):
                if isinstance(result, Detections):
                    self._findings.append(result.report(self._run.top, self._run.labels))
                    result = result.drawn(self._run.labels)
                if not isinstance(result, Frame):
                    raise UsageError("the model makes a picture of some of its pages only; see --resize")
                if count == 1:
                    report.update(width=result.pixels.shape[1], height=result.pixels.shape[0])
                else:
                    report.update(frames=count)
                yield result

        with self._destination.open(path, self._source) as file:
            writer.write(file, frames())
        return report

    def _deliver_arrays(self, results: Iterable[Result]) -> Report:
        path, suffix = self._path(".npz")
        kept: list[Arrays] = []
        for result in results:
            if isinstance(result, Frame):
                raise UsageError("the model makes a picture of some of its pages only; see --resize")
            if isinstance(result, Scores | Detections):
                self._findings.append(result.report(self._run.top, self._run.labels))
                if not self._destination.was_asked_for:
                    continue
                result = result.arrays
            if suffix not in ARRAY_SUFFIXES:
                shapes = spell_shapes({name: array.shape for name, array in result.items()})
                raise UsageError(f"the result ({shapes}) is no picture; write it to a .npy or a .npz")
            kept.append(result)
        if not kept:
            return {}
        arrays = _joined(kept)
        with self._destination.open(path, self._source) as file:
            save_arrays(file, suffix, arrays)
        return {"output": str(path), "shapes": {name: array.shape for name, array in arrays.items()}}


def _joined(frames: list[Arrays]) -> Arrays:
    """Stack several frames' arrays on a new first axis, or number them if their shapes differ."""
    if len(frames) == 1:
        return frames[0]
    joined = {}
    for name in frames[0]:
        arrays = [frame[name] for frame in frames]
        if len({array.shape for array in arrays}) == 1:
            joined[name] = np.stack(arrays)
        else:
            joined |= {f"{name}.{index}": array for index, array in enumerate(arrays)}
    return joined
