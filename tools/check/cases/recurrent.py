"""Cases for RNN, LSTM and GRU."""

from ....core.tensor.spec import Shape
from .case import Case

GATES = {"RNN": 1, "LSTM": 4, "GRU": 3}


def recurrent(
    type: str, sequence: Shape, width: int, *, takes: bool = False, gives: bool = False, batch: int = 1, **params: int
) -> Case:
    """`takes` and `gives` say whether the states are inputs and outputs."""
    directions, units = 2 if params.get("direction") == 2 else 1, params.get("hidden_size", width)
    states: list[Shape] = [(directions, size) for size in (width, units)[: 2 if type == "LSTM" else 1]]
    params |= {"num_output": width, "weight_data_size": directions * GATES[type] * units * sequence[-1]}
    return Case(
        type,
        [sequence, *states * takes],
        params,
        outputs=1 + len(states) * gives,
        batch=batch,
        discontinuous="int8_scale_term" in params,
    )


CASES: list[Case] = [
    case
    for type in GATES
    for case in (
        recurrent(type, (7, 5), 9),
        recurrent(type, (6, 8), 12, direction=1, takes=True, gives=True),
        recurrent(type, (5, 3), 7, direction=2, takes=True, gives=True, batch=2),
        recurrent(type, (1, 6), 70, direction=2, gives=True),
        recurrent(type, (4, 9), 6, direction=2, int8_scale_term=2),
        recurrent(type, (3, 9), 5, takes=True, gives=True, int8_scale_term=2),
    )
] + [
    recurrent("LSTM", (5, 6), 3, hidden_size=7, direction=2, takes=True, gives=True),
    recurrent("LSTM", (4, 6), 9, hidden_size=5, int8_scale_term=2),
    recurrent("GRU", (5,), 4, takes=True),
]
