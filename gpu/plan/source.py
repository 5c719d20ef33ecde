"""The GLSL that precedes a kernel: its sizes, its operands and its `emit`.

Kernels know nothing of formats, access or fusion. All of that is decided here.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

from .program import FIRST_OPERAND_BINDING, FLAGS_BINDING, SIZES_BINDING, Access, Format, Shader

Lanes = Literal["aligned", "splat", "shifted", "strided"]
SHARED_FILES = ("include/common.glsl", "include/formats.glsl", "include/operations.glsl")
SIZE_TYPES = {"i": "int", "f": "float"}
HALF_FORMATS = (Format.FP16, Format.FP16_PACKED)


class Encoding(NamedTuple):
    """How GLSL spells a format. `{}` stands for the value."""

    element: str
    from_buffer: str
    to_buffer: str
    image_format: str
    texel_prefix: str = ""
    from_texel: str = "{}"
    to_texel: str = "{}"
    extension: str = ""


ENCODINGS = {
    Format.FP32: Encoding("vec4", "{}", "{}", "rgba32f"),
    Format.FP16: Encoding(
        "f16vec4", "vec4({})", "f16vec4(round_to_half({}))", "rgba16f", "", "{}", "round_to_half({})",
        "GL_EXT_shader_16bit_storage",
    ),
    Format.FP16_PACKED: Encoding(
        "uvec2", "unpack_halves({})", "pack_halves({})", "rgba16f", "", "{}", "round_to_half({})"
    ),
    Format.BF16: Encoding(
        "uvec2", "unpack_bfloats({})", "pack_bfloats({})", "rgba16ui", "u", "from_bfloats({})", "to_bfloats({})"
    ),
    Format.INT8: Encoding(
        "i8vec4", "vec4(ivec4({}))", "i8vec4(ivec4({}))", "rgba8i", "i", "vec4({})", "ivec4({})",
        "GL_EXT_shader_8bit_storage",
    ),
    Format.INT8_PACKED: Encoding("int", "unpack_bytes({})", "pack_bytes({})", "rgba8i", "i", "vec4({})", "ivec4({})"),
}  # fmt: skip


class Port(NamedTuple):
    """What the GLSL must know of one operand."""

    name: str
    format: Format
    access: Access
    writes: bool
    pages: int  # bindings, for a buffer past the binding range
    outer_axes: int = 0  # not 0: it is addressed by row and quad
    lanes: Lanes = "aligned"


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
    half_arithmetic: bool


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
        lines += _accessors(port, FIRST_OPERAND_BINDING + len(accesses), interface.guarded)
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


def _accessors(port: Port, binding: int, guarded: bool) -> list[str]:
    name = port.name
    declare = _DECLARATIONS[port.access]
    declarations, load, store = declare(port, ENCODINGS[port.format], binding)
    lines = [
        *declarations,
        # The clamp makes a load from outside the storage harmless on every device.
        f"vec4 {name}_load(int quad) {{ int i = int(min(uint(quad), uint(p.{name}_last))); {load} }}",
        f"float {name}_scalar(int index) {{ return lane({name}_load(index >> 2), index & 3); }}",
    ]
    if port.writes:
        check = "flag_overflow(v); " if guarded and port.format in HALF_FORMATS else ""
        lines.append(f"void {name}_store(int i, vec4 v) {{ {check}{store} }}")
    return lines + (_row_accessors(port) if port.outer_axes else [])


def _buffer(port: Port, encoding: Encoding, binding: int) -> tuple[list[str], str, str]:
    name, qualifier = port.name, "" if port.writes else "readonly "
    declarations, loads, stores = [], [], []
    for page in range(port.pages):
        array = f"{name}_page{page}"
        declarations.append(
            f"layout(binding = {binding + page}) {qualifier}buffer {array}_block {{ {encoding.element} {array}[]; }};"
        )
        element = f"{array}[i - {page} * p.{name}_page]" if page else f"{array}[i]"
        condition = f"if (i < {page + 1} * p.{name}_page) " if page < port.pages - 1 else ""
        loads.append(f"{condition}return {encoding.from_buffer.format(element)};")
        stores.append(f"{condition}{element} = {encoding.to_buffer.format('v')};")
    return declarations, " ".join(loads), " else ".join(stores)


def _texel_buffer(port: Port, encoding: Encoding, binding: int) -> tuple[list[str], str, str]:
    texels = f"{port.name}_texels"
    declaration = f"layout(binding = {binding}) uniform {encoding.texel_prefix}samplerBuffer {texels};"
    return [declaration], f"return {encoding.from_texel.format(f'texelFetch({texels}, i)')};", ""


def _storage_texel_buffer(port: Port, encoding: Encoding, binding: int) -> tuple[list[str], str, str]:
    texels, layout = f"{port.name}_texels", f"layout(binding = {binding}, {encoding.image_format})"
    declaration = f"{layout} readonly uniform {encoding.texel_prefix}imageBuffer {texels};"
    return [declaration], f"return {encoding.from_texel.format(f'imageLoad({texels}, i)')};", ""


def _image(port: Port, encoding: Encoding, binding: int) -> tuple[list[str], str, str]:
    image, qualifier = f"{port.name}_image", "" if port.writes else "readonly "
    layout = f"layout(binding = {binding}, {encoding.image_format})"
    place = f"{image}, image_position(i, p.{port.name}_width_bits)"
    return (
        [f"{layout} {qualifier}uniform {encoding.texel_prefix}image2D {image};"],
        f"return {encoding.from_texel.format(f'imageLoad({place})')};",
        f"imageStore({place}, {encoding.to_texel.format('v')});",
    )


_DECLARATIONS = {
    Access.BUFFER: _buffer,
    Access.TEXEL: _texel_buffer,
    Access.STORAGE_TEXEL: _storage_texel_buffer,
    Access.IMAGE: _image,
}


def _row_accessors(port: Port) -> list[str]:
    name = port.name
    peel = "".join(
        f"start += peel(row, p.{name}_size{axis}) * p.{name}_stride{axis}; "
        for axis in range(port.outer_axes - 1, 0, -1)
    )
    strided_lanes = ", ".join(f"{name}_scalar(first + {lane} * p.{name}_step)" for lane in range(4))
    read = {
        "aligned": f"return {name}_load((start >> 2) + quad);",
        "splat": f"return vec4({name}_scalar(start));",
        "shifted": f"int i = (start >> 2) + quad; return window({name}_load(i), {name}_load(i + 1), start & 3);",
        "strided": f"int first = start + 4 * quad * p.{name}_step; return vec4({strided_lanes});",
    }[port.lanes]
    return [
        f"int {name}_row(int row) {{ int start = p.{name}_offset; {peel}return start + row * p.{name}_stride0; }}",
        f"vec4 {name}_at(int row, int quad) {{ int start = {name}_row(row); {read} }}",
    ]


def _emit(interface: Interface, steps: tuple[str, ...]) -> list[str]:
    others = "result_load(i)" if interface.merges else "vec4(0)"
    return [
        "void emit(int row, int quad, vec4 v) {",
        "    if (row >= p.rows || quad >= p.quads) return;",
        *(["    flag_infinite_sum(v);"] if interface.guarded and interface.half_arithmetic else []),
        *(f"    v = {step};" for step in steps),
        "    int i = (result_row(row) >> 2) + quad;",
        f"    v = mix({others}, v, lanes_below(quad, p.row_length));",
        *([f"    v = mix(v, {others}, lanes_below(quad, p.first_lane));"] if interface.merges else []),
        "    result_store(i, v);",
        "}",
    ]
