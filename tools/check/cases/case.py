"""One seeded layer with its inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ....core.tensor.spec import Shape

ParamValue = int | float | str | Sequence[int] | Sequence[float]


@dataclass(frozen=True)
class Input:
    shape: Shape
    low: float = -1.0
    high: float = 1.0
    dtype: str = "float32"
    batch: int | None = None  # None: the case's


@dataclass(frozen=True)
class Case:
    """Parameters go by their declared names. Weights are seeded random numbers."""

    type: str
    inputs: Sequence[Shape | Input]
    params: Mapping[str, ParamValue] = field(default_factory=dict)
    outputs: int = 1
    batch: int = 1
    no_oracle: str = ""  # why ncnn's wheel cannot judge this case; a worked example in the tests does
    host_only: str = ""  # why this case has no Vulkan kernel, though its layer has
    discontinuous: bool = False  # rounding an input can move the result by a whole step
