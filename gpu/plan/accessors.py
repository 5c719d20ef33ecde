"""The GLSL through which a kernel reads and writes one operand, whatever its format, descriptor and strides."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from .program import Access, Format

Lanes = Literal["aligned", "splat", "shifted", "strided"]
HALF_FORMATS = (Format.FP16, Format.FP16_PACKED)
WORDS_BYTES = 16


class Encoding(NamedTuple):
    """How GLSL spells a format. `{}` stands for the value."""

    element: str  # a quad in a buffer
    from_buffer: str
    to_buffer: str
    image_format: str
    texel_prefix: str = ""
    from_texel: str = "{}"
    to_texel: str = "{}"
    extension: str = ""
    scalar: str = ""  # one number in a buffer, where GLSL has such a type


ENCODINGS = {
    Format.FP32: Encoding("vec4", "{}", "{}", "rgba32f", scalar="float"),
    Format.FP16: Encoding(
        "f16vec4", "vec4({})", "f16vec4(round_to_half({}))", "rgba16f", "", "{}", "round_to_half({})",
        "GL_EXT_shader_16bit_storage", "float16_t",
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
    Format.UINT8: Encoding(
        "uint", "unpack_uint8s({})", "uint(pack_bytes({}))", "rgba8ui", "u", "vec4({})", "uvec4({})"
    ),
    Format.UINT16: Encoding(
        "uvec2", "vec4(split_words({}))", "join_words(uvec4({}))", "rgba16ui", "u", "vec4({})", "uvec4({})"
    ),
    Format.UINT32: Encoding("uvec4", "vec4({})", "uvec4({})", "rgba32ui", "u", "vec4({})", "uvec4({})"),
}  # fmt: skip
# The same bytes in 32-bit types, which a kernel may keep in variables without an arithmetic extension.
PACKED_FORMATS = {Format.FP16: Format.FP16_PACKED, Format.INT8: Format.INT8_PACKED}


class Port(NamedTuple):
    """What the GLSL must know of one operand."""

    name: str
    format: Format
    access: Access
    writes: bool
    pages: int  # bindings, for a buffer past the binding range
    outer_axes: int = 0  # not 0: it is addressed by row and quad
    lanes: Lanes = "aligned"
    ragged: bool = True  # a row may end inside a quad


def accessors(port: Port, binding: int, guarded: bool, defines: Collection[str]) -> list[str]:
    """Return the operand's declarations and functions. The defines NAME_BITS and NAME_WORDS ask for the raw ones."""
    name, encoding = port.name, ENCODINGS[port.format]
    declarations, load, store = (_buffer if port.access is Access.BUFFER else _texels)(port, encoding, binding)
    lines = [*declarations, f"vec4 {name}_load(int quad) {{ int i = {_clamped(port, 'quad')}; {load} }}"]
    lines += _scalar(port, encoding, binding)
    if port.writes:
        check = "flag_overflow(v); " if guarded and port.format in HALF_FORMATS else ""
        lines.append(f"void {name}_store(int i, vec4 v) {{ {check}{store} }}")
    if f"{name}_BITS" in defines or f"{name}_WORDS" in defines:
        lines += _bits(port, binding)
    if f"{name}_WORDS" in defines:
        lines += _words(port, binding)
    return lines + (_row_accessors(port) if port.outer_axes else [])


def _clamped(port: Port, quad: str) -> str:
    """The clamp makes a load from outside the storage harmless on every device."""
    return f"int(min(uint({quad}), uint(p.{port.name}_last)))"


def _arrays(
    port: Port, binding: int, label: str, element: str, scale: str = ""
) -> tuple[list[str], list[tuple[str, str]]]:
    """Declare a buffer as arrays of `element`, one a page. `scale` turns a count of quads into one of elements.

    Return the declarations, and for each page the `if` that picks it and its element number `i`.
    """
    qualifier, length = "" if port.writes else "readonly ", f"(p.{port.name}_page{scale})"
    declarations, places = [], []
    for page in range(port.pages):
        array = f"{port.name}_{label}{page}"
        declarations.append(
            f"layout(binding = {binding + page}) {qualifier}buffer {array}_block {{ {element} {array}[]; }};"
        )
        condition = f"if (i < {page + 1} * {length}) " if page < port.pages - 1 else ""
        places.append((condition, f"{array}[i - {page} * {length}]" if page else f"{array}[i]"))
    return declarations, places


def _returned(places: list[tuple[str, str]], conversion: str = "{}") -> str:
    return " ".join(f"{condition}return {conversion.format(element)};" for condition, element in places)


def _buffer(port: Port, encoding: Encoding, binding: int) -> tuple[list[str], str, str]:
    """Return the declarations, the statement that loads quad `i`, and the one that stores `v` there."""
    declarations, places = _arrays(port, binding, "page", encoding.element)
    stores = (f"{condition}{element} = {encoding.to_buffer.format('v')};" for condition, element in places)
    return declarations, _returned(places, encoding.from_buffer), " else ".join(stores)


def _texels(port: Port, encoding: Encoding, binding: int) -> tuple[list[str], str, str]:
    """As `_buffer`, for a texel buffer or an image."""
    kind = {Access.TEXEL: "samplerBuffer", Access.STORAGE_TEXEL: "imageBuffer", Access.IMAGE: "image2D"}[port.access]
    layout = f"layout(binding = {binding}, {encoding.image_format}){'' if port.writes else ' readonly'}"
    if port.access is Access.TEXEL:
        layout = f"layout(binding = {binding})"
    return (
        [f"{layout} uniform {encoding.texel_prefix}{kind} {port.name}_texels;"],
        f"return {encoding.from_texel.format(_fetched_texel(port))};",
        f"imageStore({_texel_place(port)}, {encoding.to_texel.format('v')});",
    )


def _texel_place(port: Port) -> str:
    position = f"image_position(i, p.{port.name}_width_bits)" if port.access is Access.IMAGE else "i"
    return f"{port.name}_texels, {position}"


def _fetched_texel(port: Port) -> str:
    return f"{'texelFetch' if port.access is Access.TEXEL else 'imageLoad'}({_texel_place(port)})"


def _scalar(port: Port, encoding: Encoding, binding: int) -> list[str]:
    """A buffer that is only read is declared a second time, so that one number costs no load of its whole quad."""
    name = port.name
    if port.access is not Access.BUFFER or port.writes or port.pages > 1 or not encoding.scalar:
        return [f"float {name}_scalar(int index) {{ return lane({name}_load(index >> 2), index & 3); }}"]
    declarations, places = _arrays(port, binding, "scalars", encoding.scalar)
    clamp = f"uint i = min(uint(index), uint(4 * p.{name}_last + 3));"
    return [*declarations, f"float {name}_scalar(int index) {{ {clamp} {_returned(places, 'float({})')} }}"]


def _bits(port: Port, binding: int) -> list[str]:
    """NAME_bits(quad) is a quad as it is stored, of the type NAME_Bits. NAME_decode makes numbers of that."""
    name, packed = port.name, ENCODINGS[PACKED_FORMATS.get(port.format, port.format)]
    declarations: list[str] = []
    if port.access is Access.BUFFER:
        declarations, places = _arrays(port, binding, "packed", packed.element)
        load = _returned(places)
    elif packed.element == "uvec4":  # a float could not carry these
        load = f"return {_fetched_texel(port)};"
    else:
        load = f"return {packed.to_buffer.format(packed.from_texel.format(_fetched_texel(port)))};"
    return [
        *declarations,
        f"#define {name}_Bits {packed.element}",
        f"{packed.element} {name}_bits(int quad) {{ int i = {_clamped(port, 'quad')}; {load} }}",
        f"vec4 {name}_decode({packed.element} bits) {{ return {packed.from_buffer.format('bits')}; }}",
    ]


def _words(port: Port, binding: int) -> list[str]:
    """NAME_words(run) is the storage's n-th run of 16 bytes. The storage must be made of such runs."""
    name, quads = port.name, WORDS_BYTES // port.format.quad_bytes
    if port.access is Access.BUFFER:
        shift = f" >> {quads.bit_length() - 1}"
        declarations, places = _arrays(port, binding, "runs", "uvec4", shift)
        body = f"int i = int(min(uint(run), uint(p.{name}_last{shift}))); {_returned(places)}"
    else:
        parts = ", ".join(f"{name}_bits({quads} * run + {index})" for index in range(quads))
        declarations, body = [], f"return {'floatBitsToUint' if port.format is Format.FP32 else 'uvec4'}({parts});"
    return [*declarations, f"uvec4 {name}_words(int run) {{ {body} }}"]


def _row_accessors(port: Port) -> list[str]:
    name = port.name
    peel = "".join(
        f"start += PEEL(row, {name}_size{axis}) * p.{name}_stride{axis}; " for axis in range(port.outer_axes - 1, 0, -1)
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
