"""Run a model on a file, and tell from the result whether it is a picture, class scores or just arrays."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import Error, LimitError, ModelWarning, ShapeError, UsageError, warn
from ...core.net import Net
from ...core.tensor.mat import NO_BATCH
from ...core.tensor.spec import Array
from ..shared.files import ARRAY_SUFFIXES
from ..shared.inputs import CHANNEL_ORDERS, USUAL_ORDERS, Conversion, open_input, picture_input, read_input
from ..shared.pictures import WHITE, Picture, read_picture, resized, to_bytes
from ..tiling.tiling import Progress, Tiler


class Scores(NamedTuple):
    name: str
    values: Array

    def best(self, count: int, labels: Sequence[str]) -> list[dict[str, Any]]:
        scores = self.values.ravel()
        if labels and len(labels) != len(scores):
            warn(f"there are {len(labels)} labels for {len(scores)} classes, so they are left out", ModelWarning)
            labels = []
        return [
            {"class": int(index), "label": labels[index] if labels else None, "score": float(scores[index])}
            for index in np.argsort(-scores, kind="stable")[:count]
        ]


@dataclass
class Predictor:
    net: Net
    wanted: list[int]
    fixed: dict[int, Array]  # the inputs that are the same for every file
    conversion: Conversion
    has_labels: bool = False
    output_range: tuple[float, float] | None = None
    tile: int | None = None  # 0 is the whole picture at once
    overlap: int | None = None
    batch_index: int | None = None

    def predict(
        self, path: Path | None, as_arrays: bool, progress: Progress | None = None
    ) -> Picture | Scores | dict[str, Array]:
        if path is None or path.suffix.lower() in ARRAY_SUFFIXES:
            inputs = read_input(self.net.graph, path, self.conversion, self.fixed) if path else {}
            if self.tile and self._tiler:
                (image,) = inputs.values()
                return {self.net.graph.blobs[self.wanted[0]].name: self._tiler(image, progress)}
            arrays = self._run(inputs, NO_BATCH if self.batch_index is None else self.batch_index)
            ends_in_softmax = self.net.graph.layers[self.net.graph.blobs[self.wanted[0]].producer].type == "Softmax"
            return _as_scores(arrays) if self.has_labels or ends_in_softmax else arrays

        picture, blob = read_picture(path), open_input(self.net.graph, self.fixed)
        if self._tiler:
            return self._tiled(self._tiler, blob, picture, as_arrays, progress)
        values, conversion = picture_input(self.net.graph, blob, picture, self.conversion)
        try:
            arrays = self._run({blob: values})
        except ShapeError as error:
            raise ShapeError(f"{error}. See --resize and --channels") from None
        first, *others = arrays.values()
        if as_arrays or others or first.ndim != 3 or len(first) not in USUAL_ORDERS or min(first.shape[1:]) < 2:
            return _as_scores(arrays)
        return self._picture([(slice(None), slice(None), first)], first.shape, picture, conversion)

    def _run(self, inputs: dict[int, Array], batch_index: int = NO_BATCH) -> dict[str, Array]:
        return self.net(self.fixed | inputs, outputs=self.wanted, batch_index=batch_index)

    @cached_property
    def _tiler(self) -> Tiler | None:
        """None where the model makes no picture of a picture of any size."""
        try:
            if self.fixed or len(self.wanted) > 1 or len(self.net.graph.inputs) > 1:
                raise UsageError("it has more than one input or output")
            tiler = Tiler(self.net, self.tile or None, overlap=self.overlap, output=self.wanted[0])
            if self.tile == 0 or (self.tile is None and _makes_mask(tiler)):
                tiler.tile = sys.maxsize
            asked = self.conversion.channels
            if asked and len(CHANNEL_ORDERS[asked]) != tiler.geometry.channels:
                raise UsageError(f"it takes {tiler.geometry.channels} channels, not {asked}")
        except (UsageError, ShapeError, LimitError) as error:
            if self.tile:
                raise UsageError(f"the model cannot run in tiles: {error}") from None
            return None
        # Feature maps and detection grids are no pictures, and are tiled only on request.
        return tiler if self.tile or tiler.geometry.output_channels in USUAL_ORDERS else None

    def _tiled(
        self, tiler: Tiler, blob: int, picture: Picture, as_arrays: bool, progress: Progress | None
    ) -> Picture | dict[str, Array]:
        conversion = replace(
            self.conversion, channels=self.conversion.channels or USUAL_ORDERS[tiler.geometry.channels]
        )
        conversion = conversion.for_blob(self.net.graph, blob, picture.colour.shape[1:], use_hint=_makes_mask(tiler))
        pixels = conversion.pixels(picture)
        if as_arrays or tiler.geometry.output_channels not in USUAL_ORDERS:
            return {self.net.graph.blobs[self.wanted[0]].name: tiler(conversion.normalized(pixels), progress)}
        shape = (tiler.geometry.output_channels, *tiler.output_size(pixels))
        return self._picture(tiler.pieces(pixels, conversion.normalized, progress), shape, picture, conversion)

    def _picture(
        self,
        pieces: Iterable[tuple[slice, slice, Array]],
        shape: tuple[int, ...],
        source: Picture,
        conversion: Conversion,
    ) -> Picture:
        deep = source.deep and shape[0] == 1
        planes = np.empty(shape, np.float32 if deep else np.uint8)
        far_out = 0
        for rows, columns, values in pieces:
            pixels = conversion.restored(_finite(values), self.output_range)
            far_out += int(np.count_nonzero((pixels < -WHITE / 2) | (pixels > WHITE * 1.5)))
            planes[:, rows, columns] = pixels if deep else to_bytes(pixels)
        if far_out > planes.size / 4:
            warn("much of the output is far beyond black and white; see --norm and --output-range", ModelWarning)
        if len(planes) == 4:
            return Picture(planes[:3], planes[3], icc_profile=source.icc_profile if len(source.colour) == 3 else None)
        alpha = None if source.alpha is None else resized(source.alpha, shape[1], shape[2])
        return Picture(planes, alpha, deep, source.icc_profile if len(source.colour) == len(planes) else None)


def _makes_mask(tiler: Tiler) -> bool:
    """Segmentation needs to see the whole scene, at the size that it was trained for."""
    return tiler.geometry.output_channels < tiler.geometry.channels


def _as_scores(arrays: dict[str, Array]) -> Scores | dict[str, Array]:
    """Return a lone vector as scores, and anything else as it is."""
    (name, first), *others = arrays.items()
    is_vector = first.size > 0 and first.size == max(first.shape)
    return Scores(name, _finite(first)) if is_vector and not others else arrays


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise Error("the result holds NaN or infinity; check --mean and --norm, then try `vkncnn compare`")
    return values
