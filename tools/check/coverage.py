"""Which layer types have a Vulkan form."""

from ...core.registry import LAYERS
from ...cpu.layers.plumbing import MemoryData
from ...gpu import layers as _lowerings  # noqa: F401  (fills LOWERINGS)
from ...gpu.plan.lowering import LOWERINGS


def runs_on_vulkan(type_name: str) -> bool:
    """MemoryData needs no lowering: the planner uploads every constant."""
    return LAYERS[type_name] in LOWERINGS or LAYERS[type_name] is MemoryData
