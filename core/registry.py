"""The built-in layer types, by name and by ncnn's index."""

from collections.abc import Callable
from typing import TypeVar

from .errors import UsageError
from .layer import Layer

LayerClass = TypeVar("LayerClass", bound=type[Layer])

# A binary param file names a layer's type by its position here.
_ORDER = """
    AbsVal ArgMax BatchNorm Bias BNLL Concat Convolution Crop Deconvolution Dropout Eltwise ELU Embed Exp
    Flatten InnerProduct Input Log LRN MemoryData MVN Pooling Power PReLU Proposal Reduction ReLU Reshape
    ROIPooling Scale Sigmoid Slice Softmax Split SPP TanH Threshold Tile RNN LSTM BinaryOp UnaryOp
    ConvolutionDepthWise Padding Squeeze ExpandDims Normalize Permute PriorBox DetectionOutput Interp
    DeconvolutionDepthWise ShuffleChannel InstanceNorm Clip Reorg YoloDetectionOutput Quantize Dequantize
    Yolov3DetectionOutput PSROIPooling ROIAlign Packing Requantize Cast HardSigmoid SELU HardSwish Noop
    PixelShuffle DeepCopy Mish StatisticsPooling Swish Gemm GroupNorm LayerNorm Softplus GRU MultiHeadAttention
    GELU Convolution1D Pooling1D ConvolutionDepthWise1D Convolution3D ConvolutionDepthWise3D Pooling3D MatMul
    Deconvolution1D DeconvolutionDepthWise1D Deconvolution3D DeconvolutionDepthWise3D Einsum DeformableConv2D
    GLU Fold Unfold GridSample CumulativeSum CopyTo Erf Diag CELU Shrink RMSNorm Spectrogram InverseSpectrogram
    Flip SDPA RotaryEmbed
"""
TYPE_NAMES: tuple[str, ...] = tuple(_ORDER.split())
TYPE_INDEXES = {name: index for index, name in enumerate(TYPE_NAMES)}
# Set in the type index of a layer that is not one of ncnn's.
CUSTOM_BIT = 1 << 8

LAYERS: dict[str, type[Layer]] = {}


def register_as(name: str) -> Callable[[LayerClass], LayerClass]:
    """Return a class decorator that makes a layer the built-in one of this type."""

    def decorate(layer_class: LayerClass) -> LayerClass:
        LAYERS[name] = layer_class
        return layer_class

    return decorate


def register(layer_class: LayerClass) -> LayerClass:
    """Make a class the built-in layer of the type that it is named after."""
    return register_as(layer_class.__name__)(layer_class)


def layer_to_index(type: str) -> int:
    """Return ncnn's index of a layer type, or -1 if it has none."""
    return TYPE_INDEXES.get(type, -1)


def create_layer(type: str | int) -> Layer:
    """Return a new built-in layer, by name or index, to be used outside a Net."""
    name = TYPE_NAMES[type] if isinstance(type, int) and 0 <= type < len(TYPE_NAMES) else type
    if name not in LAYERS:
        raise UsageError(f"there is no built-in layer type {type!r}")
    layer = LAYERS[str(name)]()
    layer.type = str(name)
    layer.typeindex = layer_to_index(layer.type)
    return layer
