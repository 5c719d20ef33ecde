"""Values in another order."""

from ....cpu.layers.rearranging import AXIS_ORDERS
from .case import Case
from .shapes import RANKS

CASES: list[Case] = [
    *(
        Case("Permute", [shape], {"order_type": order}, batch=order % 2 + 1)
        for shape in RANKS
        for order in range(len(AXIS_ORDERS[len(shape)]))
    ),
    Case("Permute", [(8, 12, 4)], {"order_type": 3}),
    *(Case("Flip", [shape], {"axes": [axis]}) for shape in RANKS for axis in range(len(shape))),
    Case("Flip", [(5, 2, 3, 7)], {"axes": [0, -1, 2]}, batch=2),
    Case("Flip", [(8, 3, 5)], {"axes": [0]}),
    Case("Flip", [(7, 9)]),
    *(
        Case("ShuffleChannel", [(channels, 3, 5)], {"group": group, "reverse": reverse}, batch=reverse + 1)
        for channels, group in [(6, 2), (16, 2), (116, 2), (15, 3), (48, 8), (5, 1)]
        for reverse in (0, 1)
    ),
    Case("ShuffleChannel", [(10, 2, 3, 5)], {"group": 2}),
    Case("ShuffleChannel", [(12, 2, 3, 5)], {"group": 4}),
    *(
        Case("PixelShuffle", [(channels * factor**2, 3, 5)], {"upscale_factor": factor, "mode": mode}, batch=mode + 1)
        for channels, factor in [(3, 2), (8, 2), (1, 3), (5, 3), (3, 4), (5, 1)]
        for mode in (0, 1)
    ),
    *(
        Case("Reorg", [shape], {"stride": stride, "mode": mode}, batch=mode + 1)
        for shape, stride in [((3, 6, 10), 2), ((8, 4, 6), 2), ((5, 7, 11), 3)]
        for mode in (0, 1)
    ),
    *(Case("YoloV5Focus", [shape], batch=2, no_oracle="ncnn has no such layer") for shape in [(3, 6, 10), (4, 7, 5)]),
    *(Case("Tile", [shape], {"axis": axis, "tiles": 3}) for shape in RANKS for axis in range(len(shape))),
    *(Case("Tile", [shape], {"repeats": [2, 3, 1, 2][:count]}) for shape in RANKS for count in (1, 2, 3, 4)),
    Case("Tile", [(8, 1, 1)], {"repeats": [1, 3, 5]}, batch=2),
    *(Case("Diag", [shape], {"diagonal": k}, batch=k % 2 + 1) for shape in [(5,), (7, 9), (9, 4)] for k in (-3, 0, 2)),
]
