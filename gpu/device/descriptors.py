"""The descriptor sets of a whole program, made in a handful of calls."""

from collections import Counter
from collections.abc import Sequence

from .context import Scope
from .driver import Handle, vk
from .memory import Image, Span
from .pipeline import Pipeline

# What one descriptor refers to. A span that is viewed as texels comes with its VkFormat.
Resource = Span | Image | tuple[Span, int]


def create_sets(scope: Scope, pipelines: Sequence[Pipeline], resources: Sequence[Sequence[Resource]]) -> Handle:
    """Return an array with a set for each pipeline, given its resources in the order of its bindings."""
    sets = vk.array("VkDescriptorSet", len(pipelines))
    if not pipelines:
        return sets
    counts = Counter(kind for pipeline in pipelines for kind in pipeline.descriptor_types.values())
    pool = scope.create("DescriptorPool", maxSets=len(sets), poolSizeCount=len(counts), pPoolSizes=list(counts.items()))
    layouts = [pipeline.set_layout for pipeline in pipelines]
    info = vk.struct(
        "DescriptorSetAllocateInfo", descriptorPool=pool, descriptorSetCount=len(sets), pSetLayouts=layouts
    )
    vk.AllocateDescriptorSets(scope.context.handle, info, sets)

    total, null, tag = counts.total(), vk.NULL, vk.STRUCTURE_TYPE_WRITE_DESCRIPTOR_SET
    buffers = vk.array("VkDescriptorBufferInfo", total)
    images = vk.array("VkDescriptorImageInfo", total)
    texels = vk.array("VkBufferView", total)
    views: dict[tuple[Span, int], Handle] = {}
    writes: list[tuple[object, ...]] = []
    for descriptors, pipeline, own in zip(sets, pipelines, resources, strict=True):
        for (binding, kind), resource in zip(pipeline.descriptor_types.items(), own, strict=True):
            slot = len(writes)
            if isinstance(resource, Span):
                buffers[slot] = resource.block.buffer, resource.offset, resource.size
                pointers = null, buffers + slot, null
            elif isinstance(resource, Image):
                images[slot] = null, resource.view, vk.IMAGE_LAYOUT_GENERAL
                pointers = images + slot, null, null
            else:
                if resource not in views:
                    (block, offset, size), format = resource
                    views[resource] = scope.create(
                        "BufferView", buffer=block.buffer, format=format, offset=offset, range=size
                    )
                texels[slot] = views[resource]
                pointers = null, null, texels + slot
            writes.append((tag, null, descriptors, binding, 0, 1, kind, *pointers))
    vk.UpdateDescriptorSets(scope.context.handle, total, vk.array("VkWriteDescriptorSet", writes), 0, null)
    return sets
