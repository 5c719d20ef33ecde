"""Attention, on the shared GEMM and softmax. Long sequences go a block of queries at a time."""

from collections.abc import Sequence
from math import prod

from ...core.tensor.spec import Shape
from ...cpu.kernels.dense import BlockDense
from ...cpu.layers.attention import SDPA, MultiHeadAttention, Projection
from ..kernels.block_input import block_input
from ..kernels.gemm import linear, matmul
from ..kernels.int8 import dequantized, quantized_dynamically
from ..kernels.reduce import exact
from ..plan import views
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Value
from .reduction import softmax

SCORES_AT_ONCE = 1 << 22
LEAST_QUERIES_AT_ONCE = 32


@lowers(SDPA)
def sdpa(builder: Builder, layer: SDPA, inputs: Sequence[Value], shapes: Sequence[Shape]) -> list[Value]:
    given = layer.roles([_with_heads(builder, value) for value in inputs])
    key, value = _appended(builder, given.past_key, given.key), _appended(builder, given.past_value, given.value)
    scale = layer.scale_for(given.query.shape[-1])
    result = _attend(builder, given.query, key, value, given.mask, scale, int8=bool(layer.int8_scale_term))
    return _with_caches(builder, result, key, value, shapes)


@lowers(MultiHeadAttention)
def multi_head_attention(
    builder: Builder, layer: MultiHeadAttention, inputs: Sequence[Value], shapes: Sequence[Shape]
) -> list[Value]:
    def heads(name: str, projection: Projection, x: View) -> View:
        rows = builder.view(_projected(builder, name, projection, x, (2, 3)))
        split = builder.reshape(rows, (x.shape[0], x.shape[2], layer.num_heads, layer.head_dim))
        return views.permuted(builder.view(split), (0, 2, 1, 3))

    given = layer.roles([_with_heads(builder, value) for value in inputs])
    query, key, value = heads("query", layer.query_projection, given.query), given.past_key, given.past_value
    if layer.lengths([value.shape[1:] for value in inputs])[1] or key is None or value is None:
        key = _appended(builder, key, heads("key", layer.key_projection, given.key))
        value = _appended(builder, value, heads("value", layer.value_projection, given.value))
    attended = _attend(builder, query, key, value, given.mask, layer.scale_for(layer.head_dim), int8=layer.int8)
    rows = builder.reshape(views.permuted(attended, (0, 2, 1, 3)), (*shapes[0][:2], layer.embed_dim))
    return _with_caches(builder, _projected(builder, "output", layer.output_projection, rows, (2,)), key, value, shapes)


def _attend(builder: Builder, query: View, key: View, value: View, mask: View | None, scale: float, int8: bool) -> View:
    """Return softmax(scale * query @ key.T + mask) @ value. All are (batch, heads, length, features)."""
    batch = max(x.shape[0] for x in (query, key, value, mask) if x)
    (_, heads, queries, _), (_, groups, keys, features) = query.shape, value.shape
    mask = mask and views.broadcast(mask, (*mask.shape[:2], queries, keys))
    # Heads are stored side by side, as the projection that follows wants them.
    result = views.permuted(builder.allocate((batch, queries, heads, features), 3), (0, 2, 1, 3))

    def grouped(x: Value) -> View:
        """Give the query heads that share a key head an axis of their own."""
        outer = min(groups, x.shape[1])
        return builder.view(builder.reshape(builder.view(x), (x.shape[0], outer, x.shape[1] // outer, *x.shape[2:])))

    def operand(x: Value, axes: Shape) -> tuple[Value, Value | float]:
        return quantized_dynamically(builder, x, axes) if int8 else (x, 1.0)

    key_rows, key_unit = operand(grouped(key), (3, 4))
    key_columns = builder.permute(key_rows, (0, 1, 2, 4, 3))
    value_rows, value_unit = operand(grouped(value), (3, 4))
    block = max(LEAST_QUERIES_AT_ONCE, SCORES_AT_ONCE // (batch * heads * keys))
    for first in range(0, queries, block):
        count = min(block, queries - first)
        query_rows, query_unit = operand(views.sliced(grouped(query), 3, first, count), (4,))
        scores = builder.apply("{0} * {1}", matmul(builder, query_rows, key_columns), scale)
        if int8:
            scores = builder.apply("{0} * {1} * {2}", scores, query_unit, key_unit)
        if mask:
            scores = builder.apply("{0} + {1}", scores, views.sliced(grouped(mask), 3, first, count))
        # Masks are far outside fp16's range, and the exponential would magnify its rounding.
        shares, share_unit = operand(softmax(builder, exact(builder, scores), 4), (4,))
        attended = matmul(builder, shares, value_rows)
        if int8:
            attended = builder.apply("{0} * {1} * {2}", attended, share_unit, value_unit)
        builder.write(views.sliced(grouped(result), 3, first, count), 4, attended, keep_tail=False)
    return result


def _projected(builder: Builder, name: str, projection: Projection, x: Value, scale_axes: Shape) -> Value:
    """Apply a projection. For int8 weights, `x` is quantized by its largest value along `scale_axes`."""
    if isinstance(projection, BlockDense):
        x = block_input(builder, x, name, projection.weight)
        return linear(builder, x, name, projection.weight.decoded(), projection.bias)
    if projection.scales is None:
        return linear(builder, x, name, projection.weight, projection.bias)
    whole, unit = quantized_dynamically(builder, x, scale_axes)
    sums = builder.apply("{0} * {1}", linear(builder, whole, name, projection.weight), unit)
    return dequantized(builder, name, sums, -1, projection.scales, projection.bias)


def _with_heads(builder: Builder, value: Value) -> View:
    """Return a blob as (batch, heads, length, features). An empty cache stays as it is."""
    batch, *shape = value.shape
    if not prod(shape):
        return builder.view(value)
    return builder.view(builder.reshape(builder.view(value), (batch, *(1,) * (3 - len(shape)), *shape)))


def _appended(builder: Builder, past: View | None, present: View) -> View:
    if past is None or not prod(past.shape):
        return present
    _, heads, fresh, features = present.shape
    length = past.shape[2]
    both = builder.allocate((max(past.shape[0], present.shape[0]), heads, length + fresh, features), 3)
    builder.write(views.sliced(both, 2, 0, length), 3, past, keep_tail=False)
    builder.write(views.sliced(both, 2, length, fresh), 3, present, keep_tail=False)
    return both


def _with_caches(builder: Builder, result: Value, key: View, value: View, shapes: Sequence[Shape]) -> list[Value]:
    caches = (views.broadcast(cache, shape) for cache, shape in zip((key, value), shapes[1:], strict=False))
    return [builder.reshape(result, shapes[0]), *caches]
