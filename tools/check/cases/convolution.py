"""Cases for the convolutions."""

from math import prod
from typing import Any

from ....core.tensor.spec import Shape
from .case import Case, Input, ParamValue

LEAKY_RELU: dict[str, Any] = {"activation_type": 2, "activation_params": [0.1]}
CLIP: dict[str, Any] = {"activation_type": 3, "activation_params": [-0.25, 1.5]}
HARD_SWISH: dict[str, Any] = {"activation_type": 6, "activation_params": [0.2, 0.5]}


def filter_case(
    family: str,
    shape: Shape,
    outputs: int,
    kernel: Shape,
    *,
    group: int = 0,
    batch: int = 1,
    **params: Any,
) -> Case:
    """Describe a convolution or deconvolution. The kernel gives the rank, and a group count makes it DepthWise."""
    name = family + "DepthWise" * bool(group) + {1: "1D", 2: "", 3: "3D"}[len(kernel)]
    channels, groups = shape[0] if len(shape) > len(kernel) else 1, group or 1
    declared: dict[str, ParamValue] = dict(zip(("kernel_w", "kernel_h", "kernel_d"), kernel[::-1], strict=False))
    declared |= {"num_output": outputs, "weight_data_size": outputs * channels // groups * prod(kernel), "bias_term": 1}
    declared |= ({"group": group} if group else {}) | params
    inputs = [shape]
    if declared.get("dynamic_weight"):
        leading = (outputs, channels // groups) if family == "Convolution" else (channels, outputs // groups)
        inputs += [(*leading, *kernel), (outputs,)][: 1 + bool(declared["bias_term"])]
    return Case(name, inputs, declared, batch=batch, discontinuous="int8_scale_term" in declared)


def conv(shape: Shape, outputs: int, kernel: Shape, *, group: int = 0, batch: int = 1, **params: Any) -> Case:
    return filter_case("Convolution", shape, outputs, kernel, group=group, batch=batch, **params)


def deformable(fields: list[Shape | Input], **params: ParamValue) -> Case:
    sizes = {"num_output": 5, "kernel_w": 3, "kernel_h": 2, "weight_data_size": 5 * 3 * 6}
    return Case("DeformableConv2D", [(3, 7, 9), *fields], sizes | params)


CASES: list[Case] = [
    conv((3, 13, 11), 5, (3, 3), pad_left=1, stride_w=2, activation_type=1),
    conv((7, 9, 11), 13, (1, 1), bias_term=0),
    conv((8, 9, 7), 12, (1, 1), stride_w=2, batch=3, **CLIP),
    conv((5, 6, 7), 3, (1, 1), pad_left=1, pad_value=0.5),
    conv((32, 17, 19), 36, (3, 3), pad_left=1, **LEAKY_RELU),
    conv((33, 18, 23), 35, (3, 3), batch=2),
    conv((4, 15, 14), 6, (2, 5), dilation_h=3, dilation_w=2, stride_h=2, stride_w=1, activation_type=4),
    conv((5, 9, 8), 7, (3, 3), pad_left=2, pad_right=0, pad_top=1, pad_bottom=3, pad_value=-0.7, activation_type=5),
    conv((3, 10, 13), 4, (4, 4), pad_left=-233, stride_w=2, **HARD_SWISH),
    conv((3, 10, 13), 4, (2, 4), pad_left=-234, stride_w=3, stride_h=1),
    conv((3, 23, 21), 9, (7, 7), pad_left=3, stride_w=2),
    conv((3, 16, 24), 10, (8, 8), stride_w=8),
    conv((19, 1, 1), 7, (1, 1), activation_type=1),
    conv((200, 3, 3), 4, (3, 3)),  # k is split into unequal parts
    conv((9, 11), 3, (3, 3)),
    Case("Convolution", [(11,)], {"num_output": 5, "kernel_w": 1, "weight_data_size": 55, "bias_term": 1}),
    conv((5, 9, 7), 6, (3, 2), dynamic_weight=1, pad_left=1, activation_type=1),
    conv((5, 9, 7), 6, (3, 3), dynamic_weight=1, bias_term=0, pad_left=-233, stride_w=2),
    conv((5, 9, 7), 6, (3, 3), int8_scale_term=1, pad_left=1, activation_type=1),
    conv((16, 9, 7), 9, (1, 1), int8_scale_term=2, bias_term=0, batch=2),
    conv((5, 9, 7), 6, (3, 3), int8_scale_term=102, stride_w=2, activation_type=1),
    conv((7, 11, 13), 7, (3, 3), group=7, pad_left=1, **CLIP),
    conv((12, 11, 13), 12, (3, 3), group=12, pad_left=1, stride_w=2, batch=2),
    conv((9, 12, 10), 9, (5, 5), group=9, pad_left=-233, stride_w=2, bias_term=0),
    conv((6, 14, 13), 6, (3, 2), group=6, dilation_w=3, dilation_h=2, pad_left=2, pad_value=1.5),
    conv((5, 8, 9), 15, (3, 3), group=5, pad_left=1),
    conv((6, 8, 9), 9, (3, 3), group=3, pad_left=-234, stride_w=2, activation_type=1),
    conv((16, 5, 7), 8, (1, 1), group=2),
    conv((6, 5, 7), 3, (2, 2), group=3),
    conv((3, 5, 7), 4, (2, 2), group=1),
    conv((6, 8, 9), 6, (3, 3), group=6, dynamic_weight=1, pad_left=1),
    conv((6, 8, 9), 4, (2, 3), group=2, dynamic_weight=1, bias_term=0),
    conv((7, 8, 9), 7, (3, 3), group=7, int8_scale_term=1, pad_left=1, activation_type=1),
    conv((7, 8, 9), 7, (3, 3), group=7, int8_scale_term=102, stride_w=2),
    conv((6, 8, 9), 4, (3, 3), group=2, int8_scale_term=101),
    conv((6, 8, 9), 4, (3, 3), group=2, int8_scale_term=2),
    conv((5, 23), 7, (3,), pad_left=2, pad_right=1, pad_value=0.25, dilation_w=2, activation_type=1),
    conv((4, 23), 9, (4,), pad_left=-234, stride_w=3, batch=2),
    conv((31,), 3, (5,), stride_w=2, bias_term=0),
    conv((5, 17), 6, (3,), dynamic_weight=1, pad_left=-233),
    conv((7, 19), 7, (5,), group=7, pad_left=2, **LEAKY_RELU),
    conv((6, 19), 4, (3,), group=2, stride_w=2, pad_left=-233),
    conv((6, 19), 6, (3,), group=6, dynamic_weight=1),
    conv((3, 5, 7, 9), 5, (3, 3, 3), pad_left=1, activation_type=1),
    conv((4, 7, 6, 9), 3, (2, 1, 3), stride_d=2, dilation_w=2, dilation_d=1, pad_front=1, pad_behind=2, batch=2),
    conv((2, 5, 6, 7), 3, (2, 2, 2), pad_left=-233, stride_w=2),
    conv((2, 5, 6, 7), 3, (2, 2, 2), pad_left=-234),
    conv((5, 5, 6, 7), 5, (3, 3, 3), group=5, pad_left=1, stride_w=2, pad_value=0.5),
    conv((4, 5, 6, 7), 6, (2, 3, 2), group=2, pad_left=-233),
    deformable([Input((12, 6, 7), -3, 3)], bias_term=1, activation_type=1),
    deformable([Input((12, 4, 4), -3, 3), (6, 4, 4)], pad_left=1, stride_w=2, dilation_w=2, dilation_h=1),
]
