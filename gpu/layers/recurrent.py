"""RNN, LSTM and GRU: one matrix product for all inputs, then one kernel that walks the sequence."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...core.tensor.sizes import capacity, largest, smallest
from ...core.tensor.spec import Array, Shape
from ...cpu.kernels.int8 import reciprocal
from ...cpu.layers.recurrent import GRU, LSTM, RNN, Direction, Recurrent
from ..kernels.gemm import linear
from ..kernels.int8 import dequantized, quantized_dynamically
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.packing import pad_to
from ..plan.program import Format, Storage, View
from ..plan.values import Kernel, Operand, Unsupported, Value
from ..plan.views import ceil_div, quads_of

QUAD_BYTES = 16
SHARED_ARRAYS = 3
# Shared arrays grow in steps of this many quads, so that most layers share a pipeline.
CAPACITY_STEP = 64
MAX_GROUP = 64
LEAST_GROUP = 16
# One group does all of a dispatch's work, so it cannot be sliced. This keeps it well under a driver's patience.
MAX_FLOPS_A_GROUP = 1 << 29


def input_shares(builder: Builder, layer: Recurrent, x: Value) -> Value:
    """Return what each step's input adds to every gate of every direction."""
    dense = layer.input
    if dense.scales is None:
        return linear(builder, x, "input", dense.weight, dense.bias)
    whole, unit = quantized_dynamically(builder, x, (2,))
    sums = builder.apply("{0} * {1}", linear(builder, whole, "input", dense.weight), unit)
    return dequantized(builder, "input", sums, 2, dense.scales, dense.bias)


def transposed_weights(builder: Builder, name: str, weight: Array, directions: int, gates: int) -> Storage:
    """Upload (directions * gates * outputs, inputs) as (directions, inputs, gates, outputs), padded to quads."""
    outputs, inputs = len(weight) // (directions * gates), weight.shape[1]

    def pack() -> Array:
        return pad_to(pad_to(weight.reshape(directions, gates, outputs, inputs).transpose(0, 3, 1, 2), 1, 4), 3, 4)

    return builder.weights(name, weight, directions * 4 * quads_of(inputs) * gates * quads_of(outputs), pack)


def own_operands(builder: Builder, layer: Recurrent) -> dict[str, Operand]:
    hidden, directions = layer.hidden, layer.directions
    vectors = np.zeros((directions, 2, layer.gates * layer.units), np.float32)
    if hidden.bias is not None:
        vectors[:, 0] = hidden.bias.reshape(directions, -1)
    if hidden.scales is not None:
        vectors[:, 1] = reciprocal(hidden.scales).reshape(directions, -1)
    operands: dict[str, Operand] = {
        "weights": transposed_weights(builder, "hidden", hidden.weight, directions, layer.gates),
        "vectors": builder.rows(builder.known("vectors", vectors.reshape(-1, layer.units)), 1),
    }
    if layer.projection is not None:
        operands["projection"] = transposed_weights(builder, "projection", layer.projection.weight, directions, 1)
    return operands


def allocate_states(builder: Builder, layer: Recurrent, batch: int) -> list[View]:
    """Return the states as (batch, directions, width), side by side in one fp32 storage."""
    starts = [4 * sum(map(quads_of, layer.state_widths[:index])) for index in range(len(layer.state_widths) + 1)]
    whole = builder.allocate((batch, layer.directions, starts[-1]), 2, Format.FP32, image=False)
    return [views.sliced(whole, 2, start, width) for start, width in zip(starts, layer.state_widths, strict=False)]


@lowers(RNN, LSTM, GRU)
def recurrent(builder: Builder, layer: Recurrent, inputs: Sequence[Value], shapes: Sequence[Shape]) -> list[Value]:
    (batch, steps, _), directions = shapes[0], layer.directions
    width_quads, unit_quads = quads_of(layer.num_output), quads_of(layer.units)
    widest = max(width_quads, unit_quads)
    shared_quads = ceil_div(widest, CAPACITY_STEP) * CAPACITY_STEP
    arrays = SHARED_ARRAYS if isinstance(layer, LSTM) else SHARED_ARRAYS - 1
    if (arrays * shared_quads + 1) * QUAD_BYTES > builder.capabilities.max_shared_bytes:
        raise Unsupported("its state does not fit the device's shared memory")
    group = LEAST_GROUP if widest <= LEAST_GROUP else MAX_GROUP
    loops_a_step = (2 * ceil_div(widest, group) + 1) * (widest + 4)
    flops_a_step = 2 * (layer.gates + (layer.projection is not None)) * layer.units * layer.num_output
    steps_at_once = min(builder.traits.max_loops // loops_a_step, MAX_FLOPS_A_GROUP // flops_a_step)
    if steps_at_once < 1:
        raise Unsupported("one of its steps is too long for one thread")

    x = builder.reshape(inputs[0], (inputs[0].shape[0], steps, layer.num_input))
    given = builder.view(input_shares(builder, layer, x), Format.FP32)
    by_gate = (steps, directions * layer.gates, layer.units)
    reads = own_operands(builder, layer)
    reads["given"] = builder.rows(builder.reshape(given, (x.shape[0], *by_gate)), 3, (batch, *by_gate))
    states = allocate_states(builder, layer, batch)
    for state, initial in zip(states, inputs[1:], strict=False):
        builder.write(
            state,
            2,
            builder.rows(builder.reshape(initial, (initial.shape[0], *state.shape[1:])), 2, state.shape).view,
            keep_tail=False,
        )
    y = builder.allocate((batch, steps, directions, layer.num_output), 3)

    sizes = {"steps": steps, "directions": directions, "width": layer.num_output, "units": layer.units}
    sizes["reverse"] = int(layer.direction == Direction.REVERSE)
    for first in range(0, capacity(steps), steps_at_once):
        count = largest(0, smallest(steps_at_once, steps - first))
        kernel = Kernel(
            "recurrent",
            reads,
            sizes | {"first": first, "stop": first + count, "resumes": int(first > 0 or len(inputs) > 1)},
            {"INT8": int(layer.hidden.scales is not None)},
            {"GATES": layer.gates, "CAPACITY": shared_quads, "PROJECTS": int(layer.projection is not None)},
            {"state": states[0].storage, "y": y.storage},
            threads=batch * directions * group * smallest(1, count),
            group=group,
            flops=prod((batch, directions, count, flops_a_step)),
        )
        builder.launch(kernel)
    return [builder.reshape(output, shape) for output, shape in zip([y, *states], shapes, strict=False)]
