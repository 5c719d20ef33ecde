"""The switches that decide where and how a Net runs."""

import difflib
from dataclasses import dataclass, fields
from typing import Annotated, Any

from .arguments import checked_methods, fits, require
from .errors import misuse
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


@checked_methods
@dataclass
class Option(Stored):
    """ncnn's options. docs/options.md says what each one does here."""

    lightmode: bool = True
    num_threads: int = get_physical_big_cpu_count()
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

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in FIELD_KINDS and type(self) is Option:
            close = difflib.get_close_matches(name, FIELD_KINDS, n=1)
            raise misuse(
                f"there is no option {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""), AttributeError
            )
        if name in HOST_ALLOCATORS and hasattr(value, "vkdev"):
            right = "staging_vkallocator" if value.for_host else name.replace("_allocator", "_vkallocator")
            setter = "" if right == "kvcache_vkallocator" else f", or to Extractor.set_{right}"
            raise misuse(f"{name} takes host memory; give a {type(value).__name__} to opt.{right}{setter}", TypeError)
        require(name, value, FIELD_KINDS.get(name, Any))
        if FIELD_KINDS.get(name) is _Count:
            value = getattr(Option, name) if value is None else int(value)
        vars(self)[name] = value

    def _restore(self, state: State) -> None:
        Option.__init__(self)
        vars(self).update(state)


HOST_ALLOCATORS = ("blob_allocator", "workspace_allocator", "kvcache_allocator")
_Switch = Annotated[Any, lambda value: not isinstance(value, str | bytes), "True or False"]  # "false" would be true
_HostAllocator = Annotated[Any, lambda value: value is None or hasattr(value, "fastMalloc"), "an Allocator or None"]
_Count = Annotated[Any, lambda value: value is None or (fits(value, float) and abs(value) < 2**31), "an integer"]
FIELD_KINDS: dict[str, Any] = {each.name: {bool: _Switch, int: _Count}.get(each.type, Any) for each in fields(Option)}  # type: ignore[arg-type]
FIELD_KINDS |= dict.fromkeys(HOST_ALLOCATORS, _HostAllocator)


def snapshot(option: Option) -> Option:
    """Return a copy. This runs for every Extractor, and is several times faster than copy.copy."""
    twin = object.__new__(Option)
    vars(twin).update(vars(option))
    return twin


def narrowed(option: Option, featmask: int) -> Option:
    """Return the options that are left to a layer with this featmask."""
    if not featmask:
        return option
    option = snapshot(option)
    for bit, names in FEATMASK_BITS.items():
        if featmask >> bit & 1:
            vars(option).update(dict.fromkeys(names, False))
    if featmask >> SINGLE_THREAD_BIT & 1:
        option.num_threads = 1
    return option
