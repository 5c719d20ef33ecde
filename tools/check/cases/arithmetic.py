"""Arithmetic, with every form of ncnn's broadcasting."""

from ....core.tensor.spec import Shape
from ....cpu.layers.arithmetic import Binary, Combine, Unary
from .case import Case, Input
from .shapes import RANKS

DOMAINS = {
    **dict.fromkeys((Unary.SQRT, Unary.RSQRT, Unary.LOG, Unary.LOG10, Unary.RECIPROCAL), (0.1, 4.0)),
    **dict.fromkeys((Unary.ASIN, Unary.ACOS, Unary.ATANH, Unary.LOG1P, Unary.TAN), (-0.9, 0.9)),
    Unary.ACOSH: (1.1, 4.0),
}
NEGATIVE_BASE = "ncnn's vectorised pow gives 2.4e38 for a negative base"
UNARY_STEPS = (Unary.FLOOR, Unary.CEIL, Unary.ROUND, Unary.TRUNC, Unary.SIGN)
BINARY_STEPS = [op for op in Binary if op.name.endswith(("FMOD", "FLOOR_DIVIDE", "REMAINDER", "ATAN2"))]
BROADCASTS: list[tuple[Shape, Shape]] = [
    *((shape, shape) for shape in RANKS),
    *((shape, (1,)) for shape in RANKS),
    *((shape, shape[:rank]) for shape in RANKS for rank in range(1, len(shape))),
    *((shape, shape[-1:]) for shape in RANKS[1:]),
    ((7, 7), (7,)),
    ((7, 9), (1, 9)),
    ((7, 1), (1, 9)),
    ((5, 6, 7), (5, 1, 1)),
    ((8, 6, 7), (8, 1, 1)),
    ((5, 6, 7), (1, 6, 7)),
    ((5, 6, 7), (1, 6)),
    ((5, 1, 7), (1, 6, 1)),
    ((1, 6, 1), (9,)),
    ((5, 2, 3, 7), (1, 2, 1, 7)),
    ((5, 1, 3, 1), (1, 2, 1, 7)),
    ((5, 2, 3, 7), (5, 1, 3)),
]


def _operands(op: Binary) -> list[Input]:
    """A signed left operand and a positive right one, after any swap."""
    left = Input((5, 6, 7), 0.2 if op in (Binary.POW, Binary.RPOW) else -3, 3)
    right = Input((5, 6, 7), 0.5, 2)
    return [right, left] if op.name.startswith("R") and op != Binary.REMAINDER else [left, right]


CASES: list[Case] = [
    *(
        Case(
            "UnaryOp",
            [Input(RANKS[op % 4], *DOMAINS.get(op, (-3, 3)))],
            {"op_type": op},
            discontinuous=op in UNARY_STEPS,
        )
        for op in Unary
    ),
    Case("UnaryOp", [(8, 3, 5)], {"op_type": Unary.EXP}, batch=3),
    *(Case("BinaryOp", _operands(op), {"op_type": op}, discontinuous=op in BINARY_STEPS) for op in Binary),
    *(
        Case(
            "BinaryOp", _operands(op)[:1], {"op_type": op, "with_scalar": 1, "b": 1.3}, discontinuous=op in BINARY_STEPS
        )
        for op in Binary
    ),
    Case(
        "BinaryOp", [(5, 6, 7)], {"op_type": Binary.POW, "with_scalar": 1, "b": 2.0}, batch=2, no_oracle=NEGATIVE_BASE
    ),
    Case("BinaryOp", [(5, 6, 7)], {"op_type": Binary.POW, "with_scalar": 1, "b": 3.0}, no_oracle=NEGATIVE_BASE),
    Case("BinaryOp", [(5, 6, 7), (5, 6, 7)], {"op_type": Binary.ATAN2}, discontinuous=True),
    *(
        Case("BinaryOp", pair, {"op_type": Binary.SUB})
        for a, b in BROADCASTS
        for pair in dict.fromkeys([(a, b), (b, a)])
    ),
    Case("BinaryOp", [(5, 6, 7), (5,)], {"op_type": Binary.MUL}, batch=3),
    Case("BinaryOp", [Input((5, 6, 7), batch=1), (5, 6, 7)], batch=2),
    Case("BinaryOp", [(7, 1), Input((7, 9), batch=1)], batch=2),
    *(Case("Eltwise", [shape] * (2 + len(shape) % 2), {"op_type": op}) for op in Combine for shape in RANKS),
    Case("Eltwise", [(5, 6, 7)] * 2, {"op_type": Combine.SUM, "coeffs": [0.5, -2.0]}, batch=2),
    Case("Eltwise", [(7, 9)] * 6, {"op_type": Combine.SUM, "coeffs": [1.0, -1.0, 0.25, 3.0, 1.0, 2.0]}),
    Case("Eltwise", [Input((7, 9), batch=1), (7, 9)], {"op_type": Combine.MAX}, batch=2),
    Case("Eltwise", [(1, 9), (9,)], {"op_type": Combine.SUM}),
    *(Case("Exp", [shape], {"scale": 1.5, "shift": -0.3}) for shape in RANKS),
    Case("Exp", [(5, 6, 7)], {"base": 3.0, "scale": -2.0}, batch=2),
    *(Case("Log", [shape], {"scale": 0.5, "shift": 0.8}) for shape in RANKS),
    Case("Log", [Input((5, 6, 7), 0.1, 9)], {"base": 2.0}, batch=2),
    *(Case("Power", [shape], {"power": 1.7, "scale": 0.5, "shift": 0.8}) for shape in RANKS),
    Case("Power", [(5, 6, 7)], {"power": 3.0}, batch=2),
    Case("Power", [(5, 6, 7)], {"scale": -2.0}),
]
