"""Transposed convolutions of every rank and group count."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...core import limits
from ...core.errors import ShapeError
from ...core.formats.params import param
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.panels import Panels
from ..kernels.windows import Pads, halved, in_each_sample
from .filter import SAME_LOWER, SAME_UPPER, Filter, Filter2D, Filter3D, Grouped


class DeconvolutionND(Filter):
    """full[o, p * stride + k * dilation] += weight[o, i, k] * x[i, p]; then bias, activation and a cut border."""

    output_pad: Shape  # added to the far end of each axis
    declared_size: Shape  # the output's size, if positive and the pads ask for "same"

    def check(self) -> None:
        super().check()
        self.output_pad = self.per_axis("output_pad_behind", "output_pad_bottom", "output_pad_right")
        self.declared_size = self.per_axis("output_d", "output_h", "output_w")

    def arranged(self, weight: Array) -> Array:
        inputs, outputs, *kernel = weight.shape
        if inputs % self.groups:
            raise ShapeError(f"the weights have {inputs} inputs, which do not split into {self.groups} groups")
        by_group = weight.reshape(self.groups, -1, outputs, *kernel)
        return by_group.swapaxes(1, 2).reshape(self.groups * outputs, -1, *kernel)

    def full_size(self, size: Shape) -> Shape:
        """Return the spatial axes of the result before its border is cut."""
        axes = zip(size, self.stride, self.extent, self.output_pad, strict=True)
        return tuple((n - 1) * step + span + extra for n, step, span, extra in axes)

    def padding(self, size: Shape) -> Pads:
        """Return the border that is cut from the full result, for an input with these spatial axes."""
        declared = {pad for pair in self.declared_pads for pad in pair}
        if max(declared) > 0:
            return self.declared_pads
        if min(self.declared_size) <= 0:
            return ((0, 0),) * self.rank
        if not declared & {SAME_UPPER, SAME_LOWER}:
            raise ShapeError(f"an output size of {self.declared_size} needs pads of {SAME_UPPER} or {SAME_LOWER}")
        full = self.full_size(size)
        excess = [n - wanted for n, wanted in zip(full, self.declared_size, strict=True)]
        if any(n < 0 for n in excess):
            raise ShapeError(f"its output size is set to {self.declared_size}, but this input gives only {full}")
        return halved(excess, odd_one_first=SAME_UPPER not in declared)

    def kept(self, size: Shape) -> list[slice]:
        """Return the part of the full result that is the output."""
        borders = zip(self.full_size(size), self.padding(size), strict=True)
        return [slice(before, n - after) for n, (before, after) in borders]

    def output_shape(self, shape: Shape) -> Shape:
        size = self.input_size(shape)
        result = tuple(part.stop - part.start for part in self.kept(size))
        if any(n < 1 for n in result):
            raise ShapeError(f"the input is too small: the pads {self.declared_pads} leave nothing of the result")
        uncut = self.num_output * prod(self.full_size(size))
        limits.require_within(uncut, limits.BLOB_ELEMENTS, "values before the border is cut")
        return (self.num_output, *result)

    def flops(self, shapes: Sequence[Shape]) -> int:
        layer = self.bound_to_shapes(shapes)
        return 2 * layer.weight_data_size * prod(layer.input_size(shapes[0]))

    def forget_packing(self) -> None:
        self._panels: dict[Shape, Panels] = {}

    def share_of(self, tap: Shape, pixels: Array) -> Array:
        """Return what one tap makes of (pixels, groups, inputs), as (pixels, groups, outputs)."""
        matrices = np.moveaxis(self.weight, (0, 1), (-2, -1))[tap].reshape(self.groups, -1, pixels.shape[-1])
        if pixels.shape[-1] == 1:
            return pixels * np.ascontiguousarray(matrices[..., 0])
        if tap not in self._panels:
            self._panels[tap] = Panels(matrices.swapaxes(1, 2))
        return self._panels[tap].multiply(pixels.swapaxes(0, 1)).swapaxes(0, 1)

    def filtered(self, image: Array, opt: Option) -> Array:
        size = image.shape[1:-1]
        full = np.zeros((len(image), *self.full_size(size), self.num_output), np.float32)
        pixels = np.ascontiguousarray(image, np.float32).reshape(-1, self.groups, self.weight.shape[1])
        for tap in np.ndindex(self.kernel):
            axes = zip(tap, self.dilation, size, self.stride, strict=True)
            reached = full[
                in_each_sample(slice(k * gap, k * gap + (n - 1) * step + 1, step) for k, gap, n, step in axes)
            ]
            reached += self.share_of(tap, pixels).reshape(reached.shape)
        y = np.ascontiguousarray(full[in_each_sample(self.kept(size))])
        self.activate(y)
        return y


@register
class Deconvolution1D(DeconvolutionND):
    output_pad_right = param(18, 0, low=0)
    output_w = param(20, 0)
    dynamic_weight = param(28, 0)


@register
class Deconvolution(DeconvolutionND, Filter2D):
    output_pad_right = param(18, 0, low=0)
    output_pad_bottom = param(19, 0, like="output_pad_right", low=0)
    output_w = param(20, 0)
    output_h = param(21, 0, like="output_w")
    dynamic_weight = param(28, 0)


@register
class Deconvolution3D(DeconvolutionND, Filter3D):
    output_pad_right = param(18, 0, low=0)
    output_pad_bottom = param(19, 0, like="output_pad_right", low=0)
    output_pad_behind = param(20, 0, like="output_pad_right", low=0)
    output_w = param(25, 0)
    output_h = param(26, 0, like="output_w")
    output_d = param(27, 0, like="output_w")


@register
class DeconvolutionDepthWise1D(Deconvolution1D, Grouped):
    pass


@register
class DeconvolutionDepthWise(Deconvolution, Grouped):
    pass


@register
class DeconvolutionDepthWise3D(Deconvolution3D, Grouped):
    pass
