"""Borders of every kind on every rank."""

from ....cpu.layers.padding import Border
from .case import Case, Input
from .shapes import RANKS

MARGINS = {"top": 1, "bottom": 2, "left": 3, "right": 2}

CASES: list[Case] = [
    *(
        Case("Padding", [shape], {**MARGINS, "front": 1, "behind": 1, "mode": mode, "value": 0.7})
        for mode in Border
        for shape in RANKS
    ),
    *(Case("Padding", [(8, 6, 7)], {**MARGINS, "mode": mode}, batch=2) for mode in Border),
    Case("Padding", [(8, 3, 5)], {"front": 4, "behind": 3}),
    Case("Padding", [(5, 6, 7)], {"bottom": 1, "right": 9, "mode": Border.REPLICATE}),
    Case("Padding", [(5, 6, 7)], {**MARGINS, "per_channel_pad_data_size": 5}, batch=2),
    Case("Padding", [(5, 6, 7)], {"left": 1, "front": 2, "per_channel_pad_data_size": 7}),
    Case("Padding", [(5, 2, 3, 7)], {"top": 1, "behind": 2, "per_channel_pad_data_size": 5}),
    Case("Padding", [(5, 6, 7)]),
    Case("Padding", [Input((5, 6, 7), -127, 127, "int8")], {**MARGINS, "value": -3.7}),
]
