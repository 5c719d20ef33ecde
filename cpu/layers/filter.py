"""What convolutions and deconvolutions of every rank have in common: parameters, weights and their checks."""

import copy
from collections.abc import Sequence
from math import prod
from typing import ClassVar

import numpy as np
from typing_extensions import Self

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.option import Option
from ...core.tensor.spec import Array, Shape
from ..kernels.dense import float_weights
from ..kernels.windows import Pads, channels_first, channels_last, extent_of, image_shape
from .fused_activation import Activated

# Values of the pad parameters that ask for "same" padding, with the odd pixel last or first.
SAME_UPPER = -233
SAME_LOWER = -234


class Filter(Activated):
    """A bank of kernels along one axis. `Filter2D` and `Filter3D` add the other axes.

    Tuples go outermost axis first. With `dynamic_weight`, the weights and the bias are the second and third input.
    """

    rank: ClassVar[int] = 1
    arity = (1, 3)

    num_output = param(0, 0)
    kernel_w = param(1, 0)
    dilation_w = param(2, 1, low=1)
    stride_w = param(3, 1, low=1)
    pad_left = param(4, 0)
    pad_right = param(15, 0, like="pad_left")
    bias_term = param(5, 0)
    weight_data_size = param(6, 0)

    # Only some of the types read these from the file.
    group: int = 1
    dynamic_weight: int = 0

    kernel: Shape
    stride: Shape
    dilation: Shape
    declared_pads: Pads  # as in the file, so perhaps SAME_UPPER or SAME_LOWER
    weight: Array  # (num_output, inputs / groups, *kernel)
    bias: Array | None = None

    @property
    def groups(self) -> int:
        return self.group

    @property
    def num_input(self) -> int:
        return self.weight_data_size // (self.num_output * prod(self.kernel)) * self.groups

    @property
    def extent(self) -> Shape:
        return extent_of(self.kernel, self.dilation)

    def per_axis(self, *names: str) -> Shape:
        """Gather parameters, named for depth, height and width, for the axes that this layer has."""
        return tuple(getattr(self, name) for name in names[-self.rank :])

    def check(self) -> None:
        super().check()
        self.kernel = self.per_axis("kernel_d", "kernel_h", "kernel_w")
        self.stride = self.per_axis("stride_d", "stride_h", "stride_w")
        self.dilation = self.per_axis("dilation_d", "dilation_h", "dilation_w")
        before = self.per_axis("pad_front", "pad_top", "pad_left")
        after = self.per_axis("pad_behind", "pad_bottom", "pad_right")
        self.declared_pads = tuple(zip(before, after, strict=True))
        if min(before + after) < 0 < max(before + after):
            raise ParamError(f"the pads {self.declared_pads} mix positive and negative values")
        self.one_blob_only = not self.dynamic_weight
        if self.dynamic_weight:
            return
        if min(self.num_output, *self.kernel) < 1:
            raise ParamError(
                f"num_output (id 0) is {self.num_output} and the kernel {self.kernel}; both must be positive"
            )
        if self.num_output % self.groups:
            raise ParamError(f"num_output (id 0) is {self.num_output}, which does not split into {self.groups} groups")
        if self.weight_data_size < 1 or self.weight_data_size % (self.num_output * prod(self.kernel)):
            raise ParamError(
                f"weight_data_size (id 6) is {self.weight_data_size}, "
                f"which does not fit {self.num_output} outputs and a kernel of {self.kernel}"
            )

    def load_weights(self, mb: ModelBin) -> None:
        if not self.dynamic_weight:
            self.weight = self.read_weight(mb, (self.num_output, self.num_input // self.groups, *self.kernel))
            self.bias = mb.floats(self.num_output) if self.bias_term else None
            self.forget_packing()

    def read_weight(self, mb: ModelBin, shape: Shape) -> Array:
        return float_weights(mb, shape)

    def arranged(self, weight: Array) -> Array:
        """Return a dynamic weight blob as (num_output, inputs / groups, *kernel)."""
        return weight

    def with_weights(self, weight: Array, bias: Array | None) -> Self:
        """Return a copy of this layer that has other weights as its own."""
        layer = copy.copy(self)
        layer.dynamic_weight, layer.weight_data_size = 0, weight.size
        layer.num_output, layer.kernel = len(weight), weight.shape[2:]
        layer.weight, layer.bias = weight, bias
        layer.forget_packing()
        return layer

    def forget_packing(self) -> None:
        """Drop whatever was derived from earlier weights."""

    def activate(self, y: Array) -> None:
        """Add the bias to a channels-last result and activate it, in place."""
        if self.bias is not None:
            y += self.bias
        if self.activation:
            self.activation.apply(y, out=y)

    def bound(self, weight: Array, bias: Array | None = None) -> Self:
        """Return the layer with these input blobs as its weights."""
        weight = self.arranged(weight.reshape(image_shape(weight.shape, self.rank + 1)))
        layer = self.with_weights(weight, None if bias is None else bias.ravel())
        if layer.num_output % self.groups:
            raise ShapeError(
                f"the weights have {layer.num_output} outputs, which do not split into {self.groups} groups"
            )
        if bias is not None and bias.size != layer.num_output:
            raise ShapeError(f"the bias has {bias.size} values, but the weights have {layer.num_output} outputs")
        return layer

    def bound_to_shapes(self, shapes: Sequence[Shape]) -> Self:
        """Return the layer with the kernel and the channels that inputs of these shapes give it."""
        expected = 1 + bool(self.dynamic_weight) * (1 + bool(self.bias_term))
        if len(shapes) != expected:
            raise ShapeError(f"its parameters call for {expected} inputs, but it has {len(shapes)}")
        if not self.dynamic_weight:
            return self
        return self.bound(*(np.broadcast_to(np.float32(0), shape) for shape in shapes[1:]))

    def input_size(self, shape: Shape) -> Shape:
        """Return the spatial axes of an input that has the right channels."""
        channels, *size = image_shape(shape, self.rank)
        if channels != self.num_input:
            raise ShapeError(f"its weights are for {self.num_input} input channels, but the input has {channels}")
        return tuple(size)

    def output_shape(self, shape: Shape) -> Shape:
        raise NotImplementedError

    def filtered(self, image: Array, opt: Option) -> Array:
        """Return the layer's result for a batch of channels-last images."""
        raise NotImplementedError

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [self.bound_to_shapes(shapes).output_shape(shapes[0])]

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        if self.dynamic_weight:
            return super().run(values, opt)
        return [channels_first(self.filtered(channels_last(values[0], self.rank), opt))]

    def compute(self, x: Array, *weights: Array) -> Array:
        layer = self.bound(*weights) if weights else self
        return layer.run([x[np.newaxis]], Option(use_winograd_convolution=False))[0][0]


class Filter2D(Filter):
    rank = 2

    kernel_h = param(11, 0, like="kernel_w")
    dilation_h = param(12, 1, like="dilation_w", low=1)
    stride_h = param(13, 1, like="stride_w", low=1)
    pad_top = param(14, 0, like="pad_left")
    pad_bottom = param(16, 0, like="pad_top")


class Filter3D(Filter2D):
    rank = 3

    kernel_d = param(21, 0, like="kernel_w")
    dilation_d = param(22, 1, like="dilation_w", low=1)
    stride_d = param(23, 1, like="stride_w", low=1)
    pad_front = param(24, 0, like="pad_left")
    pad_behind = param(17, 0, like="pad_front")


class Grouped(Filter):
    group = param(7, 1, low=1)
