"""Maximum and average pooling of every rank: windowed, global and adaptive."""

from collections.abc import Sequence
from enum import IntEnum
from math import fmod, prod
from typing import ClassVar

import numpy as np

from ...core.errors import ParamError
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.sizes import derived
from ...core.tensor.spec import Array, Shape
from ..kernels.threads import FLOPS_A_PASS, band_count, even_slices, in_parallel, threads_for
from ..kernels.windows import Pads, channels_first, channels_last, image_shape, output_size, padded_size, same_padding

LOWEST = float(np.finfo(np.float32).min)
LONGEST_FLOAT32_SUM = 4096
KEEP_SIZE = -233  # as an adaptive size: that of the input


def _full_tail(room: int, step: int) -> int:
    """Return the padding that completes the last window. The remainder is C's, which keeps the sign of `room`."""
    return step - rest if (rest := int(fmod(room, step))) else 0


class PoolingType(IntEnum):
    MAX = 0
    AVERAGE = 1


class PadMode(IntEnum):
    FULL = 0  # the declared pads, and more at the end so that the last pixels get a window
    VALID = 1  # the declared pads only
    SAME_UPPER = 2
    SAME_LOWER = 3


class PoolingND(Operator):
    """Pools one axis after another, which gives the same result as the whole window with fewer operations."""

    rank: ClassVar[int] = 1

    pooling_type = param(0, 0, low=min(PoolingType), high=max(PoolingType))
    kernel_w = param(1, 0)
    stride_w = param(2, 1)
    pad_left = param(3, 0)
    pad_right = param(14, 0, like="pad_left")
    global_pooling = param(4, 0)
    pad_mode = param(5, 0, low=min(PadMode), high=max(PadMode))
    avgpool_count_include_pad = param(6, 0)
    adaptive_pooling = param(7, 0)
    out_w = param(8, 0)

    def check(self) -> None:
        def per_axis(*names: str) -> Shape:
            return tuple(getattr(self, name) for name in names[-self.rank :])

        self.kernel = per_axis("kernel_d", "kernel_h", "kernel_w")
        self.stride = per_axis("stride_d", "stride_h", "stride_w")
        self.adaptive_size = per_axis("out_d", "out_h", "out_w")
        before, after = per_axis("pad_front", "pad_top", "pad_left"), per_axis("pad_behind", "pad_bottom", "pad_right")
        self.declared_pads = tuple(zip(before, after, strict=True))
        if self.global_pooling:
            return
        if self.adaptive_pooling:
            if any(n < 1 and n != KEEP_SIZE for n in self.adaptive_size):
                raise ParamError(f"the adaptive size is {self.adaptive_size}, but must be positive or {KEEP_SIZE}")
        elif min(self.kernel + self.stride) < 1:
            raise ParamError(f"the kernel is {self.kernel} and the stride {self.stride}; both must be positive")
        elif min(before + after) < 0 and self.pad_mode in (PadMode.FULL, PadMode.VALID):
            raise ParamError(f"the pads {self.declared_pads} are negative; pad_mode (id 5) 2 or 3 gives same padding")

    @property
    def averages(self) -> bool:
        return self.pooling_type == PoolingType.AVERAGE

    def padding(self, size: Shape) -> Pads:
        """Return the border that an input with these spatial axes gets."""
        if self.pad_mode == PadMode.VALID:
            return self.declared_pads
        if self.pad_mode != PadMode.FULL:
            return same_padding(size, self.kernel, self.stride, odd_one_first=self.pad_mode == PadMode.SAME_LOWER)
        axes = zip(padded_size(size, self.declared_pads), self.kernel, self.stride, strict=True)
        tails = [derived(_full_tail, n - span, step) for n, span, step in axes]
        return tuple((before, after + tail) for (before, after), tail in zip(self.declared_pads, tails, strict=True))

    def counted(self, size: Shape) -> Pads:
        """Return, for each axis, the range of input coordinates that counts in a window. Padding is outside [0, n)."""
        whole = tuple((-before, n + after) for n, (before, after) in zip(size, self.padding(size), strict=True))
        if self.avgpool_count_include_pad or not self.averages:
            return whole
        if self.pad_mode in (PadMode.FULL, PadMode.VALID):
            return tuple((0, n) for n in size)
        # ncnn leaves out only the declared pads, so it does count "same" padding.
        axes = zip(whole, self.declared_pads, strict=True)
        return tuple((low + max(before, 0), high - max(after, 0)) for (low, high), (before, after) in axes)

    def pooled_size(self, size: Shape) -> Shape:
        if self.global_pooling:
            return ()
        if self.adaptive_pooling:
            return tuple(
                n if wanted == KEEP_SIZE else wanted for n, wanted in zip(size, self.adaptive_size, strict=True)
            )
        return output_size(size, self.padding(size), self.kernel, self.stride)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shape = image_shape(shapes[0], self.rank)
        size = self.pooled_size(shape[1:])
        if self.adaptive_pooling and size == shape[1:] and self.rank > 1:
            return [shapes[0]]
        return [(shape[0], *size)]

    def flops(self, shapes: Sequence[Shape]) -> int:
        if self.global_pooling or self.adaptive_pooling:
            return prod(shapes[0])
        return prod(self.output_shapes(shapes)[0]) * prod(self.kernel)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        image = channels_last(values[0], self.rank)
        if self.global_pooling:
            return [self.pool_globally(image)]
        if not self.adaptive_pooling:
            return [channels_first(self.pool_windows(image))]
        pooled_size = self.pooled_size(image.shape[1:-1])
        if pooled_size == image.shape[1:-1] and self.rank > 1:
            return [values[0]]
        for axis, count in enumerate(pooled_size):
            image = self.pool_adaptively(image, axis, count)
        return [channels_first(image)]

    def pool_globally(self, image: Array) -> Array:
        # Axis by axis, float32 sums stay short and so stay accurate.
        pixels = prod(image.shape[1:-1])
        for _ in range(self.rank):
            if not self.averages:
                image = image.max(axis=1)
            else:
                image = image.sum(axis=1, dtype=np.float64 if image.shape[1] > LONGEST_FLOAT32_SUM else np.float32)
        return (image / pixels).astype(np.float32, copy=False) if self.averages else image

    def pool_windows(self, image: Array) -> Array:
        size = image.shape[1:-1]
        counts, pads, counted = self.pooled_size(size), self.padding(size), self.counted(size)
        result = np.empty_like(image, shape=(len(image), *counts, image.shape[-1]))

        def compute(rows: slice) -> None:
            band = image
            for axis, (count, (before, _), step) in enumerate(zip(counts, pads, self.stride, strict=True)):
                starts = range(-before, count * step - before, step)[rows if axis == 0 else slice(None)]
                band = self.pool_axis(band.swapaxes(0, axis + 1), starts, self.kernel[axis], counted[axis])
                band = band.swapaxes(0, axis + 1)
            result[:, rows] = band

        threads = threads_for(2 * FLOPS_A_PASS * image.size)
        in_parallel(compute, even_slices(counts[0], band_count(image.size, threads)), threads)
        return result

    def pool_axis(self, lines: Array, starts: range, span: int, counted: tuple[int, int]) -> Array:
        """Pool along the first axis. Each tap joins the windows in which it meets the input, so nothing is padded."""
        low, high, step = max(counted[0], 0), min(counted[1], len(lines)), starts.step
        everywhere: list[tuple[int, Array]] = []
        somewhere: list[tuple[int, Array]] = []
        for offset in range(starts.start + max(low - starts[-1], 0), min(starts.start + span, high)):
            first, stop = max(-((offset - low) // step), 0), min(-((offset - high) // step), len(starts))
            taps = lines[first * step + offset :: step][: max(stop - first, 0)]
            (everywhere if len(taps) == len(starts) else somewhere).append((first, taps))
        combine = np.add if self.averages else np.maximum
        if len(everywhere) > 1:
            result = combine(everywhere.pop()[1], everywhere.pop()[1])
        else:
            result = np.full_like(lines, 0 if self.averages else LOWEST, shape=(len(starts), *lines.shape[1:]))
        for first, taps in everywhere + somewhere:
            reached = result[first : first + len(taps)]
            combine(reached, taps, out=reached)
        if self.averages:
            edges = np.array(starts)
            lengths = (np.minimum(edges + span, counted[1]) - np.maximum(edges, counted[0])).clip(0)
            result /= lengths.astype(np.float32).reshape(-1, *(1,) * (lines.ndim - 1))
        return result

    def pool_adaptively(self, image: Array, axis: int, count: int) -> Array:
        """Pool one spatial axis of n pixels, with window i from floor(i * n / count) to ceil((i + 1) * n / count)."""
        lines = image.swapaxes(0, axis + 1)
        edges = np.arange(count + 1) * len(lines)
        starts, stops = edges[:-1] // count, -(-edges[1:] // count)
        taps = starts[:, np.newaxis] + np.arange((stops - starts).max())
        spread = (..., *(np.newaxis,) * (image.ndim - 1))
        gathered, inside = lines.take(taps, axis=0, mode="clip"), (taps < stops[:, np.newaxis])[spread]
        if self.averages:
            result = gathered.mean(axis=1, where=inside, dtype=np.float64).astype(np.float32)
        else:
            result = gathered.max(axis=1, where=inside, initial=-np.inf)
        return result.swapaxes(0, axis + 1)


@register
class Pooling1D(PoolingND):
    pass


@register
class Pooling(PoolingND):
    rank = 2

    kernel_h = param(11, 0, like="kernel_w")
    stride_h = param(12, 1, like="stride_w")
    pad_top = param(13, 0, like="pad_left")
    pad_bottom = param(15, 0, like="pad_top")
    out_h = param(18, 0, like="out_w")


@register
class Pooling3D(Pooling):
    rank = 3

    kernel_d = param(21, 0, like="kernel_w")
    stride_d = param(22, 1, like="stride_w")
    pad_front = param(23, 0, like="pad_left")
    pad_behind = param(16, 0, like="pad_front")
    out_d = param(28, 0, like="out_w")
