"""The switches that decide where and how a Net runs."""

import operator
from dataclasses import dataclass, field, fields
from typing import Any

from .processor import get_physical_big_cpu_count
from .stored import State, Stored

# The options that each bit of a layer's featmask turns off. Bits 0 to 7 are ncnn's.
FEATMASK_BITS = {
    0: ("use_fp16_arithmetic",),
    1: ("use_fp16_storage", "use_fp16_packed"),
    2: ("use_bf16_storage", "use_bf16_packed"),
    3: ("use_int8_packed", "use_int8_storage", "use_int8_arithmetic"),
    4: ("use_vulkan_compute",),
    5: ("use_sgemm_convolution",),
    6: ("use_winograd_convolution",),
    8: ("use_image_storage",),
    9: ("use_subgroup_ops",),
    10: ("use_shader_local_memory",),
}
SINGLE_THREAD_BIT = 7


@dataclass(slots=True)
class Option(Stored):
    """ncnn's options. docs/options.md says what each one does here."""

    lightmode: bool = True
    num_threads: int = field(default_factory=get_physical_big_cpu_count)
    openmp_blocktime: int = 20
    flush_denormals: int = 3

    blob_allocator: Any = None
    workspace_allocator: Any = None
    kvcache_allocator: Any = None
    blob_vkallocator: Any = None
    workspace_vkallocator: Any = None
    staging_vkallocator: Any = None
    kvcache_vkallocator: Any = None
    pipeline_cache: Any = None
    kvcache_max_seqlen_hint: int = 0
    use_local_pool_allocator: bool = True

    use_vulkan_compute: bool = False
    use_image_storage: bool = False
    use_tensor_storage: bool = False
    use_packing_layout: bool = True
    use_shader_pack8: bool = False
    use_shader_local_memory: bool = True
    use_cooperative_matrix: bool = True
    use_a53_a55_optimized_kernel: bool = False

    use_fp16_packed: bool = True
    use_fp16_storage: bool = True
    use_fp16_arithmetic: bool = False
    use_fp16_overflow_guard: bool = True
    use_bf16_packed: bool = False
    use_bf16_storage: bool = False
    use_int8_inference: bool = True
    use_int8_packed: bool = True
    use_int8_storage: bool = True
    use_int8_arithmetic: bool = False

    use_subgroup_ops: bool = True
    use_subgroup_basic: bool = True
    use_subgroup_vote: bool = True
    use_subgroup_ballot: bool = True
    use_subgroup_shuffle: bool = True

    use_sgemm_convolution: bool = True
    use_winograd_convolution: bool = True
    use_winograd23_convolution: bool = True
    use_winograd43_convolution: bool = True
    use_winograd63_convolution: bool = True

    def _store(self) -> State:
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    def _restore(self, state: State) -> None:
        Option.__init__(self, **state)


_values_of = operator.attrgetter(*(declared.name for declared in fields(Option)))


def snapshot(option: Option) -> Option:
    """Return a copy. This runs for every Extractor, and is several times faster than copy.copy."""
    return Option(*_values_of(option))


def narrowed(option: Option, featmask: int) -> Option:
    """Return the options that are left to a layer with this featmask."""
    if not featmask:
        return option
    option = snapshot(option)
    for bit, names in FEATMASK_BITS.items():
        if featmask >> bit & 1:
            for name in names:
                setattr(option, name, False)
    if featmask >> SINGLE_THREAD_BIT & 1:
        option.num_threads = 1
    return option
