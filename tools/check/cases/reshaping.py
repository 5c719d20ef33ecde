"""New shapes for the same values."""

from ....cpu.kernels.windows import AXIS_NAMES
from .case import Case, Input
from .shapes import RANKS

SHAPES_OF_210 = [(210,), (14, 15), (5, 6, 7), (7, 2, 3, 5)]

CASES: list[Case] = [
    *(
        Case("Reshape", [source], dict(zip(AXIS_NAMES[len(target)], target, strict=True)), batch=len(target) % 2 + 1)
        for source in SHAPES_OF_210
        for target in SHAPES_OF_210
    ),
    Case("Reshape", [(5, 6, 7)], {"w": -1}),
    Case("Reshape", [(5, 6, 7)], {"w": -1, "h": 5}, batch=2),
    Case("Reshape", [(5, 6, 7)], {"w": 0, "h": -1}),
    Case("Reshape", [(8, 6, 7)], {"w": -1, "h": 0, "c": 4}),
    Case("Reshape", [(8, 6, 7)], {"w": 2, "h": 3, "d": -1, "c": 0}),
    Case("Reshape", [(7, 9)], {"w": -1, "h": 1, "c": 0}),
    Case("Reshape", [(12, 1, 1)], {"w": 12}),
    Case("Reshape", [Input((5, 6, 7), -99, 99, "int32")], {"w": 35, "h": 6}),
    Case("Reshape", [(5, 6, 7)], {"shape_expr": "*(0w,0h),0c"}, batch=2),
    Case("Reshape", [(5, 6, 7), (3, 2)], {"shape_expr": "-1,//(0h,1w),max(1h,0c)"}),
    Case("Reshape", [(5, 6, 8)], {"shape_expr": "round(/(0w,4.2)),ceil(sqrt(0c)),-1,lshift(1,1)"}),
    *(
        Case("Reshape", [(5, 6, 7)], {"w": 7, "h": -1, "c": 2, "input_batch_axis": a, "output_batch_axis": b}, batch=3)
        for a, b in [(0, 233), (1, 233), (-1, 233), (0, 0), (0, 1), (2, -1), (1, 1)]
    ),
    Case("Reshape", [(5, 6, 7)], {"w": 0, "h": 0, "c": 0, "output_batch_axis": 1}),
    Case(
        "Reshape",
        [(5, 2, 3, 7)],
        {"shape_expr": "0w,0h,0d,0n,0c", "input_batch_axis": 0, "output_batch_axis": 1},
        batch=2,
    ),
    *(Case("Flatten", [shape], batch=len(shape) % 2 + 1) for shape in RANKS),
    Case("Flatten", [(12, 1, 1)]),
    Case("Squeeze", [(1,)], {"squeeze_w": 1}),
    Case("Squeeze", [(1, 9)], {"squeeze_w": 1, "squeeze_h": 1}),
    Case("Squeeze", [(5, 1, 1)], {"squeeze_w": 1, "squeeze_h": 1}, batch=2),
    Case("Squeeze", [(1, 1, 3, 7)], {"squeeze_d": 1}),
    Case("Squeeze", [(1, 2, 1, 7)], {"squeeze_c": 1}),
    Case("Squeeze", [(1, 6, 1)], {"axes": [0, 1, -1]}),
    Case("Squeeze", [(5, 1, 3, 1)], {"axes": [1, 3]}, batch=2),
    Case("Squeeze", [(1, 1, 1)], {"axes": [0, 1, 2]}),
    *(Case("ExpandDims", [shape], {"axes": [axis]}) for shape in RANKS[:3] for axis in range(len(shape) + 1)),
    Case("ExpandDims", [(13,)], {"axes": [0, -1]}, batch=2),
    Case("ExpandDims", [(13,)], {"axes": [1, 2, 3]}),
    Case("ExpandDims", [(7, 9)], {"axes": [2, 0]}),
]
