"""Cases for the poolings."""

from ....core.tensor.spec import Shape
from .case import Case

# The same parameters are tried with both the maximum and the average.
LAYOUTS: list[tuple[str, Shape, int, dict[str, int]]] = [
    ("Pooling", (5, 12, 14), 1, {"kernel_w": 3, "stride_w": 2}),
    ("Pooling", (8, 9, 11), 2, {"kernel_w": 2, "stride_w": 2, "pad_mode": 1}),
    ("Pooling", (3, 10, 11), 1, {"kernel_w": 3, "stride_w": 2, "pad_left": 1}),
    ("Pooling", (3, 10, 11), 1, {"kernel_w": 3, "stride_w": 2, "pad_left": 1, "avgpool_count_include_pad": 1}),
    (
        "Pooling",
        (6, 9, 8),
        1,
        {"kernel_w": 5, "kernel_h": 2, "pad_left": 2, "pad_right": 1, "pad_top": 0, "pad_mode": 1},
    ),
    ("Pooling", (3, 10, 13), 1, {"kernel_w": 4, "stride_w": 3, "stride_h": 2, "pad_mode": 2}),
    ("Pooling", (3, 10, 13), 1, {"kernel_w": 2, "pad_mode": 3}),
    ("Pooling", (3, 10, 13), 1, {"kernel_w": 4, "pad_mode": 2, "pad_left": 1}),
    ("Pooling", (9, 11), 1, {"kernel_w": 3, "stride_w": 2}),
    ("Pooling", (6, 7, 7), 1, {"kernel_w": 7}),
    ("Pooling", (13, 7, 9), 2, {"global_pooling": 1}),
    ("Pooling", (3, 71, 93), 1, {"global_pooling": 1}),
    ("Pooling", (5, 11, 13), 1, {"adaptive_pooling": 1, "out_w": 5, "out_h": 3}),
    ("Pooling", (5, 4, 3), 2, {"adaptive_pooling": 1, "out_w": 7, "out_h": -233}),
    ("Pooling", (5, 9, 7), 1, {"adaptive_pooling": 1, "out_w": 1}),
    ("Pooling1D", (5, 18), 1, {"kernel_w": 3, "stride_w": 2, "pad_left": 1, "pad_right": 2}),
    ("Pooling1D", (6, 17), 2, {"kernel_w": 4, "stride_w": 2, "pad_mode": 3}),
    ("Pooling1D", (17,), 1, {"kernel_w": 2, "pad_mode": 1}),
    ("Pooling1D", (7, 19), 1, {"global_pooling": 1}),
    ("Pooling1D", (7, 19), 1, {"adaptive_pooling": 1, "out_w": 4}),
    ("Pooling3D", (3, 6, 7, 8), 1, {"kernel_w": 3, "stride_w": 2, "pad_left": 1}),
    ("Pooling3D", (5, 5, 6, 7), 2, {"kernel_w": 2, "kernel_d": 3, "stride_h": 2, "pad_front": 1, "pad_mode": 1}),
    ("Pooling3D", (2, 5, 6, 7), 1, {"kernel_w": 2, "stride_w": 2, "pad_mode": 2}),
    ("Pooling3D", (2, 5, 6, 7), 1, {"kernel_w": 2, "pad_mode": 3}),
    ("Pooling3D", (5, 3, 4, 7), 1, {"global_pooling": 1}),
    ("Pooling3D", (3, 5, 6, 7), 1, {"adaptive_pooling": 1, "out_w": 3, "out_h": 4, "out_d": 2}),
]

CASES: list[Case] = [
    Case(type, [shape], params | {"pooling_type": pooling_type}, batch=batch)
    for type, shape, batch, params in LAYOUTS
    for pooling_type in (0, 1)
]
