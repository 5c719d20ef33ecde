"""Convolutions of every rank and group count, in float32 and int8."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..core.errors import ParamError, ShapeError
from ..core.modelbin import ModelBin
from ..core.option import Option
from ..core.params import param
from ..core.registry import register
from ..core.spec import Array, Shape, Spec
from .correlation import correlate
from .dense import int8_weights
from .filter import SAME_LOWER, SAME_UPPER, Filter, Filter2D, Filter3D, Grouped
from .int8 import quantize, reciprocal
from .windows import Pads, output_size, padded, same_padding

# An int8_scale_term above this also quantizes the output.
REQUANTIZE = 100
INT8 = np.dtype(np.int8)


class ConvolutionND(Filter):
    """y[o, p] = activation(bias[o] + sum of weight[o, i, k] * padded x[i, p * stride + k * dilation])."""

    pad_value = param(18, 0.0)

    # Set where the weights are int8. A real value is its integer divided by its scale.
    weight_scales: Array | None = None  # (num_output,)
    input_scale: float | None = None
    output_scale: float | None = None  # set where the output is int8 too

    def padding(self, size: Shape) -> Pads:
        """Return the border that an input with these spatial axes gets."""
        declared = {pad for pair in self.declared_pads for pad in pair}
        if declared in ({SAME_UPPER}, {SAME_LOWER}):
            return same_padding(size, self.extent, self.stride, odd_one_first=SAME_LOWER in declared)
        return self.declared_pads if max(declared) > 0 else ((0, 0),) * self.rank

    def output_shape(self, shape: Shape) -> Shape:
        size = self.input_size(shape)
        return (self.num_output, *output_size(size, self.padding(size), self.extent, self.stride))

    def flops(self, shapes: Sequence[Shape]) -> int:
        layer = self.bound_to_shapes(shapes)
        return 2 * layer.weight_data_size * prod(layer.output_shape(shapes[0])[1:])

    def filtered(self, image: Array, opt: Option) -> Array:
        pad_value = self.pad_value
        if self.input_scale is not None:
            pad_value = float(int(pad_value))  # ncnn pads after it has quantized
            if image.dtype != INT8:
                image = (quantize if opt.use_int8_inference else np.multiply)(image, self.input_scale)
        image = padded(image, self.padding(image.shape[1:-1]), pad_value)
        y = correlate(image, self.weight, self.groups, self.stride, self.dilation)
        if self.weight_scales is not None:
            y *= reciprocal(self.weight_scales * self.input_scale)
        if self.bias is not None:
            y += self.bias
        self.activation.apply(y)
        return y if self.output_scale is None else quantize(y, self.output_scale).astype(INT8)


class DynamicConvolution(ConvolutionND):
    dynamic_weight = param(19, 0)


class QuantizableConvolution(DynamicConvolution, Filter2D):
    int8_scale_term = param(8, 0, low=0)

    def check(self) -> None:
        super().check()
        if self.dynamic_weight:
            self.int8_scale_term = 0  # there are no scales to read
        self.support_int8_storage = bool(self.int8_scale_term)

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
        if specs[0].dtype == INT8 and not self.int8_scale_term:
            raise ShapeError("the input is int8, but the layer is not quantized")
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
        unpadded = self.bound(self.weight, self.bias)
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
