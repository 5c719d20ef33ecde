"""Ways to open a device that bring faults to light."""

import os
from dataclasses import dataclass

from ...core.errors import UsageError
from ..plan.capabilities import Capabilities


@dataclass(frozen=True)
class Switches:
    validation: bool = False  # the Khronos layer, with synchronization validation
    poison: bool = False  # every blob starts as NaN
    guards: bool = False  # bytes after every blob are checked after the run
    staging: bool = False  # act as if device memory were out of the host's reach, and host memory not coherent
    capabilities: Capabilities | None = None  # plan for these; they must not exceed the real ones
    heap_bytes: int | None = None  # act as if there were no more memory than this
    submission_seconds: float = 0.5  # estimated work in one submission; drivers reset a GPU after about two seconds

    @classmethod
    def from_environment(cls) -> "Switches":
        names = os.environ.get("VKNCNN_DEBUG", "").replace(",", " ").split()
        known = ("validation", "poison", "guards", "staging")
        if unknown := set(names) - set(known):
            raise UsageError(f"VKNCNN_DEBUG has {', '.join(sorted(unknown))}, but takes only {', '.join(known)}")
        return cls("validation" in names, "poison" in names, "guards" in names, "staging" in names)
