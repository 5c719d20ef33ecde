"""Cases for MultiHeadAttention and SDPA."""

from ....core.tensor.spec import Shape
from .case import Case, ParamValue

OPAQUE_CACHE = "ncnn keeps its cache in a private layout"


def multi_head(*inputs: Shape, batch: int = 1, no_oracle: str = "", **params: ParamValue) -> Case:
    sizes = {"embed_dim": 15, "num_heads": 3, "weight_data_size": 15 * inputs[0][-1]}
    return Case(
        "MultiHeadAttention",
        inputs,
        sizes | params,
        outputs=3 if "kv_cache" in params else 1,
        batch=batch,
        no_oracle=no_oracle,
        discontinuous=params.get("quantize_term") in (2, *range(800, 900)),
    )


CASES: list[Case] = [
    multi_head((7, 15)),
    multi_head((9, 32), embed_dim=32, num_heads=2, weight_data_size=32 * 32, batch=2),
    multi_head((7, 15), (7, 7), attn_mask=1, scale=0.3),
    multi_head((7, 15), (1, 7), attn_mask=1),
    multi_head((7, 15), (3, 1, 7), attn_mask=1),
    multi_head((7, 9), (5, 11), kdim=11, vdim=11),
    multi_head((7, 9), (5, 11), (5, 6), (3, 7, 5), kdim=11, vdim=6, attn_mask=1),
    multi_head((2, 15), (3, 5, 5), (3, 5, 5), kv_cache=1, no_oracle=OPAQUE_CACHE),
    multi_head((2, 15), (4, 15), (2, 4), (3, 4, 5), (3, 4, 5), kv_cache=1, attn_mask=1, no_oracle=OPAQUE_CACHE),
    multi_head((7, 15), quantize_term=2),
    multi_head((7, 9), (5, 11), (5, 6), (7, 5), kdim=11, vdim=6, attn_mask=1, quantize_term=2),
    multi_head((7, 40), (5, 15), quantize_term=410),
    multi_head((7, 15), quantize_term=801),
    Case("SDPA", [(3, 7, 5), (3, 9, 5), (3, 9, 6)]),
    Case("SDPA", [(4, 7, 8), (2, 9, 8), (2, 9, 8), (7, 9)], {"attn_mask": 1, "scale": 0.7}, batch=2),
    Case("SDPA", [(6, 5, 3), (1, 4, 3), (1, 4, 7), (6, 5, 4)], {"attn_mask": 1}),
    Case("SDPA", [(2, 1, 16), (2, 33, 16), (2, 33, 16), (1, 1, 33)], {"attn_mask": 1}),
    Case("SDPA", [(2, 301, 4), (1, 517, 4), (1, 517, 3)]),
    Case("SDPA", [(4, 7, 5), (2, 9, 5), (2, 9, 6)], {"int8_scale_term": 2}, discontinuous=True),
    Case(
        "SDPA",
        [(4, 2, 5), (2, 2, 5), (2, 2, 3), (2, 9), (2, 7, 5), (2, 7, 3)],
        {"attn_mask": 1, "kv_cache": 1},
        outputs=3,
        no_oracle=OPAQUE_CACHE,
    ),
]
