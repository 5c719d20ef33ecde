"""The built-in layer types, by name and by ncnn's index."""

import operator
from collections.abc import Callable
from typing import TypeVar

from .arguments import also_named, checked, require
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

# ncnn's `one_blob_only` and `support_inplace`, which tell a program how to call a layer. Parameters may change them.
_SEVERAL_BLOBS = """
    BinaryOp Concat CopyTo DeformableConv2D DetectionOutput Einsum Eltwise Gemm GridSample GRU LSTM MatMul MemoryData
    MultiHeadAttention Noop PriorBox Proposal PSROIPooling RNN ROIAlign ROIPooling RotaryEmbed SDPA Slice Split
    YoloDetectionOutput Yolov3DetectionOutput rife.Warp
"""
_IN_PLACE = """
    AbsVal BatchNorm Bias BNLL CELU Clip CumulativeSum Dropout ELU Erf Exp GELU GroupNorm HardSigmoid HardSwish Input
    InstanceNorm LayerNorm Log LRN Mish Noop Normalize Power PReLU ReLU RMSNorm Scale SELU Shrink Sigmoid Softmax
    Softplus Swish TanH Threshold UnaryOp YoloDetectionOutput
"""
SEVERAL_BLOBS, IN_PLACE = frozenset(_SEVERAL_BLOBS.split()), frozenset(_IN_PLACE.split())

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


def type_key(type: str | bytes | int) -> str | int:
    """Return the name of a type that is built in or has a name, and else its index."""
    if isinstance(type, bytes):
        return type.decode(errors="replace")
    if isinstance(type, str):
        return type
    return TYPE_NAMES[type] if 0 <= operator.index(type) < len(TYPE_NAMES) else int(type)


@checked
def layer_to_index(type: str | bytes) -> int:
    """Return ncnn's index of a layer type, or -1 if it has none."""
    return TYPE_INDEXES.get(type.decode(errors="replace") if isinstance(type, bytes) else type, -1)


@also_named(index="type")
def create_layer(type: str | bytes | int) -> Layer:
    """Return a new built-in layer, by name or index, to be used outside a Net."""
    require("type", type, str | bytes | int)
    name = str(type_key(type))
    if name not in LAYERS:
        raise UsageError(f"there is no built-in layer type {type!r}")
    layer = LAYERS[name]()
    layer.type, layer.typeindex = name, TYPE_INDEXES.get(name, -1)
    layer.one_blob_only, layer.support_inplace = name not in SEVERAL_BLOBS, name in IN_PLACE
    return layer
