"""Key or value heads that a Tile repeats, which attention reads without a copy."""

from dataclasses import dataclass

from ...core.tensor.sizes import always, always_equal
from ...core.tensor.spec import Shape
from ..plan import views
from ..plan.builder import Builder
from ..plan.program import View
from ..plan.values import Pending, Value


@dataclass(eq=False, slots=True)
class RepeatedHeads(Pending):
    """(batch, heads, length, features) in runs of equal heads. The copy runs only for a reader that needs it."""

    distinct: View | None = None  # the first head of each run


def repeated(builder: Builder, distinct: View, shape: Shape) -> Value:
    """Return a blob of `shape`, in which each head of `distinct` comes several times in a row."""
    batch, heads, length, features = shape
    runs = distinct.shape[1]
    if runs == 1 or runs == heads:
        return views.broadcast(distinct, shape)
    sample, head, *within = views.broadcast(distinct, (batch, *distinct.shape[1:])).strides
    source = View(
        distinct.storage, (batch, runs, heads // runs, length, features), (sample, head, 0, *within), distinct.offset
    )
    copy = builder.copy(source, 4)
    return RepeatedHeads(copy.kernel, shape, 3, copy.steps, copy.layers, distinct=distinct)


def merged_repeats(builder: Builder, x: Value, shape: Shape) -> Value | None:
    """Reshape (batch, runs, repeats, length, features) to four axes, if the repeats are the same memory."""
    if not isinstance(x, View) or (len(x.shape), len(shape)) != (5, 4) or not always(x.strides[2] == 0):
        return None
    batch, runs, repeats, length, features = x.shape
    if repeats == 1 or not always_equal(shape, (batch, runs * repeats, length, features)):
        return None
    return repeated(builder, View(x.storage, views.without(x.shape, 2), views.without(x.strides, 2), x.offset), shape)


def distinct_heads(x: Value) -> View | None:
    """Return one head of each run of a blob of (batch, heads, length, features), if it is known to have runs."""
    if isinstance(x, RepeatedHeads):
        return x.distinct
    is_one_head = isinstance(x, View) and len(x.shape) == 4 and x.shape[1] != 1 and always(x.strides[1] == 0)
    return views.sliced(x, 1, 0, 1) if isinstance(x, View) and is_one_head else None
