"""RNN, LSTM and GRU over a (length, features) sequence."""

from collections.abc import Sequence
from enum import IntEnum
from math import prod
from typing import ClassVar, NamedTuple

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.operator import Operator, common_batch
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.dense import Dense, float_weights, int8_weights
from .activations import sigmoid


class Direction(IntEnum):
    FORWARD = 0
    REVERSE = 1
    BOTH = 2


class Cell(NamedTuple):
    """The weights that one direction uses at each step."""

    reverse: bool
    hidden: Dense
    projection: Dense | None


class Recurrent(Operator):
    """The states, each (directions, width), are optional inputs after the sequence and optional outputs after it."""

    gates: ClassVar[int]
    bias_rows: ClassVar[int]

    num_output = param(0, 0, low=1)
    weight_data_size = param(1, 0, low=1)
    direction = param(2, 0, low=min(Direction), high=max(Direction))
    int8_scale_term = param(8, 0)

    # The outputs of these go by direction, then by gate, then by unit.
    input: Dense
    hidden: Dense
    projection: Dense | None = None
    cells: list[Cell]

    @property
    def units(self) -> int:
        """The width of one gate."""
        return self.num_output

    @property
    def state_widths(self) -> Shape:
        return (self.num_output,)

    @property
    def directions(self) -> int:
        return 2 if self.direction == Direction.BOTH else 1

    @property
    def num_input(self) -> int:
        return self.weight_data_size // (self.directions * self.gates * self.units)

    @property
    def rounds_input(self) -> bool:
        return bool(self.int8_scale_term)

    @property
    def returns_states(self) -> bool:
        return len(self.tops) > 1

    def check(self) -> None:
        if self.weight_data_size % (self.directions * self.gates * self.units):
            raise ParamError(
                f"weight_data_size (id 1) is {self.weight_data_size}, which does not fit "
                f"{self.directions} directions of {self.gates} gates of {self.units} units"
            )

    def biases(self, rows: Array) -> tuple[Array, Array | None]:
        """Share the file's (directions, bias_rows, units) between the input and the hidden product."""
        return rows.ravel(), None

    def load_weights(self, mb: ModelBin) -> None:
        def read(columns: int) -> Dense:
            shape = (self.directions * self.gates * self.units, columns)
            return Dense(mb.weights(shape, int8=True) if self.int8_scale_term else float_weights(mb, shape))

        self.input = read(self.num_input)
        bias = float_weights(mb, (self.directions, self.bias_rows, self.units))
        self.hidden = read(self.num_output)
        self.input.bias, self.hidden.bias = self.biases(bias)
        if self.units != self.num_output:
            self.projection = Dense(float_weights(mb, (self.directions * self.num_output, self.units)))
        if self.int8_scale_term:
            for dense in (self.input, self.hidden):
                dense.scales = mb.scales(len(dense.weight))
                dense.weight = int8_weights(dense.weight, dense.scales)
        self.cells = [
            Cell(
                index > 0 or self.direction == Direction.REVERSE,
                self.hidden.part(index, self.directions),
                self.projection.part(index, self.directions) if self.projection else None,
            )
            for index in range(self.directions)
        ]

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        sequence, *states = shapes
        if sequence[-1] != self.num_input or prod(sequence[:-2]) != 1 or 0 in sequence:
            raise ShapeError(f"the sequence is {sequence}, but must be (length, {self.num_input})")
        expected: list[Shape] = [(self.directions, width) for width in self.state_widths]
        if states and len(states) != len(expected):
            raise ShapeError(f"it takes {len(expected)} states or none, but has {len(states)}")
        for state, wanted in zip(states, expected, strict=False):
            if state[-1] != wanted[-1] or prod(state) != prod(wanted):
                raise ShapeError(f"a state is {state}, but must be {wanted}")
        result = (prod(sequence[:-1]), self.directions * self.num_output)
        return [result, *(states or expected)] if self.returns_states else [result]

    def flops(self, shapes: Sequence[Shape]) -> int:
        projection = self.num_output * (self.units != self.num_output)
        per_unit = self.gates * (self.num_input + self.num_output) + projection
        return 2 * prod(shapes[0][:-1]) * self.directions * self.units * per_unit

    def step(self, cell: Cell, from_input: Array, *states: Array) -> tuple[Array, ...]:
        """Return the next states, the hidden one first. Everything is (batch, width)."""
        raise NotImplementedError

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        batch = common_batch([len(value) for value in values])
        sequence = values[0].reshape(len(values[0]), -1, self.num_input)
        length = sequence.shape[1]
        states = [np.zeros((batch, self.directions, width), np.float32) for width in self.state_widths]
        for state, given in zip(states, values[1:], strict=False):
            state[...] = given.reshape(len(given), self.directions, -1)
        result = np.empty((batch, length, self.directions, self.num_output), np.float32)
        from_input = self.input(sequence).reshape(len(sequence), length, self.directions, -1)
        for index, cell in enumerate(self.cells):
            current = tuple(state[:, index] for state in states)
            for time in reversed(range(length)) if cell.reverse else range(length):
                current = self.step(cell, from_input[:, time, index], *current)
                result[:, time, index] = current[0]
            for state, last in zip(states, current, strict=True):
                state[:, index] = last
        shapes = self.output_shapes([value.shape[1:] for value in values])
        return [output.reshape(batch, *shape) for output, shape in zip([result, *states], shapes, strict=False)]


@register
class RNN(Recurrent):
    arity = (1, 2)
    gates = bias_rows = 1

    def step(self, cell: Cell, from_input: Array, *states: Array) -> tuple[Array, ...]:
        return (np.tanh(from_input + cell.hidden(states[0])),)


@register
class LSTM(Recurrent):
    """The gates are input, forget, output and candidate. If `hidden_size` differs, the output is projected."""

    arity = (1, 3)
    gates = bias_rows = 4

    hidden_size = param(3, 0, like="num_output", low=1)

    @property
    def units(self) -> int:
        return self.hidden_size

    @property
    def state_widths(self) -> Shape:
        return (self.num_output, self.hidden_size)

    def step(self, cell: Cell, from_input: Array, *states: Array) -> tuple[Array, ...]:
        hidden, memory = states
        gates = (from_input + cell.hidden(hidden)).reshape(-1, self.gates, self.units).swapaxes(0, 1)
        admit, keep, show = sigmoid(gates[:3])
        memory = keep * memory + admit * np.tanh(gates[3])
        hidden = show * np.tanh(memory)
        return hidden if cell.projection is None else cell.projection(hidden), memory


@register
class GRU(Recurrent):
    """The gates are reset, update and candidate. The candidate has a second bias, inside the reset."""

    arity = (1, 2)
    gates = 3
    bias_rows = 4

    def biases(self, rows: Array) -> tuple[Array, Array | None]:
        return rows[:, :3].ravel(), np.concatenate([np.zeros_like(rows[:, :2]), rows[:, 3:]], axis=1).ravel()

    def step(self, cell: Cell, from_input: Array, *states: Array) -> tuple[Array, ...]:
        (hidden,) = states
        given = from_input.reshape(-1, self.gates, self.units).swapaxes(0, 1)
        recalled = cell.hidden(hidden).reshape(-1, self.gates, self.units).swapaxes(0, 1)
        reset, update = sigmoid(given[:2] + recalled[:2])
        candidate = np.tanh(given[2] + reset * recalled[2])
        return ((1 - update) * candidate + update * hidden,)
