"""The layers that bring blobs in, hand them on or cast them."""

from ....cpu.kernels.windows import AXIS_NAMES
from ....cpu.layers.plumbing import CastType
from .case import Case, Input
from .shapes import RANKS

PACKED = "ncnn hands back a packed Mat"

CASES: list[Case] = [
    *(Case("Split", [shape], outputs=len(shape), batch=2) for shape in RANKS),
    Case("Noop", [(5, 6, 7)], batch=2),
    Case("Noop", [(13,), (7, 9)], outputs=2),
    Case("Noop", [(13,), (7, 9), (5, 6, 7)]),
    *(Case("DeepCopy", [shape]) for shape in RANKS),
    *(Case("Dropout", [shape], {"scale": 0.6}) for shape in RANKS),
    Case("Dropout", [(5, 6, 7)], batch=2),
    *(Case("MemoryData", [], dict(zip(AXIS_NAMES[len(shape)], shape, strict=True))) for shape in RANKS),
    Case("MemoryData", [], {"w": 7, "h": 3, "c": 5, "load_type": 0}),
    Case("Packing", [(5, 6, 7)]),
    Case("Packing", [(5, 6, 7)], {"out_elempack": 4}, batch=2),
    Case("Packing", [(8, 3, 5)], {"out_elempack": 4}, no_oracle=PACKED),
    Case("Packing", [(5, 6, 7)], {"out_elempack": 4, "use_padding": 1}, no_oracle=PACKED),
    Case("Cast", [(5, 6, 7)], {"type_from": CastType.FLOAT32, "type_to": CastType.FLOAT32}),
    Case("Cast", [Input((5, 6, 7), -127, 127, "int8")], {"type_from": CastType.INT8, "type_to": CastType.FLOAT32}),
    Case("Cast", [(7, 9)], {"type_from": CastType.FLOAT32, "type_to": CastType.FLOAT16}, batch=2),
    Case("Cast", [(5, 6, 7)], {"type_from": CastType.FLOAT32, "type_to": CastType.BFLOAT16}, discontinuous=True),
    Case("Cast", [Input((13,), dtype="float16")], {"type_from": CastType.FLOAT16, "type_to": CastType.FLOAT32}),
]
