"""What a plan is made for, and what comes of planning."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...core.option import Option
from ...core.tensor.spec import Spec
from .capabilities import Capabilities
from .program import Program


@dataclass(frozen=True)
class Target:
    """A device, the options, and what earlier runs taught about single layers."""

    capabilities: Capabilities
    option: Option
    widened: frozenset[int] = frozenset()  # layers that overflowed fp16, and now run in fp32
    portable: frozenset[int] = frozenset()  # layers whose fast kernel did not compile
    refused: Mapping[int, str] = field(default_factory=dict)  # layers that must run on numpy, and why
    # Kernel variants by `Choice.problem`, or by `Choice.family` to force one wherever it is possible.
    variants: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Choice:
    """A place where the planner picked one of several kernels."""

    family: str
    problem: str  # the family with the sizes and formats that matter, as text
    candidates: tuple[str, ...]
    chosen: str
    layer: int


@dataclass
class Plan:
    """As much of a job as can run on the device before numpy must step in."""

    program: Program
    specs: dict[int, Spec]  # of the program's outputs
    layers: tuple[int, ...]  # done by the program
    refused: dict[int, str]  # layers that need numpy, and why; those in neither wait for one of these
    choices: list[Choice]
    fp32_reasons: Mapping[int, str] = field(
        default_factory=dict
    )  # layers whose result the precision pass keeps in fp32
