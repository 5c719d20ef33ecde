"""What a job would do and hold on the device, worked out without running it."""

from collections.abc import Iterable, Mapping

from ...core.graph import Graph
from ...core.tensor.spec import Spec
from ..device.device import VulkanDevice
from ..plan.memory_plan import plan_memory
from ..plan.target import Target
from .stages import Part, Stage, plan_stage
from .transfers import staging_bytes
from .weights import identity


def plan_stages(graph: Graph, whole: Part, known: Mapping[int, Spec], target: Target) -> list[Stage]:
    """Plan every stage of a job. The list ends early at a layer whose shapes only a run can tell."""
    specs, stages = dict(known), []
    parts = [whole] if whole.layers else []
    while parts:
        stage = plan_stage(graph, parts.pop(), specs, target)
        stages.append(stage)
        specs |= stage.plan.specs
        for index in stage.on_numpy:
            layer = graph.layers[index]
            outputs = graph.infer(index, [specs[blob] for blob in layer.bottoms])
            specs = dict(zip(layer.tops, outputs or (), strict=False)) | specs
        if not stage.kept.issubset(specs):
            break
        specs = {blob: specs[blob] for blob in stage.kept}
        parts += stage.rest
    return stages


def device_bytes(stages: Iterable[Stage], device: VulkanDevice) -> int:
    """Return the bytes of Vulkan memory that these stages hold, weights and KV caches included."""
    programs = [stage.plan.program for stage in stages]
    memories = [plan_memory(program, device.capabilities) for program in programs]
    weights = {identity(storage): storage.nbytes for memory in memories for storage in memory.constants}
    lent = [cache.storage for program in programs for cache in program.caches]
    caches = sum(each.quads * each.format.quad_bytes for each in lent)
    staging = 0 if device.blob_allocator.maps_buffers else sum(map(staging_bytes, programs))
    return sum(weights.values()) + sum(memory.nbytes for memory in memories) + caches + staging
