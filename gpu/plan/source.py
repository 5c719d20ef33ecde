"""The GLSL that precedes a kernel: its sizes, its operands and its `emit`.

Kernels know nothing of formats, access or fusion. shaders/README.md shows the whole of an assembled kernel.
"""

from functools import lru_cache
from typing import NamedTuple

from .accessors import ENCODINGS, HALF_FORMATS, Port, accessors
from .program import FIRST_OPERAND_BINDING, FLAGS_BINDING, SIZES_BINDING, Access, Shader

__all__ = ["HALF_FORMATS", "SHARED_FILES", "Interface", "shader_for"]

SHARED_FILES = ("include/common.glsl", "include/formats.glsl", "include/operations.glsl")
SIZE_TYPES = {"i": "int", "f": "float"}


class Interface(NamedTuple):
    """All that decides a kernel's text. Sizes do not, so one pipeline serves every shape."""

    shader: str
    body: str
    group: int
    extensions: tuple[str, ...]
    defines: tuple[tuple[str, str | int], ...]
    constants: tuple[tuple[str, int], ...]
    size_names: tuple[str, ...]
    size_codes: str  # for each size, struct's letter: i or f
    ports: tuple[Port, ...]
    steps: tuple[str, ...] | None  # None: the kernel has no `emit`
    merges: bool  # the result shares its first and last quads with other data
    guarded: bool


@lru_cache(maxsize=4096)
def shader_for(interface: Interface) -> Shader:
    buffers = (port for port in interface.ports if port.access is Access.BUFFER)
    extensions = {"GL_EXT_control_flow_attributes", *interface.extensions}
    extensions |= {ENCODINGS[port.format].extension for port in buffers} - {""}
    sizes = " ".join(
        f"{SIZE_TYPES[code]} {name};" for name, code in zip(interface.size_names, interface.size_codes, strict=True)
    )
    lines = [
        "#version 450",
        *(f"#extension {name} : require" for name in sorted(extensions)),
        f"#define GROUP {interface.group}",
        *(["#define HAS_ITEMS"] if "items" in interface.size_names else []),
        *(f"#define {name} {value}" for name, value in interface.defines),
        *(f"layout(constant_id = {id}) const int {name} = 1;" for id, (name, _) in enumerate(interface.constants)),
        f"struct Sizes {{ {sizes} }};",
        f"layout(binding = {SIZES_BINDING}) uniform SizesBlock {{ Sizes given_sizes; }};",
        # Read once: lavapipe checks the bounds of every load, and never lifts one out of a loop.
        "Sizes p = given_sizes;",
        *(f'#include "{name}"' for name in SHARED_FILES),
    ]
    if interface.guarded:
        lines += [f"#define FLAGS_BINDING {FLAGS_BINDING}", '#include "include/overflow.glsl"']
    accesses: list[Access] = []
    for port in interface.ports:
        lines += accessors(port, FIRST_OPERAND_BINDING + len(accesses), interface.guarded, dict(interface.defines))
        accesses += [port.access] * port.pages
    if interface.steps is not None:
        lines += _emit(interface, interface.steps)
    lines.append(interface.body or f'#include "{interface.shader}.comp"')
    return Shader(
        interface.shader,
        "\n".join(lines) + "\n",
        tuple(value for _, value in interface.constants),
        tuple(accesses),
        interface.guarded,
        any("subgroup" in name for name in extensions),
    )


def _emit(interface: Interface, steps: tuple[str, ...]) -> list[str]:
    others = "result_load(i)" if interface.merges else "vec4(0)"
    ragged = next(port.ragged for port in interface.ports if port.name == "result")
    return [
        "void emit(int row, int quad, vec4 v) {",
        "    if (row >= p.rows || quad >= p.quads) return;",
        *(f"    v = {step};" for step in steps),
        *(["    record_sample(row, quad, v, p.rows, p.first_lane, p.row_length);"] if interface.guarded else []),
        "    int i = (result_row(row) >> 2) + quad;",
        *([f"    v = mix({others}, v, lanes_below(quad, p.row_length));"] if ragged else []),
        *([f"    v = mix(v, {others}, lanes_below(quad, p.first_lane));"] if interface.merges else []),
        "    result_store(i, v);",
        "}",
    ]
