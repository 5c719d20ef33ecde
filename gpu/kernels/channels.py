"""Channel shuffles that cost one pass over memory, with the Concat before them and the Slice or Crops after them.

Two halves that are joined or interleaved stay a Pending, which the next movement layer takes apart again.
If another layer reads it, it runs as the kernel that it is.
"""

from collections.abc import Sequence
from math import prod

from ...core.layer import Layer
from ...core.tensor.sizes import typical
from ...core.tensor.spec import Shape
from ..plan import views
from ..plan.builder import Builder
from ..plan.program import View
from ..plan.values import Kernel, Pending, Rows, Value

CHANNELS = 1
JOIN, INTERLEAVE = "join", "interleave"


def readers(builder: Builder) -> list[Layer]:
    """Return the layers that read the current one's outputs. They only ever decide between correct plans."""
    graph = builder.graph
    return [graph.layers[index] for top in graph.layers[builder.layer].tops for index in graph.readers[top]]


def joined(builder: Builder, a: View, b: View) -> Pending:
    """Return the channels of `a`, and then those of `b`."""
    split = a.shape[CHANNELS]
    kernel = Kernel(JOIN, {"a": Rows(a, CHANNELS), "b": Rows(b, CHANNELS, split)}, {"split": split})
    return builder.pending(kernel, views.replaced(a.shape, CHANNELS, split + b.shape[CHANNELS]), CHANNELS)


def interleaved(builder: Builder, a: View, b: View, channels: int) -> Pending:
    """Return `channels` channels, taken from `a` and `b` in turn."""
    shape = views.replaced(a.shape, CHANNELS, channels)
    pairs = views.ceil_div(channels, 8)
    total = prod(views.without(shape, CHANNELS)) * pairs
    items = max(1, min(builder.traits.quads_a_thread, typical(total) // builder.traits.busy_threads))
    sizes = {"pairs": pairs} | ({"items": items} if builder.traits.quads_a_thread > 1 else {})
    reads = {"a": Rows(a, CHANNELS), "b": Rows(b, CHANNELS)}
    kernel = Kernel(INTERLEAVE, reads, sizes, threads=views.ceil_div(total, items))
    return builder.pending(kernel, shape, CHANNELS)


def halves(value: Value, *kinds: str) -> Sequence[View]:
    """Return `a` and `b` of a value that is still just as `joined` or `interleaved` made it, or else nothing."""
    if not isinstance(value, Pending) or value.kernel.shader not in kinds or value.steps or value.stored:
        return ()
    parts = [rows.view for rows in value.kernel.reads.values() if isinstance(rows, Rows)]
    return parts if value.axis == CHANNELS and _pixels(value.shape) == _pixels(parts[0].shape) else ()


def channel_range(builder: Builder, value: Value, start: int, count: int) -> Value | None:
    """Return some channels of a joined or interleaved value without computing the rest, if that can be done."""
    if parts := halves(value, INTERLEAVE):
        a, b = parts[::-1] if start % 2 else parts
        a = views.sliced(a, CHANNELS, start // 2, views.ceil_div(count, 2))
        return interleaved(builder, a, views.sliced(b, CHANNELS, (start + 1) // 2, max(count // 2, 1)), count)
    for part in halves(value, JOIN):
        if start >= 0 and start + count <= part.shape[CHANNELS]:
            return views.sliced(part, CHANNELS, start, count)
        start -= part.shape[CHANNELS]
    return None


def _pixels(shape: Shape) -> Shape:
    return views.without(shape, CHANNELS)
