"""Layers that pool a region of an image, or all of it, into a fixed grid of bins."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...core.errors import LimitError, ShapeError
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.windows import Pads, halved
from .resampling import clamped, linear_taps

MAX_SAMPLES = 1 << 22  # along one axis of a region


def round_half_away(x: Array) -> Array:
    return np.trunc(x + np.copysign(0.5, x, dtype=np.float64)).astype(np.float32)


def bin_edges(extent: np.float32, bins: int) -> Array:
    return np.arange(bins + 1, dtype=np.float32) * (extent / np.float32(bins))


def covered(starts: Array, ends: Array, size: int) -> Array:
    """Return which of `size` pixels each bin holds."""
    pixels = np.arange(size)
    return (starts[:, np.newaxis] <= pixels) & (pixels < ends[:, np.newaxis])


class RegionPooling(Operator):
    """Takes an image and one region (left, top, right, bottom), which `spatial_scale` turns into its pixels."""

    pooled_width = param(0, 0, low=1)
    pooled_height = param(1, 0, low=1)
    spatial_scale = param(2, 1.0)
    arity = (2, 2)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        image, region = shapes
        if len(image) != 3 or math.prod(region) != 4:
            raise ShapeError("expected an image (c, h, w) and one region of 4 values; feed the regions one by one")
        return [(image[0], self.pooled_height, self.pooled_width)]

    def bins(self, span: Array, bins: int, size: int) -> Array:
        """Return how much each pixel counts in each bin, along an axis on which the region has this start and end."""
        raise NotImplementedError

    def pool(self, x: Array, rows: Array, columns: Array) -> Array:
        raise NotImplementedError

    def compute(self, x: Array, region: Array) -> Array:
        if not np.isfinite(region.ravel() * np.float32(self.spatial_scale)).all():
            raise ShapeError(f"the region {region.ravel().tolist()} is not finite")
        rows = self.bins(region.ravel()[1::2], self.pooled_height, x.shape[1])
        columns = self.bins(region.ravel()[0::2], self.pooled_width, x.shape[2])
        used_rows, used_columns = rows.any(axis=0), columns.any(axis=0)
        return self.pool(x[:, used_rows][:, :, used_columns], rows[:, used_rows], columns[:, used_columns])


@register
class ROIPooling(RegionPooling):
    """Takes each bin's maximum."""

    def bins(self, span: Array, bins: int, size: int) -> Array:
        start, end = round_half_away(span * np.float32(self.spatial_scale))
        edges = bin_edges(np.maximum(end - start + 1, 1, dtype=np.float32), bins)
        return covered(start + np.floor(edges[:-1]), start + np.ceil(edges[1:]), size)

    def pool(self, x: Array, rows: Array, columns: Array) -> Array:
        for axis, bins in ((1, rows), (2, columns)):
            x = np.stack([x.compress(pixels, axis).max(axis, initial=-np.inf) for pixels in bins], axis)
        return np.where(np.outer(rows.any(axis=1), columns.any(axis=1)), x, np.float32(0))


class AlignVersion(IntEnum):
    ORIGINAL = 0
    DETECTRON2 = 1


@register
class ROIAlign(RegionPooling):
    """Takes the mean of bilinear samples in each bin."""

    sampling_ratio = param(3, 0, high=1024)  # samples along each side of a bin; 0: one for each pixel
    aligned = param(4, 0)
    version = param(5, 0, low=0, high=max(AlignVersion))

    def bins(self, span: Array, bins: int, size: int) -> Array:
        start, end = span * np.float32(self.spatial_scale) - np.float32(0.5 if self.aligned else 0)
        extent = end - start if self.aligned else np.maximum(end - start, np.float32(1))
        step, edges = extent / np.float32(bins), start + bin_edges(extent, bins)
        if self.version == AlignVersion.ORIGINAL:
            edges = np.clip(edges, 0, size)
            lengths = np.diff(edges)
            counts = np.where(lengths > 0, self.sampling_ratio if self.sampling_ratio > 0 else np.ceil(lengths), 0)
        else:
            counts = np.full(bins, self.sampling_ratio if self.sampling_ratio > 0 else np.ceil(max(step, 0)))
        if not counts.sum() <= MAX_SAMPLES:
            raise LimitError(f"the region needs more than {MAX_SAMPLES} samples along one side")
        owner, number = np.nonzero(covered(np.zeros(bins), counts, int(counts.max())))
        positions = edges[owner] + (number + 0.5) * step / counts[owner]
        shares = 1 / counts[owner]
        if self.version == AlignVersion.DETECTRON2:
            shares *= (positions >= -1) & (positions <= size)
        matrix = np.zeros((bins, size), np.float32)
        for indexes, weights in linear_taps(positions):
            np.add.at(matrix, (owner, clamped(indexes, size)), weights * shares)
        return matrix

    def pool(self, x: Array, rows: Array, columns: Array) -> Array:
        return rows @ x @ columns.T


@register
class PSROIPooling(RegionPooling):
    """Takes each bin's mean, from channels that belong to that bin alone."""

    pooled_width = param(0, 7, low=1)
    pooled_height = param(1, 7, low=1)
    spatial_scale = param(2, 0.0625)
    output_dim = param(3, 0, low=1)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        ((channels, height, width),) = super().output_shapes(shapes)
        if channels != self.output_dim * height * width:
            raise ShapeError(f"expected {self.output_dim * height * width} channels, but got {channels}")
        return [(self.output_dim, height, width)]

    def bins(self, span: Array, bins: int, size: int) -> Array:
        start, end = round_half_away(span + np.array([0, 1], np.float32)) * np.float32(self.spatial_scale)
        edges = start + bin_edges(np.maximum(end - start, np.float32(0.1)), bins)
        pixels = covered(np.floor(edges[:-1]), np.ceil(edges[1:]), size)
        return (pixels / np.maximum(pixels.sum(axis=1, keepdims=True), 1)).astype(np.float32)

    def pool(self, x: Array, rows: Array, columns: Array) -> Array:
        by_bin = x.reshape(self.output_dim, len(rows), len(columns), *x.shape[1:])
        return np.einsum("cijyx,iy,jx->cij", by_bin, rows, columns)


class Pool(IntEnum):
    MAX = 0
    AVERAGE = 1


@register
class SPP(Operator):
    """Pools into 1x1, 2x2, 4x4... bins, padding with zeros. The levels follow each other in one vector."""

    pooling_type = param(0, 0, low=0, high=max(Pool))
    pyramid_height = param(1, 1, low=1, high=15)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if len(shapes[0]) != 3:
            raise ShapeError("expected an image (c, h, w)")
        return [(shapes[0][0] * (4**self.pyramid_height - 1) // 3,)]

    def padding(self, size: Shape, bins: int) -> Pads:
        return halved([-side % bins for side in size], odd_one_first=True)

    def level(self, x: Array, bins: int) -> Array:
        padded = np.pad(x, [(0, 0), *self.padding(x.shape[1:], bins)])
        windows = padded.reshape(len(x), bins, padded.shape[1] // bins, bins, -1)
        return windows.max(axis=(2, 4)) if self.pooling_type == Pool.MAX else windows.mean(axis=(2, 4))

    def compute(self, x: Array) -> Array:
        return np.concatenate([self.level(x, 2**level) for level in range(self.pyramid_height)], axis=None)
