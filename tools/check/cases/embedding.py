"""Token and position embeddings."""

from .case import Case, Input

TABLE = {"num_output": 13, "input_dim": 21, "weight_data_size": 13 * 21}

CASES: list[Case] = [
    Case("Embed", [Input((7,), 0, 20, "int32")], TABLE),
    Case("Embed", [Input((19,), -9, 30, "int32")], {**TABLE, "bias_term": 1}, batch=2),
    Case("Embed", [Input((1, 5), 0, 20, "int32")], {**TABLE, "int8_scale_term": 2, "bias_term": 1}),
    Case("Embed", [Input((1,), 0, 2, "int32")], {"num_output": 8, "input_dim": 3, "weight_data_size": 24}),
    *(
        Case("RotaryEmbed", [x, table, table], {"interleaved": interleaved})
        for interleaved in (0, 1)
        for x, table in (((3, 5, 14), (5, 7)), ((2, 3, 8), (1, 6, 8)), ((4, 6), (4, 3)))
    ),
    Case("RotaryEmbed", [(5, 2, 16), Input((2, 8), batch=1), Input((2, 8), batch=1)], batch=3),
]
