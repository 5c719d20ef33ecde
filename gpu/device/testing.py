"""For tests and for the conformance suite: run Nets under Switches, and collect validation messages."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..plan.capabilities import Capabilities
from .device import registry
from .instance import has_validation_layer, validation_messages
from .switches import Switches

__all__ = ["MINIMAL", "Switches", "has_validation_layer", "switched", "take_validation_messages"]

# The switches of a device with no more than Vulkan guarantees.
MINIMAL: dict[str, Any] = {"capabilities": Capabilities(), "staging": True}


@contextmanager
def switched(**changes: Any) -> Iterator[Switches]:
    """Change these fields of the Switches for the Nets that choose their device, or first run, inside the block."""
    before = registry.switches
    registry.switches = replace(registry.default_switches(), **changes)
    try:
        yield registry.switches
    finally:
        registry.switches = before


def take_validation_messages() -> list[str]:
    """Return the messages since the last call."""
    return [validation_messages.popleft() for _ in range(len(validation_messages))]
