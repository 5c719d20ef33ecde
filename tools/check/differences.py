"""How far a result is from the reference, and how far it may be."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.graph import Graph
from ...core.net import Net
from ...core.operator import Operator
from ...core.tensor.spec import Array
from ...cpu.layers.detection import Detector
from ...cpu.layers.reduction import Softmax
from .cases.model import difference

# Rounding ties spread through a quantized model.
INT8_TOLERANCE = 1e-1
COARSE_TOLERANCE = 5e-2
FP16_TOLERANCE = 2e-2
FP32_TOLERANCE = 1e-3
SMALLEST_NORM = 1e-3


def norm_difference(got: Array, expected: Array) -> float:
    """Return the error's L2 norm as a share of the expected one, or inf if shapes or non-finite values differ."""
    if np.isinf(difference(got, expected)):
        return np.inf
    finite = np.isfinite(expected)
    got, expected = got[finite].astype(np.float64), expected[finite].astype(np.float64)
    return float(np.linalg.norm(got - expected) / max(float(np.linalg.norm(expected)), SMALLEST_NORM))


def telling_blobs(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Return the blobs to compare when the weights are random: the outputs, but the scores for a Softmax or a detector.

    Such scores make a Softmax all zeros and a one, which hides errors, and the slightest error reorders detections.
    """
    blobs = []
    for blob in outputs:
        producer = graph.layers[graph.blobs[blob].producer]
        blobs += producer.bottoms if isinstance(producer, Softmax | Detector) else [blob]
    return blobs


class Yardstick(NamedTuple):
    error: Callable[[Array, Array], float]
    tolerance: float

    @classmethod
    def of(cls, net: Net) -> "Yardstick":
        """fp32 is held to its worst value. Narrower types round every value a little, and are held to the norm."""
        option = net.opt
        if any(isinstance(layer, Operator) and layer.rounds_input for layer in net.graph.layers):
            return cls(norm_difference, INT8_TOLERANCE)
        if option.use_fp16_arithmetic or option.use_bf16_storage or option.use_bf16_packed:
            return cls(norm_difference, COARSE_TOLERANCE)
        if option.use_fp16_storage or option.use_fp16_packed:
            return cls(norm_difference, FP16_TOLERANCE)
        return cls(difference, FP32_TOLERANCE)

    def worst(self, got: Mapping[str, Array], expected: Mapping[str, Array]) -> float:
        return max((self.error(got[name], expected[name]) for name in expected), default=0.0)
