"""Softmax, sums and rankings."""

from itertools import combinations

from ....cpu.layers.reduction import Reduce
from .case import Case, Input

SHAPES = [(37,), (7, 13), (6, 5, 9), (5, 3, 4, 7)]
EVERY_AXIS = [(shape, axis) for shape in SHAPES for axis in range(len(shape))]
EVERY_AXIS_SET = [
    (shape, axes)
    for shape in SHAPES[1:]
    for count in range(1, len(shape) + 1)
    for axes in combinations(range(len(shape)), count)
]
NOT_IN_WHEEL = "ncnn's wheel is built without this layer"


def reduction(operation: Reduce, x: Input, axes: tuple[int, ...], batch: int = 1, **params: float) -> Case:
    return Case("Reduction", [x], dict(operation=operation, reduce_all=0, axes=axes, fixbug0=1, **params), batch=batch)


CASES: list[Case] = [
    *(Case("Softmax", [Input(shape, -4, 4)], {"axis": axis, "fixbug0": 1}) for shape, axis in EVERY_AXIS),
    Case("Softmax", [(3, 8, 16)], {"axis": -1, "fixbug0": 1}, batch=3),
    Case("Softmax", [(7, 2, 3)], {"axis": -3, "fixbug0": 1}, batch=2),
    Case("Softmax", [Input((3, 5), 90, 100)], {"axis": 1, "fixbug0": 1}),
    Case("Softmax", [(5003,)]),
    Case("Softmax", [(1301, 3)]),
    Case("Softmax", [(1, 1, 1)]),
    *(Case("CumulativeSum", [shape], {"axis": axis}) for shape, axis in EVERY_AXIS),
    Case("CumulativeSum", [(3, 4, 5)], {"axis": -2}, batch=2),
    Case("CumulativeSum", [Input((5001,), 0, 1)]),
    Case("CumulativeSum", [Input((1301, 3), 0, 1)], batch=2),
    *(
        reduction(Reduce.MEAN, Input(shape), axes, keepdims=index % 2)
        for index, (shape, axes) in enumerate(EVERY_AXIS_SET)
    ),
    *(reduction(operation, Input((6, 3, 5), 0.5, 1.5), (0, 2), coeff=0.5) for operation in Reduce),
    *(reduction(operation, Input((5, 7)), (0,), keepdims=1) for operation in Reduce if operation != Reduce.LOG_SUM),
    reduction(Reduce.MAX, Input((7, 3, 5), -2, -1), (-3,), batch=2),
    reduction(Reduce.MIN, Input((3, 7), 1, 2), (-1,), batch=3, keepdims=1),
    reduction(Reduce.SUM, Input((5, 67, 71), 0, 1), (1, 2), batch=2),
    reduction(Reduce.ABS_SUM, Input((3, 5)), ()),
    *(Case("Reduction", [shape], {"operation": Reduce.L2, "keepdims": len(shape) % 2}) for shape in SHAPES),
    *(Case("StatisticsPooling", [shape], {"include_stddev": 1}) for shape in SHAPES),
    Case("StatisticsPooling", [(8, 3, 5)], batch=2),
    Case("StatisticsPooling", [(3, 1, 9)], {"include_stddev": 1}, batch=2),
    Case("ArgMax", [(131,)], {"topk": 129}, no_oracle=NOT_IN_WHEEL, host_only="`topk` is above 128"),
    Case("ArgMax", [(37,)], no_oracle=NOT_IN_WHEEL, discontinuous=True),
    Case("ArgMax", [(5, 3, 3)], {"topk": 4, "out_max_val": 1}, batch=2, no_oracle=NOT_IN_WHEEL, discontinuous=True),
]
