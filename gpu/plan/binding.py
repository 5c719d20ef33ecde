"""Turn a Kernel and its destination into a Dispatch, within the device's limits."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from math import prod
from numbers import Integral

from ...core.tensor.sizes import capacity, current, exported, roomiest, typical
from ...core.tensor.trace import active_trace
from .capabilities import Capabilities
from .divisors import inverses
from .ports import describe, numbered
from .program import Access, Binding, Dispatch, Format, Storage, Uniform, View
from .source import HALF_FORMATS, Interface, shader_for
from .traits import traits_of
from .values import Kernel, Operand, Rows, Step, Unsupported
from .views import ceil_div, quads_of, without

Sizes = dict[str, int | float]


def bind(
    kernel: Kernel,
    steps: Sequence[Step],
    result: Rows | None,
    layers: tuple[int, ...],
    capabilities: Capabilities,
    *,
    guard: bool,
    after_rounding: bool = False,
    merges: bool = False,
) -> Dispatch:
    """With `merges`, the lanes of the result's quads that lie outside it keep their values.

    `after_rounding`: an earlier dispatch of the plan used fp16, whose error this one may magnify.
    """
    sizes: Sizes = {}
    for name, value in kernel.sizes.items():
        if isinstance(value, tuple):
            sizes.update(zip(numbered(name, len(value)), value, strict=True))
        else:
            sizes[name] = value
    operands: dict[str, Operand] = {**kernel.reads, **kernel.writes}
    written = set(kernel.writes)
    expressions = tuple(_spell(step, operands, sizes) for step in steps)
    threads, flops = kernel.threads or 0, kernel.flops
    if result:
        operands["result"] = result
        written.add("result")
        rows, length = prod(without(result.view.shape, result.axis)), result.view.shape[result.axis] + result.shift
        sizes.update(rows=rows, quads=quads_of(length), row_length=length, first_lane=result.shift)
        flops += rows * length * len(steps)
        if kernel.threads is None:
            items = _items(rows * quads_of(length), kernel, capabilities)
            if traits_of(capabilities).quads_a_thread > 1:  # without `items`, a kernel has no loop
                sizes["items"] = items
            threads = ceil_div(rows * quads_of(length), items)
    sizes.update(inverses(kernel.shader, kernel.body, sizes))

    storages = {name: storage_of(operand) for name, operand in operands.items()}
    guarded = guard and (after_rounding or any(storage.format in HALF_FORMATS for storage in storages.values()))
    accesses = _accesses(storages, written, guarded, capabilities, layers[0])
    ports, bindings, traffic = [], [], 0
    for name, operand in operands.items():
        storage, access, writes = storages[name], accesses[name], name in written
        page = page_quads(storage.format, capabilities)
        port, own_sizes, own_traffic = describe(name, operand, storage, access, writes, page)
        ports.append(port)
        sizes.update(own_sizes)
        bindings += _pages(storage, access, writes, page)
        traffic += roomiest(own_traffic)

    values, traced, uniforms = _words(sizes, has_uniforms=bool(kernel.body))
    codes = _codes(tuple(map(type, values)))
    interface = Interface(
        kernel.shader,
        kernel.body,
        kernel.group,
        kernel.extensions,
        tuple(kernel.defines.items()),
        tuple(kernel.constants.items()),
        tuple(sizes),
        codes,
        tuple(ports),
        expressions if result else None,
        merges,
        guarded,
    )
    try:
        packed = struct.pack("<" + codes, *values)
    except (struct.error, OverflowError):
        raise Unsupported("one of its sizes does not fit 32 bits", layers[0]) from None
    variant = f"{kernel.shader}/{kernel.variant}" if kernel.variant else kernel.shader
    groups = ceil_div(threads, kernel.group)
    return Dispatch(
        shader_for(interface),
        tuple(bindings),
        packed,
        capacity(groups),
        layers,
        variant,
        roomiest(flops),
        traffic,
        exported(groups),
        tuple(traced),
        uniforms,
        interface.size_names,
        codes,
    )


def storage_of(operand: Operand) -> Storage:
    if isinstance(operand, Rows):
        return operand.view.storage
    return operand.storage if isinstance(operand, View) else operand


def page_count(storage: Storage, capabilities: Capabilities) -> int:
    return ceil_div(storage.capacity, page_quads(storage.format, capabilities))


def page_quads(format: Format, capabilities: Capabilities) -> int:
    """Return the most quads that one descriptor binds."""
    alignment = capabilities.offset_alignment
    return capabilities.max_storage_range // alignment * alignment // format.quad_bytes


@lru_cache(maxsize=1024)
def _codes(types: tuple[type, ...]) -> str:
    return "".join("i" if issubclass(kind, Integral) else "f" for kind in types)


def _words(
    sizes: Sizes, has_uniforms: bool
) -> tuple[list[int | float], list[tuple[int, int]], tuple[tuple[int, Uniform], ...]]:
    """Return the sizes as plain numbers, and the words that each run writes anew: with a slot, or with a Uniform."""
    values, traced = list(sizes.values()), []
    uniforms: list[tuple[int, Uniform]] = []
    if has_uniforms:
        for word, value in enumerate(values):
            if isinstance(value, Uniform):
                uniforms.append((word, value))
                values[word] = value.value
    if active_trace.get():
        traced = [(word, slot) for word, slot in enumerate(map(exported, values)) if slot is not None]
        values = [current(value) for value in values]
    return values, traced, tuple(uniforms)


def _spell(step: Step, operands: dict[str, Operand], sizes: Sizes) -> str:
    """Return a step's GLSL, and add what it reads to the operands and sizes."""
    arguments = []
    for operand in step.operands:
        if operand is None:
            arguments.append("v")
        elif isinstance(operand, Rows):
            name = f"operand{len(operands)}"
            operands[name] = operand
            arguments.append(f"{name}_at(row, quad)")
        else:
            name = f"scalar{len(sizes)}"
            sizes[name] = 1.0 * operand
            arguments.append(f"vec4(p.{name})")
    return step.expression.format(*arguments)


def _items(quads: int, kernel: Kernel, capabilities: Capabilities) -> int:
    """Return the quads that each thread computes."""
    traits = traits_of(capabilities)
    within_loop_limit = traits.max_loops // capacity(kernel.loops)
    return max(1, min(traits.quads_a_thread, typical(quads) // traits.busy_threads, within_loop_limit))


def _accesses(
    storages: dict[str, Storage], written: set[str], guarded: bool, capabilities: Capabilities, layer: int
) -> dict[str, Access]:
    pages = {name: page_count(storage, capabilities) for name, storage in storages.items() if not storage.image_width}
    if len(storages) - len(pages) + guarded > capabilities.max_storage_images:
        raise Unsupported("it needs more images than the device binds at once", layer)
    accesses = dict.fromkeys(storages, Access.IMAGE) | dict.fromkeys(pages, Access.BUFFER)
    changed = {storages[name] for name in written}
    excess = sum(pages.values()) - capabilities.max_storage_buffers
    preferred = traits_of(capabilities).reads
    has_slots = len(storages) + guarded <= capabilities.max_storage_images
    texels = Access.STORAGE_TEXEL if preferred is Access.STORAGE_TEXEL and has_slots else Access.TEXEL
    for name, count in pages.items():
        can_be_texels = storages[name] not in changed and storages[name].capacity <= capabilities.max_texel_elements
        if can_be_texels and (preferred is not Access.BUFFER or excess > 0):
            accesses[name] = texels
            excess -= count
    if excess > 0:
        raise Unsupported("it needs more buffers than the device binds at once", layer)
    return accesses


def _pages(storage: Storage, access: Access, writes: bool, page: int) -> list[Binding]:
    if access is not Access.BUFFER or storage.capacity <= page:
        return [Binding(storage, access, writes, 0, storage.capacity)]
    starts = range(0, storage.capacity, page)
    return [Binding(storage, access, writes, start, min(page, storage.capacity - start)) for start in starts]
