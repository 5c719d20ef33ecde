"""What a Net asks of numpy and of Vulkan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from .graph import Graph
from .option import Option
from .tensor.spec import Array, Spec

DeviceName = Literal["vulkan", "cpu"]


class Placement(NamedTuple):
    """Where a layer ran, and why not on Vulkan if it did not."""

    name: str
    type: str
    device: DeviceName
    reason: str = ""


class DeviceValue(Protocol):
    """A blob that lives on a device, such as a VkMat."""

    @property
    def spec(self) -> Spec: ...

    def download(self) -> Array:
        """Return a copy on the host, with the batch as its first axis."""


Value = Array | DeviceValue


@dataclass(frozen=True)
class Job:
    """Compute the `wanted` blobs from the `known` ones. Blobs and layers go by index."""

    known: Mapping[int, Value]  # never changed; only those that `layers` read
    layers: tuple[int, ...]  # in running order
    wanted: frozenset[int]
    option: Option
    on_device: frozenset[int] = frozenset()  # wanted blobs to hand back as DeviceValues
    timings: list[Any] | None = None  # on Vulkan, run the dispatches one at a time and add each stage's Timing here


@dataclass
class Result:
    values: dict[int, Value] = field(default_factory=dict)  # every wanted blob; later runs never touch these
    placements: dict[int, Placement] = field(default_factory=dict)


class Backend(Protocol):
    """Runs the jobs of one graph, from any number of threads."""

    def run(self, job: Job) -> Result: ...

    def estimate_memory(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> int:
        """Return the bytes that such a job needs, weights included."""

    def close(self) -> None: ...


# Filled by the package root. A factory takes the graph and the chosen device, or None for the default one.
BACKENDS: dict[DeviceName, Callable[[Graph, Any], Backend]] = {}
# Filled by the package root: returns the device of an index, or None on a machine that has no such devices at all.
DEVICE_FINDERS: dict[DeviceName, Callable[[int], Any]] = {}
