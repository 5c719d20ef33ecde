"""What a kernel is told of one operand: its Port, which decides the GLSL, and its sizes."""

from functools import lru_cache
from math import prod

from ...core.tensor.sizes import always, size_cache, smallest
from ...core.tensor.spec import Shape
from .accessors import Lanes, Port
from .divisors import inverse_sizes
from .program import Access, Storage, View
from .values import Operand, Rows
from .views import ceil_div, collapsed, without

Described = tuple[Port, dict[str, int], int]


def describe(name: str, operand: Operand, storage: Storage, access: Access, writes: bool, page: int) -> Described:
    """Return the port, the sizes, which must not be changed, and the bytes that the kernel moves."""
    layout: tuple = ()
    if isinstance(operand, Rows):
        layout = operand.view[1:] + operand[1:]
    elif isinstance(operand, View):
        layout = operand[1:]
    pages = ceil_div(storage.capacity, page) if access is Access.BUFFER else 1
    port = Port(name, storage.format, access, writes, pages)
    return _described(port, page, storage.quads, storage.image_width, *layout)


@lru_cache(maxsize=1024)
def numbered(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}{index}" for index in range(count))


# Layouts repeat from layer to layer, and those of weights from plan to plan.
@size_cache(1024)
def _described(
    port: Port,
    page: int,
    quads: int,
    image_width: int,
    shape: Shape | None = None,
    strides: Shape = (),
    offset: int = 0,
    axis: int | None = None,
    shift: int = 0,
) -> Described:
    name, format = port.name, port.format
    sizes = {f"{name}_last": quads - 1}
    if port.pages > 1:
        sizes[f"{name}_page"] = page
    if port.access is Access.IMAGE:
        sizes[f"{name}_width_bits"] = image_width.bit_length() - 1
    traffic = quads * format.quad_bytes
    if shape is None:
        return port, sizes, traffic
    traffic = smallest(traffic, prod(shape) * format.quad_bytes // 4)
    if axis is None:
        sizes[f"{name}_offset"] = offset
        sizes.update(zip(numbered(f"{name}_stride", len(strides)), strides, strict=True))
        return port, sizes, traffic

    outer = collapsed(without(shape, axis), without(strides, axis))
    step = 1 if always(shape[axis] == 1) else strides[axis]
    sizes[f"{name}_offset"] = offset = offset - shift * step
    for index, (size, stride) in enumerate(outer):
        sizes[f"{name}_size{index}"] = size
        sizes[f"{name}_stride{index}"] = stride
        if index:
            sizes |= inverse_sizes(f"{name}_size{index}", size)
    lanes: Lanes
    if always(step == 1):
        starts_quads = always(offset % 4 == 0) and all(always(stride % 4 == 0) for _, stride in outer)
        lanes = "aligned" if starts_quads else "shifted"
    else:
        sizes[f"{name}_step"] = step
        lanes = "splat" if always(step == 0) else "strided"
    ragged = not (port.writes and always((shape[axis] + shift) % 4 == 0))
    return port._replace(outer_axes=len(outer), lanes=lanes, ragged=ragged), sizes, traffic
