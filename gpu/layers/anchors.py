"""Prior boxes, which depend only on shapes and so are known while planning."""

from collections.abc import Sequence

import numpy as np

from ...core.tensor.spec import Shape
from ...cpu.layers.anchors import PriorBox
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.values import Known, Value


@lowers(PriorBox)
def prior_box(builder: Builder, layer: PriorBox, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    return Known(np.broadcast_to(layer.boxes([x.shape[1:] for x in inputs]), shapes[0]), None)
