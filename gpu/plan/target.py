"""What a plan is made for, and what comes of planning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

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
    wrong_multipliers: frozenset[str] = frozenset()  # those that failed their check on this device


class Work(NamedTuple):
    """How well the tiles of a matrix product fit its shape and the device."""

    useful: int  # multiply-adds
    issued: int  # with those of the padding
    fill: float  # its threads, as a share of those that keep the device busy
    splits: int  # the parts that k is cut into

    @property
    def padding(self) -> float:
        return 1 - self.useful / self.issued


@dataclass(frozen=True)
class Choice:
    """A place where the planner picked one of several kernels."""

    family: str
    problem: str  # the family with the sizes and formats that matter, as text
    candidates: tuple[str, ...]
    chosen: str
    layer: int
    work: Work | None = None


@dataclass
class Plan:
    """As much of a job as can run on the device before numpy must step in."""

    program: Program
    specs: dict[int, Spec]  # of the program's outputs
    layers: tuple[int, ...]  # done by the program
    refused: dict[int, str]  # layers that need numpy, and why; those in neither wait for one of these
    choices: list[Choice]
    fp32_reasons: Mapping[int, str]  # layers whose result the precision pass keeps in fp32, and why
    multipliers: frozenset[str]  # those that its kernels use
