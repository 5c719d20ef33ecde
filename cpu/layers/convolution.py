"""Convolutions of every rank and group count, in float32 and int8."""

import copy
from collections.abc import Hashable, Sequence
from functools import partial
from math import prod

import numpy as np

from ...core.errors import ParamError
from ...core.formats.datareader import release_pages
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape, Spec
from ..kernels.correlation import Band, Finish, Geometry, Method, Schedule, correlate, direct_method
from ..kernels.dense import int8_weights
from ..kernels.epilogue import ChannelVector
from ..kernels.int8 import quantize, reciprocal
from ..kernels.threads import allowed_threads
from ..kernels.windows import Pads, extent_of, output_size, same_padding
from ..kernels.winograd import Winograd, allowed_tiles, best_tile, suits_winograd
from .filter import SAME_LOWER, SAME_UPPER, Filter, Filter2D, Filter3D, Grouped

# An int8_scale_term above this also quantizes the output.
REQUANTIZE = 100
MAX_SCHEDULES = 8
INT8 = np.dtype(np.int8)


def border(declared: Pads, size: Shape, extent: Shape, stride: Shape) -> Pads:
    values = {pad for pair in declared for pad in pair}
    if values in ({SAME_UPPER}, {SAME_LOWER}):
        return same_padding(size, extent, stride, odd_one_first=SAME_LOWER in values)
    return declared if max(values) > 0 else ((0, 0),) * len(size)


class ConvolutionND(Filter):
    """y[o, p] = activation(bias[o] + sum of weight[o, i, k] * padded x[i, p * stride + k * dilation])."""

    pad_value = param(18, 0.0)

    # Set where the weights are int8. A real value is its integer divided by its scale.
    weight_scales: Array | None = None  # (num_output,)
    input_scale: float | None = None
    output_scale: float | None = None  # set where the output is int8 too

    def padding(self, size: Shape) -> Pads:
        """Return the border that an input with these spatial axes gets."""
        return border(self.declared_pads, size, self.extent, self.stride)

    def output_shape(self, shape: Shape) -> Shape:
        size = self.input_size(shape)
        return (self.num_output, *output_size(size, self.padding(size), self.extent, self.stride))

    def flops(self, shapes: Sequence[Shape]) -> int:
        layer = self.bound_to_shapes(shapes)
        return 2 * layer.weight_data_size * prod(layer.output_shape(shapes[0])[1:])

    def forget_packing(self) -> None:
        self._packing: Packing | None = None

    def packing(self) -> "Packing":
        if self._packing is None:
            self._packing = Packing(self)
        return self._packing

    def filtered(self, image: Array, opt: Option, then: Finish | None = None) -> Array:
        """`then` goes on with each finished band of the result."""
        pad_value, packing = self.pad_value, self.packing()
        if self.input_scale is not None:
            pad_value = float(np.trunc(pad_value))  # ncnn pads after it has quantized
            if image.dtype != INT8:
                image = (quantize if opt.use_int8_inference else np.multiply)(image, self.input_scale)

        def finish(y: Array, band: Band) -> None:
            flat = y.reshape(-1)
            if packing.descale:
                packing.descale.combine(np.multiply, flat)
            if packing.bias:
                packing.bias.combine(np.add, flat)
            if self.activation:
                self.activation.formula(flat, flat)
            if then:
                then(y, band)

        y = correlate(packing.schedule(image.shape, self.declared_pads, opt), image, pad_value, finish)
        return y if self.output_scale is None else quantize(y, self.output_scale).astype(INT8)


class Packing:
    """A convolution's weights as numpy wants them. They are made when it first runs, and only in the forms it uses."""

    def __init__(self, layer: ConvolutionND) -> None:
        self._weight = layer.weight
        self._geometry = Geometry(
            layer.num_output, layer.num_input, layer.groups, layer.kernel, layer.stride, layer.dilation
        )
        self._methods: dict[int, Method] = {}
        self._schedules: dict[Hashable, Schedule] = {}
        self.bias = None if layer.bias is None else ChannelVector(layer.bias)
        self.descale = None
        if layer.weight_scales is not None:
            self.descale = ChannelVector(reciprocal(layer.weight_scales * layer.input_scale))
        # Winograd rounds, and the sums of an int8 layer must be exact.
        self._suits_winograd = suits_winograd(self._geometry) and not self.descale

    def schedule(self, shape: Shape, declared_pads: Pads, opt: Option) -> Schedule:
        tiles = allowed_tiles(opt) if self._suits_winograd else ()
        key = shape, declared_pads, tiles, allowed_threads()
        schedule = self._schedules.get(key)
        if schedule is None:
            geometry, batch, size = self._geometry, shape[0], shape[1:-1]
            extent = extent_of(geometry.kernel, geometry.dilation)
            pads = border(declared_pads, size, extent, geometry.stride)
            result = output_size(size, pads, extent, geometry.stride)
            schedule = Schedule.of(self._method(best_tile(geometry, batch, result, tiles)), batch, size, pads, result)
            if len(self._schedules) >= MAX_SCHEDULES:
                self._schedules.clear()
            self._schedules[key] = schedule
        return schedule

    def _method(self, tile: int) -> Method:
        if tile not in self._methods:
            make = partial(Winograd, tile=tile) if tile > 1 else direct_method(self._geometry)
            self._methods[tile] = make(self._geometry, self._weight)
            release_pages(self._weight)
        return self._methods[tile]


class DynamicConvolution(ConvolutionND):
    dynamic_weight = param(19, 0)


class QuantizableConvolution(DynamicConvolution, Filter2D):
    int8_scale_term = param(8, 0, low=0)

    def check(self) -> None:
        super().check()
        if self.dynamic_weight:
            self.int8_scale_term = 0  # there are no scales to read
        self.takes_any_type = self.support_int8_storage = bool(self.int8_scale_term)

    @property
    def rounds_input(self) -> bool:
        return bool(self.int8_scale_term)

    def weight_scale_count(self) -> int:
        return self.num_output

    def read_weight(self, mb: ModelBin, shape: Shape) -> Array:
        return mb.weights(shape, int8=True) if self.int8_scale_term else super().read_weight(mb, shape)

    def load_weights(self, mb: ModelBin) -> None:
        super().load_weights(mb)
        if self.int8_scale_term:
            count = self.weight_scale_count()
            self.weight_scales = mb.scales(count).repeat(self.num_output // count)
            self.weight = int8_weights(self.weight, self.weight_scales)
            self.input_scale = float(mb.scales(1)[0])
        if self.int8_scale_term > REQUANTIZE:
            self.output_scale = float(mb.scales(1)[0])

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        outputs = super().infer(specs)
        if outputs and self.int8_scale_term > REQUANTIZE:
            return [outputs[0]._replace(dtype=INT8)]
        return outputs


@register
class Convolution(QuantizableConvolution):
    def acts_as_inner_product(self, shape: Shape) -> bool:
        """Old models feed a vector of channels to a 1x1 convolution, and get a vector back."""
        return not self.dynamic_weight and self.kernel == (1, 1) and shape == (self.num_input,)

    def output_shape(self, shape: Shape) -> Shape:
        return (self.num_output,) if self.acts_as_inner_product(shape) else super().output_shape(shape)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        if not self.acts_as_inner_product(values[0].shape[1:]):
            return super().run(values, opt)
        self.packing()  # for the copy to share
        unpadded = copy.copy(self)
        unpadded.declared_pads = ((0, 0), (0, 0))
        return [unpadded.filtered(values[0][:, np.newaxis, np.newaxis], opt)[:, 0, 0]]


@register
class ConvolutionDepthWise(QuantizableConvolution, Grouped):
    def check(self) -> None:
        super().check()
        if self.int8_scale_term not in (0, 1, 2, 101, 102):
            raise ParamError(f"int8_scale_term (id 8) is {self.int8_scale_term}, but must be 0, 1, 2, 101 or 102")

    def weight_scale_count(self) -> int:
        return self.groups if self.int8_scale_term % REQUANTIZE == 1 else 1


@register
class Convolution1D(DynamicConvolution):
    pass


@register
class ConvolutionDepthWise1D(DynamicConvolution, Grouped):
    pass


@register
class Convolution3D(ConvolutionND, Filter3D):
    pass


@register
class ConvolutionDepthWise3D(ConvolutionND, Filter3D, Grouped):
    pass
