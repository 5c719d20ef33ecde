"""Cutting and joining, along every axis of every rank."""

from ....core.tensor.spec import Shape
from .case import Case, Input
from .shapes import RANKS

AXES = [(shape, axis) for shape in RANKS for axis in range(len(shape))]
END = 2**31 - 1


def _resized(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


CASES: list[Case] = [
    *(Case("Concat", [_resized(shape, axis, n) for n in (3, 1, 6)], {"axis": axis}) for shape, axis in AXES),
    Case("Concat", [(8, 3, 5), (4, 3, 5), (3, 3, 5)], batch=2),
    Case("Concat", [(6, 3, 5), (6, 3, 5)], batch=2),
    Case("Concat", [(n, 2, 3) for n in (1, 2, 3, 4, 5, 6, 7)]),
    Case("Concat", [(5, 6, 7), Input((5, 6, 2), batch=1)], {"axis": -1}, batch=3),
    Case("Concat", [(7, 9)]),
    Case(
        "Concat",
        [(0,), (2, 3, 5)],
        {"axis": 1},
        no_oracle="ncnn takes the rank from the empty input",
        host_only="an input is empty",
    ),
    Case("Concat", [(1, 9), (5,)], {"axis": 1}),
    Case("Concat", [(9,), (1, 5)]),
    Case("Concat", [(2, 6, 7), (6, 7)]),
    *(Case("Slice", [_resized(shape, axis, 11)], {"slices": [2, -233, -233], "axis": axis}, 3) for shape, axis in AXES),
    Case("Slice", [(16, 3, 5)], {"slices": [-233, -233]}, 2, batch=2),
    Case("Slice", [(12, 3, 5)], {"slices": [6, 5]}, 2),
    Case("Slice", [(5, 6, 7)], {"indices": [1, -2], "axis": -1}, 3, batch=2),
    Case("Slice", [(13,)], {"indices": [4]}, 2),
    *(Case("Crop", [shape], {"starts": [1], "ends": [END], "axes": [axis]}) for shape, axis in AXES),
    Case("Crop", [(5, 6, 7)], {"starts": [-4, -233], "ends": [-1, 3], "axes": [-1, 0]}, batch=2),
    Case("Crop", [(12, 6, 7)], {"starts": [4, 1, 2], "ends": [-233, 0, 5]}),
    Case("Crop", [(13,)], {"woffset": 2, "outw": 7}),
    Case("Crop", [(7, 9)], {"woffset": 1, "hoffset": 2, "outw": 99, "outh": -233, "hoffset2": 1}),
    Case("Crop", [(5, 6, 7)], {"coffset": 1, "outw": -233, "outh": 4, "outc": -233, "woffset2": 2, "coffset2": 1}),
    Case("Crop", [(5, 4, 3, 7)], {"doffset": 1, "doffset2": 1, "outw": 5, "outh": 3, "outd": -233, "outc": 2}),
    Case("Crop", [(13,), (5,)], {"woffset": 3}),
    Case("Crop", [(7, 9), (3, 4)], {"woffset": 3, "hoffset": 1}),
    Case("Crop", [(5, 6, 7), (3, 4, 5)], {"woffset": 1, "hoffset": 2, "coffset": 1}, batch=2),
    Case("Crop", [(5, 6, 7), (4, 5)], {"woffset": 1}),
    Case("Crop", [(5, 4, 3, 7), (2, 2, 2, 2)], {"doffset": 2, "coffset": 3}),
    Case("Crop", [(5, 6, 7), Input((6,), 2, 2, "int32")], {"woffset": -233}, host_only="the data gives the shape"),
    Case("Crop", [(5, 6, 7)], {"starts_expr": "//(0w,3),1", "ends_expr": "-(0w,1),0c", "axes_expr": "2,0"}, batch=2),
    Case("Crop", [(5, 6, 7), (2, 4)], {"starts_expr": "1h", "ends_expr": "+(1w,1)", "axes_expr": "-2"}),
    *(Case("CopyTo", [shape, _resized(shape, axis, 1)], {"starts": [1], "axes": [axis]}) for shape, axis in AXES),
    Case("CopyTo", [(9, 6, 7), (3, 2, 4)], {"woffset": 2, "hoffset": 3, "coffset": 3}, batch=2),
    Case("CopyTo", [(5, 4, 3, 7), (2, 2, 2, 2)], {"doffset": 1}),
    Case("CopyTo", [(5, 6, 7), (2, 3)], {"starts": [-2, -233, 3]}),
    Case("CopyTo", [(7, 9), (7, 9)]),
]
