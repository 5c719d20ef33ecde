"""The arithmetic of a convolution: four ways to slide weights over a channels-last image, a band at a time.

A band is a run of output rows. Its input is padded, multiplied and finished while it is still in the cache.
"""

from collections.abc import Callable
from math import prod
from typing import ClassVar, NamedTuple

import numpy as np

from ...core.tensor.spec import Array, Shape
from .dense import for_blas
from .panels import Panels
from .threads import FLOPS_A_PASS, band_count, even_slices, in_parallel, threads_for
from .windows import Pads, extent_of, output_size, padded, row_windows, windows
from .workspace import WORKSPACE, aligned_empty

# Which samples and which rows of the output.
Band = tuple[slice, slice]
# Works in place on one band of a result.
Finish = Callable[[Array, Band], None]

# A band outgrows the cache if that is what it takes to give a matrix product this many rows.
LEAST_PRODUCT_ROWS = 192
# Up to this many channels, runs along the width are longer than runs along the channels.
FEW_CHANNELS = 4
# Below this many channels, a depthwise sum across the channels is too short a loop.
SHORT_RUN = 96


class Geometry(NamedTuple):
    """All that decides how weights are applied, apart from their values."""

    outputs: int
    inputs: int
    groups: int
    kernel: Shape
    stride: Shape
    dilation: Shape


class Method:
    """Holds weights in the order that one way of computing wants."""

    tile = 1  # bands are whole tiles of this many pixels a side
    planar: ClassVar[bool] = False  # whether the input should be stored channel by channel
    takes_any_strides = False
    least_pixels = LEAST_PRODUCT_ROWS

    def __init__(self, geometry: Geometry, weight: Array) -> None:
        self.geometry = geometry
        self.flops_a_pixel = 2 * weight.size + 2 * FLOPS_A_PASS * geometry.outputs
        self.values_a_pixel = geometry.outputs + geometry.inputs * prod(geometry.kernel)

    def apply(self, source: Array, out: Array) -> None:
        """Fill a band of the output from the padded input under it."""
        raise NotImplementedError

    def windows(self, source: Array) -> Array:
        return windows(source, self.geometry.kernel, self.geometry.stride, self.geometry.dilation)


class Patches(Method):
    """Each window becomes a row of a matrix (im2col). For a 1x1 kernel that is the image as it stands."""

    def __init__(self, geometry: Geometry, weight: Array) -> None:
        super().__init__(geometry, weight)
        by_group = weight.reshape(geometry.groups, -1, weight.shape[1], prod(geometry.kernel))
        self.panels = Panels(by_group.transpose(0, 3, 2, 1).reshape(geometry.groups, -1, by_group.shape[1]))
        self.pointwise = prod(geometry.kernel + geometry.stride) == 1
        self.takes_any_strides = prod(geometry.kernel) == geometry.groups == 1

    def rows(self, source: Array) -> Array:
        """Return (groups, pixels, taps * channels)."""
        groups = self.geometry.groups
        patches = source if self.pointwise else self.windows(source)
        if groups > 1:
            patches = np.moveaxis(patches.reshape(*patches.shape[:-1], groups, -1), -2, 0)
        rows = patches.reshape(groups, -1, self.panels.depth)
        return for_blas(rows)

    def apply(self, source: Array, out: Array) -> None:
        by_group = out.reshape(-1, self.geometry.groups, self.panels.columns).swapaxes(0, 1)
        self.panels.multiply(self.rows(source), by_group)


class PlanarPatches(Patches):
    """The same for a picture of a few channels, gathered as columns so that the copy runs along the width."""

    planar = True

    def rows(self, source: Array) -> Array:
        patches, pixel_axes = self.windows(source), source.ndim - 1
        columns = np.ascontiguousarray(patches.transpose(*range(pixel_axes, patches.ndim), *range(pixel_axes)))
        return columns.reshape(1, self.panels.depth, -1).swapaxes(1, 2)


class Depthwise(Method):
    """One kernel for each channel. With the weights repeated along a row, the inner loop covers the whole row."""

    least_pixels = 1

    def __init__(self, geometry: Geometry, weight: Array) -> None:
        super().__init__(geometry, weight)
        self.flops_a_pixel = FLOPS_A_PASS * (weight.size + 3 * geometry.outputs)
        self.values_a_pixel = geometry.outputs * (1 + prod(geometry.stride))
        self.repeated = self.packed = np.ascontiguousarray(np.moveaxis(weight[:, 0], 0, -1), np.float32)
        taps = "ijk"[: len(geometry.kernel)]
        self.equation = f"...{taps}x,{taps}x->...x"

    def apply(self, source: Array, out: Array) -> None:
        outputs, _, _, kernel, stride, dilation = self.geometry
        if len(kernel) == 1 or (stride[-1] > 1 and (outputs >= SHORT_RUN or stride[-1] > 2)):
            np.einsum(self.equation, self.windows(source), self.packed, out=out)
            return
        rows = row_windows(source, kernel, stride, dilation)
        length, repeated = rows.shape[-1], self.repeated
        if repeated.shape[-1] < length:
            repeated = self.repeated = np.tile(self.packed, length // outputs)
        lines = out.shape[:-2]
        every_column = out if stride[-1] == 1 else np.empty((*lines, length // outputs, outputs), np.float32)
        np.einsum(self.equation, rows, repeated[..., :length], out=every_column.reshape(*lines, length))
        if stride[-1] > 1:
            out[...] = every_column[..., :: stride[-1], :]


def direct_method(geometry: Geometry) -> type[Method]:
    if 1 < geometry.groups == geometry.inputs == geometry.outputs:
        return Depthwise
    if geometry.groups == 1 and geometry.inputs <= FEW_CHANNELS and prod(geometry.kernel) > 1:
        return PlanarPatches
    return Patches


class Share(NamedTuple):
    """A band of the output, with the input rows and the border that it needs."""

    band: Band
    rows: slice
    pads: Pads
    has_border: bool


def shares_of(geometry: Geometry, batch: int, size: Shape, pads: Pads, tile: int, count: int) -> list[Share]:
    """Cut the output into about `count` bands."""
    extent, step = extent_of(geometry.kernel, geometry.dilation), geometry.stride[0]
    result = output_size(size, pads, extent, geometry.stride)
    inner = [(before, after + -n % tile) for (before, after), n in zip(pads[1:], result[1:], strict=True)]
    shares = []
    for samples in even_slices(batch, count):
        for rows in even_slices(result[0], -(-count // batch), tile):
            height = -(-(rows.stop - rows.start) // tile) * tile
            top = rows.start * step - pads[0][0]
            bottom = top + (height - 1) * step + extent[0]
            first, stop = (min(max(edge, 0), size[0]) for edge in (top, bottom))
            above = min(max(-top, 0), bottom - top)
            border = (above, bottom - top - above - (stop - first))
            shares.append(Share((samples, rows), slice(first, stop), (border, *inner), any(map(any, (border, *inner)))))
    return shares


class Schedule(NamedTuple):
    """How images of one shape are convolved."""

    method: Method
    shape: Shape  # of the result
    shares: list[Share]
    threads: int

    @classmethod
    def of(cls, method: Method, batch: int, size: Shape, pads: Pads, result: Shape) -> "Schedule":
        pixels = batch * prod(result)
        threads = threads_for(pixels * method.flops_a_pixel)
        count = min(band_count(pixels * method.values_a_pixel, threads), pixels // method.least_pixels)
        shares = shares_of(method.geometry, batch, size, pads, method.tile, count // threads * threads or 1)
        return cls(method, (batch, *result, method.geometry.outputs), shares, threads)


def correlate(schedule: Schedule, image: Array, pad_value: float, finish: Finish) -> Array:
    method, out, workspace = schedule.method, aligned_empty(schedule.shape), WORKSPACE.get()

    def compute(share: Share) -> None:
        source = image[share.band[0], share.rows]
        if share.has_border or not method.takes_any_strides or source.dtype != np.float32:
            source = padded(source, share.pads, pad_value, planar=method.planar, workspace=workspace)
        band = out[share.band]
        method.apply(source, band)
        finish(band, share.band)

    in_parallel(compute, schedule.shares, schedule.threads)
    return out
