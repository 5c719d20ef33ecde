"""Ways to open a device that bring faults to light."""

import os
from dataclasses import dataclass, fields
from typing import Any

from ...core.errors import UsageError
from ..plan.capabilities import Capabilities
from .info import GpuInfo


@dataclass(frozen=True)
class Switches:
    """Each of the flags is also a word of VKNCNN_DEBUG."""

    validation: bool = False  # the Khronos layer, with synchronization validation
    poison: bool = False  # every blob starts as NaN
    guards: bool = False  # bytes after every blob are checked after the run
    staging: bool = False  # act as if device memory were out of the host's reach, and host memory not coherent
    all_multipliers: bool = False  # use matrices and dot products wherever the driver offers them, fast or not
    kernels: bool = False  # write out every kernel's whole source
    plans: bool = False  # write out every plan
    capabilities: Capabilities | None = None  # plan for these; they must not exceed the real ones
    heap_bytes: int | None = None  # act as if no heap were larger than this
    submission_seconds: float = 0.5  # allowed for one submission; drivers reset a GPU after about two seconds

    @classmethod
    def from_environment(cls) -> "Switches":
        words = os.environ.get("VKNCNN_DEBUG", "").replace(",", " ").split()
        if unknown := set(words) - set(WORDS):
            raise UsageError(f"VKNCNN_DEBUG has {', '.join(sorted(unknown))}, but takes only {', '.join(WORDS)}")
        flags: dict[str, Any] = dict.fromkeys(words, True)
        return cls(**flags)

    def capabilities_of(self, info: GpuInfo) -> Capabilities:
        """Return what plans may count on."""
        return self.capabilities or (info.claimed_capabilities if self.all_multipliers else info.capabilities)


WORDS = tuple(each.name for each in fields(Switches) if each.type is bool)
