"""Scales and biases for each channel, and the quantization layers that are built of them."""

from .case import Case, Input
from .shapes import RANKS

ACTIVATIONS = [(1, []), (2, [0.1]), (3, [-20.0, 30.0]), (4, []), (5, []), (6, [0.2, 0.5])]

CASES: list[Case] = [
    *(Case("BatchNorm", [shape], {"channels": shape[0], "eps": 0.01}) for shape in RANKS),
    Case("BatchNorm", [(8, 3, 5)], {"channels": 8}, batch=3),
    *(Case("Scale", [shape], {"scale_data_size": shape[0], "bias_term": len(shape) % 2}) for shape in RANKS),
    *(Case("Scale", [shape, shape[:1]], {"scale_data_size": -233}, batch=len(shape) % 2 + 1) for shape in RANKS),
    *(Case("Bias", [shape], {"bias_data_size": shape[0] if len(shape) > 2 else 1}, batch=2) for shape in RANKS),
    *(Case("Quantize", [Input(shape, -2, 2)], discontinuous=True) for shape in RANKS),
    *(Case("Quantize", [shape], {"scale_data_size": shape[0]}, batch=2, discontinuous=True) for shape in RANKS[1:]),
    *(Case("Dequantize", [Input(shape, -900, 900, "int32")], {"bias_data_size": len(shape) % 2}) for shape in RANKS),
    *(
        Case("Dequantize", [Input(shape, -9, 9, "int32")], {"scale_data_size": n, "bias_data_size": shape[0]}, batch=2)
        for shape in RANKS[1:]
        for n in (1, shape[0])
    ),
    *(Case("Requantize", [Input(shape, -200, 200, "int32")], discontinuous=True) for shape in RANKS),
    *(
        Case(
            "Requantize",
            [Input((5, 6, 7), -60, 60, "int32")],
            dict.fromkeys(("scale_in_data_size", "scale_out_data_size", "bias_data_size"), 5)
            | {"activation_type": kind, "activation_params": params},
            batch=2,
            discontinuous=True,
        )
        for kind, params in ACTIVATIONS
    ),
]
