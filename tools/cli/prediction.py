"""Run a model on frames or arrays, by the way that suits it: an Upscaler, a Tiler or the Net itself."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import LimitError, ShapeError, UsageError
from ...core.net import Net
from ...core.picture_input import stated_shape
from ...core.tensor.mat import NO_BATCH
from ...core.tensor.picture import Picture
from ...core.tensor.spec import Array
from ..media.metadata import Frame, Note
from ..media.pixels import as_colour, resized, split_alpha
from ..shared.inputs import open_input, read_input
from ..shared.preprocessing import Preprocessing
from ..tiling.tiling import Tiler
from ..tiling.upscaler import Upscaler
from .devices import Devices, Operation, TileProgress
from .results import (
    PICTURE_PLANES,
    Arrays,
    Detections,
    Scores,
    as_class_map,
    as_findings,
    as_mask,
    as_picture,
    lone_planes,
)

Result = Frame | Scores | Detections | Arrays
NOT_TILEABLE = (UsageError, ShapeError, LimitError)


@dataclass(frozen=True)
class Task:
    """What the options ask of the model."""

    wanted: list[int]
    fixed: dict[int, Array]  # the inputs that are the same for every file
    preprocessing: Preprocessing
    has_labels: bool = False
    output_range: tuple[float, float] | None = None
    tile: int | None = None  # 0 is the whole picture at once
    overlap: int | None = None
    scale: float | None = None
    tta: bool = False
    batch_index: int | None = None


class Model:
    """A Net on one device, with its Upscaler if it makes a picture of a picture of any size."""

    def __init__(self, net: Net, task: Task, takes_pictures: bool) -> None:
        self.net, self._task = net, task
        self.upscaler: Upscaler | None = None
        self.makes_masks = False
        try:
            if takes_pictures:
                self._make_upscaler()
        except NOT_TILEABLE as error:
            if task.scale or task.tta:
                raise UsageError(f"--scale and --tta are for upscalers and the like: {error}") from None

    def close(self) -> None:
        if self.upscaler:
            self.upscaler.close()

    def _make_upscaler(self) -> None:
        task, colours = self._task, self._task.preprocessing
        self._require_one_way()
        make = partial(
            Upscaler.of_net,
            self.net,
            scale=task.scale,
            tta=task.tta,
            overlap=task.overlap,
            output=task.wanted[0],
            channels=colours.channels,
            mean=colours.mean,
            norm=colours.norm,
            output_range=task.output_range,
        )
        self.upscaler = make(tile=task.tile)
        self.makes_masks = self.upscaler.geometry.output_channels < self.upscaler.geometry.channels
        if self.makes_masks and task.tile is None:  # segmentation needs to see the whole scene
            self.upscaler.close()
            self.upscaler = make(tile=0)

    def _require_one_way(self) -> None:
        if self._task.fixed or len(self._task.wanted) > 1 or len(self.net.graph.inputs) > 1:
            raise UsageError("it has more than one input or output")

    @cached_property
    def _tiler(self) -> Tiler:
        task = self._task
        try:
            self._require_one_way()
            tiler = Tiler(self.net, task.tile or None, overlap=task.overlap, output=task.wanted[0])
        except NOT_TILEABLE as error:
            raise UsageError(f"the model cannot run in tiles: {error}") from None
        if task.tile == 0 or (task.tile is None and self.makes_masks):
            tiler.tile = sys.maxsize
        return tiler

    # The operations that Devices runs. None is a generator, since that would end at an item's error.

    def upscale(self, frames: Iterator[Array], progress: Callable[..., None]) -> Iterator[Array]:
        assert self.upscaler
        return self.upscaler.map(frames, progress=progress)

    def infer(self, inputs: Iterator[dict[int, Any]], progress: Callable[..., None]) -> Iterator[Arrays]:
        return self.net.map((self._task.fixed | each for each in inputs), outputs=self._task.wanted)

    def infer_arrays(self, inputs: Iterator[dict[int, Array]], progress: Callable[..., None]) -> Iterator[Arrays]:
        task = self._task
        batch_index = NO_BATCH if task.batch_index is None else task.batch_index
        return self.net.map((task.fixed | each for each in inputs), task.wanted, batch_index=batch_index)

    def infer_in_tiles(self, inputs: Iterator[dict[int, Any]], progress: Callable[..., None]) -> Iterator[Arrays]:
        def run(numbered: tuple[int, dict[int, Any]]) -> Arrays:
            index, given = numbered
            tiler, name = self._tiler, self.net.graph.blobs[self._task.wanted[0]].name
            return {name: tiler(np.asarray(next(iter(given.values()))), partial(progress, index))}

        return map(run, enumerate(inputs))


class Prediction:
    """One file's work on the devices. `used` gathers the indexes of those that took part."""

    def __init__(self, devices: Devices[Model], task: Task, note: Note, progress: TileProgress) -> None:
        self._devices, self._task, self._note, self._progress = devices, task, note, progress
        self._model = devices.models[0]
        self._graph = self._model.net.graph
        self._producer = self._graph.layers[self._graph.blobs[task.wanted[0]].producer]
        self.used: set[int] = set()

    @property
    def upscales(self) -> bool:
        return self._model.upscaler is not None and not self._model.makes_masks

    @property
    def makes_pictures(self) -> bool:
        """Whether that is known before the model runs."""
        return self._model.upscaler is not None

    def output_size(self, height: int, width: int) -> tuple[int, int]:
        if self._model.upscaler is None or not self.upscales:
            return height, width
        width, height = self._task.preprocessing.size or (width, height)
        return self._model.upscaler.output_size(height, width)

    def of_arrays(self, path: Path | None) -> Result:
        task = self._task
        inputs = read_input(self._graph, path, task.preprocessing, task.fixed) if path else {}
        (arrays,) = self._map(Model.infer_in_tiles if task.tile else Model.infer_arrays, [inputs])
        if task.tile:
            return arrays
        ranks = task.has_labels or self._producer.type == "Softmax"
        return as_findings(arrays, self._producer, None, ranks)

    def of_frames(self, frames: Iterable[Frame], want_arrays: bool, want_pictures: bool) -> Iterator[Result]:
        if self.makes_pictures and not want_arrays:
            return self._upscaled(frames)
        return self._inferred(frames, want_arrays, want_pictures)

    def _upscaled(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        def prepare(pixels: Array) -> Array:
            pixels = resized(pixels, *self._fed(pixels))
            # Grey stays grey, unless colour channels are asked for, as a model that paints needs.
            return pixels if self._task.preprocessing.channels in (None, "grey") else as_colour(pixels)

        for frame, _, result in self._paired(Model.upscale, frames, prepare):
            yield frame._replace(pixels=result) if self.upscales else as_mask(split_alpha(result)[0], frame)

    def _fed(self, pixels: Array) -> tuple[int, int]:
        """Return the height and width at which a model of a free size gets the pixels."""
        if self._task.preprocessing.size:
            return self._task.preprocessing.size[::-1]
        stated = stated_shape(self._graph, self._graph.inputs[0]) if self._model.makes_masks else ()
        height, width = stated[1:] if len(stated) == 3 and stated[0] in PICTURE_PLANES else pixels.shape[:2]
        return height, width

    def _inferred(self, frames: Iterable[Frame], want_arrays: bool, want_pictures: bool) -> Iterator[Result]:
        task, blob = self._task, open_input(self._graph, self._task.fixed)

        def prepare(pixels: Array) -> dict[int, Picture]:
            preprocessing = task.preprocessing
            if tiled:
                preprocessing = replace(preprocessing, size=self._fed(pixels)[::-1])
            return {blob: preprocessing.picture(pixels, self._graph, blob)}

        tiled = self.makes_pictures or bool(task.tile)
        try:
            for frame, fed, arrays in self._paired(Model.infer_in_tiles if tiled else Model.infer, frames, prepare):
                planes = None if want_arrays else lone_planes(arrays)
                if planes is not None and len(planes) in PICTURE_PLANES:
                    yield as_picture(planes, frame, fed[blob], task.output_range)
                elif planes is not None and want_pictures:
                    yield as_class_map(planes, frame, self._note)
                else:
                    yield as_findings(arrays, self._producer, frame)
        except ShapeError as error:
            raise ShapeError(f"{error}. See --resize and --channels") from None

    def _paired(
        self, operation: Operation, frames: Iterable[Frame], prepare: Callable[[Array], Any]
    ) -> Iterator[tuple[Frame, Any, Any]]:
        """Yield each frame with what the model got for it, and what it gave."""
        sent: deque[tuple[Frame, Any]] = deque()

        def items() -> Iterator[Any]:
            for frame in frames:
                sent.append((frame, prepare(frame.pixels)))
                yield sent[-1][1]

        for result in self._map(operation, items()):
            yield *sent.popleft(), result

    def _map(self, operation: Operation, items: Iterable[Any]) -> Iterator[Any]:
        for result, device in self._devices.map(operation, items, self._progress):
            self.used.add(device)
            yield result
