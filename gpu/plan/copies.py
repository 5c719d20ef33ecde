"""The kernel for a copy that turns a blob's quads from one axis to another."""

from math import prod

from ...core.tensor.sizes import always, typical
from .program import View
from .values import Kernel, Rows
from .views import ceil_div, inner_axis, quads_of

MOST_ABREAST = 8  # so many quads of fp16 fill a cache line
SHORTEST_RUN = 8  # of contiguous numbers; a shorter one is cheaper to read number by number


def transposing(view: View, axis: int) -> Kernel | None:
    """Return a kernel that loads whole quads of a view and emits them along `axis`, if the view has others to load."""
    shape, strides, along = view.shape, view.strides, inner_axis(view)
    if along == axis or always(shape[axis] == 1) or not always(strides[along] == 1):
        return None
    others = [index for index in range(len(shape)) if index != axis]
    first = last = others.index(along)
    length = shape[along]
    while first and (always(shape[others[first - 1]] == 1) or always(strides[others[first - 1]] == length)):
        first -= 1
        length *= shape[others[first]]
    if typical(length) < SHORTEST_RUN:
        return None

    outer, inner = others[:first], others[last + 1 :]
    order = [*outer, *inner, axis]
    source = View(
        view.storage,
        (*(shape[index] for index in order), length),
        (*(strides[index] for index in order), 1),
        view.offset,
    )
    quads = quads_of(shape[axis])
    abreast = ceil_div(typical(quads), ceil_div(typical(quads), MOST_ABREAST))
    bands, source_quads = ceil_div(quads, abreast), quads_of(length)
    sizes = {"source_length": length, "source_quads": source_quads, "abreast": abreast, "bands": bands}
    sizes["inner_rows"] = prod(shape[index] for index in inner)
    threads = prod(shape[index] for index in (*outer, *inner)) * bands * source_quads * abreast
    return Kernel("transpose", {"x": Rows(source, len(order))}, sizes, threads=threads)
