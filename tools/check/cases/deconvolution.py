"""Cases for the deconvolutions."""

from typing import Any

from ....core.tensor.spec import Shape
from .case import Case
from .convolution import CLIP, LEAKY_RELU, filter_case


def deconv(shape: Shape, outputs: int, kernel: Shape, *, group: int = 0, batch: int = 1, **params: Any) -> Case:
    return filter_case("Deconvolution", shape, outputs, kernel, group=group, batch=batch, **params)


CASES: list[Case] = [
    deconv((5, 7, 9), 3, (2, 2), stride_w=2, activation_type=1),
    deconv((8, 6, 7), 5, (4, 4), stride_w=2, pad_left=1, batch=2, **LEAKY_RELU),
    deconv((3, 7, 5), 6, (3, 3), stride_w=2, pad_left=1, output_pad_right=1, bias_term=0),
    deconv((3, 5, 6), 4, (2, 3), stride_w=3, stride_h=1, dilation_w=2, dilation_h=3, activation_type=4),
    deconv((4, 5, 6), 3, (3, 3), pad_left=2, pad_right=0, pad_top=1, pad_bottom=2, output_pad_bottom=2),
    deconv((4, 5, 6), 3, (1, 1), stride_w=2),
    deconv((4, 5, 6), 3, (3, 3), stride_w=2, pad_left=-233, output_w=12, output_h=10),
    deconv((4, 5, 6), 3, (3, 3), stride_w=2, pad_left=-234, output_w=10, output_h=10),
    deconv((4, 5, 6), 3, (3, 2), stride_w=2, dynamic_weight=1, pad_left=1),
    deconv((7, 5, 6), 7, (4, 4), group=7, stride_w=2, pad_left=1, **CLIP),
    deconv((3, 5, 6), 6, (3, 3), group=3, stride_w=2, batch=2),
    deconv((6, 5, 6), 4, (3, 3), group=2, dilation_w=2, output_pad_right=1, stride_w=2),
    deconv((6, 5, 6), 4, (2, 3), group=2, dynamic_weight=1, bias_term=0),
    deconv((5, 13), 3, (4,), stride_w=2, pad_left=1, pad_right=2, activation_type=1),
    deconv((5, 13), 3, (3,), stride_w=3, dilation_w=2, pad_left=-234, output_w=38, batch=2),
    deconv((5, 13), 3, (3,), dynamic_weight=1, output_pad_right=1, stride_w=2),
    deconv((5, 13), 5, (3,), group=5, stride_w=2),
    deconv((6, 13), 9, (3,), group=3, dynamic_weight=1),
    deconv((3, 3, 4, 5), 5, (3, 3, 3), stride_w=2, pad_left=1, output_pad_behind=1, activation_type=1),
    deconv((3, 3, 4, 5), 2, (2, 3, 2), stride_w=2, pad_left=-233, output_w=9, output_h=8, output_d=5, batch=2),
    deconv((3, 3, 4, 5), 3, (2, 2, 2), group=3, stride_w=2),
    deconv((4, 3, 4, 5), 6, (1, 2, 3), group=2, dilation_w=2, pad_front=0, pad_left=1),
]
