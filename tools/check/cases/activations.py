"""Activation functions."""

from .case import Case, Input, ParamValue
from .shapes import RANKS

SMOOTH: list[tuple[str, dict[str, ParamValue]]] = [
    ("AbsVal", {}),
    ("BNLL", {}),
    ("CELU", {"alpha": 0.7}),
    ("Clip", {"min": -0.5, "max": 2.0}),
    ("ELU", {"alpha": 1.3}),
    ("Erf", {}),
    ("GELU", {}),
    ("GELU", {"fast_gelu": 1}),
    ("HardSigmoid", {"alpha": 0.3, "beta": 0.4}),
    ("HardSwish", {"alpha": 1 / 6, "beta": 0.5}),
    ("Mish", {}),
    ("ReLU", {}),
    ("ReLU", {"slope": 0.1}),
    ("SELU", {"alpha": 1.2, "scale": 0.8}),
    ("Sigmoid", {}),
    ("Softplus", {}),
    ("Swish", {}),
    ("TanH", {}),
]

CASES: list[Case] = [
    *(
        Case(kind, [Input(shape, -5, 5)], params, batch=len(shape) % 2 + 1)
        for kind, params in SMOOTH
        for shape in RANKS
    ),
    *(Case(kind, [Input((8, 3, 5), -3, 3)]) for kind in ("CELU", "Clip", "ELU", "HardSigmoid", "HardSwish", "SELU")),
    # Far out, a careless formula overflows.
    *(Case(kind, [Input((3, 5, 7), -200, 200)]) for kind in ("BNLL", "ELU", "Erf", "GELU", "Mish", "Sigmoid", "TanH")),
    Case("Swish", [Input((3, 5, 7), -200, 200)]),
    Case("ReLU", [(5, 6, 7)], {"slope": -1.5}),
    Case("ReLU", [Input((5, 6, 7), -127, 127, "int8")]),
    *(Case("Threshold", [shape], {"threshold": 0.2}, discontinuous=True) for shape in RANKS),
    *(Case("Shrink", [shape], {"bias": 0.1, "lambd": 0.4}, discontinuous=True) for shape in RANKS),
    Case("Shrink", [(5, 6, 7)], batch=2, discontinuous=True),
    *(Case("PReLU", [shape], {"num_slope": count}, batch=2) for shape in RANKS for count in (1, shape[0])),
    *(Case("GLU", [(6, 2, 4, 10)[-rank:]], {"axis": axis}) for rank in (1, 2, 3, 4) for axis in range(rank)),
    Case("GLU", [(16, 3, 5)], batch=2),
    Case("GLU", [(3, 5, 6)], {"axis": -1}, batch=3),
]
