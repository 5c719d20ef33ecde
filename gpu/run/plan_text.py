"""A plan as text, for VKNCNN_DEBUG=plans."""

import struct

from ...core.graph import Graph
from ...core.inference import describe
from ..device.debug_files import kernel_file_name
from ..plan.memory_plan import lifetimes
from ..plan.program import Dispatch, Storage, View
from ..plan.target import Plan


def plan_text(graph: Graph, plan: Plan) -> str:
    """Sizes are those that the plan was made at. A star marks a size that each run computes anew."""
    program, lives = plan.program, lifetimes(plan.program)
    names = {storage: f"s{index}" for index, storage in enumerate(lives)}

    def blob_line(role: str, blob: int, view: View) -> str:
        return f"{role} {graph.blobs[blob].name!r}: {view.shape} in {names[view.storage]}, strides {view.strides}"

    lines = [blob_line("input", *entry) for entry in program.inputs.items()]
    lines += [blob_line("output", *entry) for entry in program.outputs.items()]
    lines += [
        "",
        *(
            f"{names[storage]}: {_storage(storage)}, steps {life.first} to {life.last}"
            for storage, life in lives.items()
        ),
    ]
    for step, dispatch in enumerate(program.dispatches):
        groups = f"{dispatch.groups} groups" + " at most" * (dispatch.groups_slot is not None)
        lines += [
            "",
            f"step {step}: {dispatch.variant}, {groups}, {kernel_file_name(dispatch.shader)}",
            *(f"    {describe(graph.layers[index])}" for index in dispatch.layers),
            "    reads " + " ".join(names[each.storage] for each in dispatch.bindings if not each.writes),
            "    writes " + " ".join(names[each.storage] for each in dispatch.bindings if each.writes),
            f"    sizes {_sizes(dispatch)}",
        ]
    lines += [
        f"\nproduct in {describe(graph.layers[choice.layer])}: {work.padding:.1%} padding, "
        f"{work.fill:.2f} of the threads that fill the device, k in {work.splits} parts"
        for choice in plan.choices
        if (work := choice.work)
    ]
    lines += [f"\non numpy: {describe(graph.layers[index])}, because {why}" for index, why in plan.refused.items()]
    return "\n".join(lines) + "\n"


def _storage(storage: Storage) -> str:
    if storage.lent:
        return f"KV cache, {storage.quads} quads of {storage.format.glsl}"
    kind = "weights" if storage.constant else "image" if storage.image_width else "buffer"
    return f"{kind}, {storage.quads} of {storage.capacity} quads of {storage.format.glsl}"


def _sizes(dispatch: Dispatch) -> str:
    varying = {word for word, *_ in (*dispatch.traced, *dispatch.uniforms)}
    values = struct.unpack("<" + dispatch.size_codes, dispatch.sizes)
    words = enumerate(zip(dispatch.size_names, values, strict=True))
    return " ".join(f"{name}={value}{'*' * (word in varying)}" for word, (name, value) in words)
