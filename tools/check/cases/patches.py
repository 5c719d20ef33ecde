"""Fold and Unfold."""

from ....cpu.layers.filter import SAME_LOWER, SAME_UPPER
from .case import Case

UNEVEN = {"kernel_w": 3, "kernel_h": 2, "dilation_w": 2, "dilation_h": 3, "stride_w": 1, "stride_h": 2}
PADS = {"pad_left": 1, "pad_right": 2, "pad_top": 3, "pad_bottom": 0}

CASES: list[Case] = [
    Case("Unfold", [(5, 6, 7)], {"kernel_w": 3}),
    Case("Unfold", [(3, 7, 6)], {**UNEVEN, **PADS, "pad_value": 0.5}, batch=2),
    Case("Unfold", [(2, 5, 8)], {"kernel_w": 2, "stride_w": 2, "pad_left": SAME_UPPER}),
    Case("Unfold", [(4, 5, 8)], {"kernel_w": 4, "stride_w": 3, "pad_left": SAME_LOWER, "pad_value": -1.0}),
    Case("Unfold", [(5, 4)], {"kernel_w": 1}),
    Case("Fold", [(5 * 9, 4 * 5)], {"kernel_w": 3, "output_h": 6, "output_w": 7}),
    Case("Fold", [(3 * 6, 4 * 5)], {**UNEVEN, **PADS, "output_h": 7, "output_w": 6}, batch=2),
    Case("Fold", [(8 * 4, 9)], {"kernel_w": 2, "stride_w": 3, "output_w": 9}),
]
