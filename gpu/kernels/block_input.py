"""What block-quantized weights do to their input before they multiply it."""

from collections.abc import Hashable

from ...cpu.kernels.blocks import BlockWeights
from ..plan.builder import Builder
from ..plan.values import Kernel, Rows, Value
from .reduce import exact


def block_input(builder: Builder, x: Value, name: Hashable, weights: BlockWeights) -> Value:
    """Return the rows (..., inputs) by which to multiply `weights.decoded()`. `name` tells a layer's matrices apart."""
    last = len(x.shape) - 1
    if weights.input_scales is not None:
        scales = builder.known((name, "input scales"), weights.input_scales.reshape(*(1,) * last, -1))
        x = builder.apply("{0} * {1}", x, scales)
    if not weights.rounds_input:
        return x
    rows, block_quads = Rows(builder.packed(exact(builder, x), last), last), weights.block // 4
    kernel = Kernel("round_blocks", {"x": rows}, constants={"BLOCK_QUADS": block_quads}, loops=block_quads + 2)
    return builder.pending(kernel, x.shape, last)
