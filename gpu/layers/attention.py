"""SDPA and MultiHeadAttention, with their KV caches."""

from collections.abc import Sequence

from ...core.tensor.sizes import typical
from ...core.tensor.spec import Shape
from ...cpu.kernels.dense import BlockDense
from ...cpu.layers.attention import SDPA, Attention, MultiHeadAttention, Projection
from ..kernels.attention import Operands, fused_attention
from ..kernels.gemm import linear, matmul
from ..kernels.int8 import dequantized, quantized_dynamically
from ..kernels.reduce import exact
from ..kernels.repeated_heads import distinct_heads, repeated
from ..plan import views
from ..plan.builder import Builder
from ..plan.cache_layout import CacheLayout
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Value
from .reduction import softmax

SCORES_AT_ONCE = 1 << 22
LEAST_QUERIES_AT_ONCE = 32


@lowers(SDPA)
def sdpa(builder: Builder, layer: SDPA, inputs: Sequence[Value], shapes: Sequence[Shape]) -> list[Value]:
    given = layer.roles(inputs)
    fresh = _without_repeats(builder, layer, given.key, given.value, given.past_key)
    key, value = _with_pasts(builder, layer, inputs, fresh, shapes) if layer.kv_cache else map(builder.view, fresh)
    result = _attend(builder, layer, _with_heads(builder, given.query), key, value, given.mask)
    return _outputs(builder, builder.permute(result, (0, 2, 1, 3)), key, value, shapes)


@lowers(MultiHeadAttention)
def multi_head_attention(
    builder: Builder, layer: MultiHeadAttention, inputs: Sequence[Value], shapes: Sequence[Shape]
) -> list[Value]:
    def heads(name: str, projection: Projection, x: Value) -> Value:
        rows = builder.view(_projected(builder, name, projection, builder.view(_with_heads(builder, x)), (2, 3)))
        split = builder.reshape(rows, (rows.shape[0], rows.shape[2], layer.num_heads, layer.head_dim))
        return builder.permute(split, (0, 2, 1, 3))

    given, fresh = layer.roles(inputs), []
    query = heads("query", layer.query_projection, given.query)
    if layer.lengths([value.shape[1:] for value in inputs])[1]:
        fresh = [heads("key", layer.key_projection, given.key), heads("value", layer.value_projection, given.value)]
    key, value = _with_pasts(builder, layer, inputs, fresh, shapes) if layer.kv_cache else map(builder.view, fresh)
    rows = builder.reshape(_attend(builder, layer, query, key, value, given.mask), (*shapes[0][:2], layer.embed_dim))
    return _outputs(builder, _projected(builder, "output", layer.output_projection, rows, (2,)), key, value, shapes)


def _without_repeats(builder: Builder, layer: SDPA, key: Value, value: Value, past: Value | None) -> list[Value]:
    """Return the key and the value with one head of each run of equal ones, if the caches have those runs too."""
    distinct_key, distinct_value = distinct_heads(key), distinct_heads(value)
    if distinct_key and distinct_value and distinct_key.shape[1] == distinct_value.shape[1]:
        repeats = key.shape[1] // distinct_key.shape[1]
        if past is None or 0 in past.shape or all(builder.repeats.get(blob) == repeats for blob in layer.cache_bottoms):
            return [distinct_key, distinct_value]
    return [_with_heads(builder, key), _with_heads(builder, value)]


def _with_pasts(
    builder: Builder, layer: Attention, inputs: Sequence[Value], fresh: Sequence[Value], shapes: Sequence[Shape]
) -> list[View]:
    """Return all the keys and all the values: those of the caches, and then the `fresh` ones, if there are any."""
    caches = []
    for side, (past, shape) in enumerate(zip(inputs[-2:], shapes[1:], strict=True)):
        new = fresh[side] if fresh else None
        layout = CacheLayout(builder.blob_format(), int(shape[1] // new.shape[1]) if new else 1)
        kept, quads = shape[2] - (new.shape[2] if new else 0), shape[2] * layout.position_quads(shape)
        if builder.is_given(layer.cache_bottoms[side]):
            cache = layout.view(builder.cache(layer.cache_bottoms[side], layer.tops[1 + side], quads, layout), shape)
        elif new is None:
            cache = builder.view(_with_heads(builder, past))
        else:  # a VkMat, or the result of another layer, is copied at every step
            cache = layout.view(builder.allocate((4 * quads,), 0).storage, shape)
            if 0 not in past.shape:
                builder.write(views.sliced(cache, 2, 0, kept), 3, _with_heads(builder, past), keep_tail=False)
        if new:
            builder.write(views.sliced(cache, 2, kept, new.shape[2]), 3, new, keep_tail=False)
        caches.append(cache)
    return caches


def _attend(builder: Builder, layer: Attention, query: Value, key: View, value: View, mask: Value | None) -> Value:
    """Return softmax(scale * query @ key.T + mask) @ value, as (batch, queries, heads, features)."""
    operands = Operands(builder.view(query), key, value, exact(builder, _with_heads(builder, mask)) if mask else None)
    scale = layer.scale_for(query.shape[3])
    fused = None if layer.int8 else fused_attention(builder, operands, scale)
    return fused or _by_products(builder, operands, scale, layer.int8)


def _by_products(builder: Builder, operands: Operands, scale: float, int8: bool) -> View:
    """Attend with the scores in memory. Long sequences go a block of queries at a time."""
    query, key, value, mask = operands
    (batch, queries, heads, _), (_, groups, keys, _) = operands.result_shape, key.shape
    mask = mask and views.broadcast(mask, (*mask.shape[:2], queries, keys))
    side_by_side = builder.allocate(operands.result_shape, 3, builder.result_format())
    result = views.permuted(side_by_side, (0, 2, 1, 3))

    def grouped(x: Value) -> View:
        """Give the query heads that share a key head an axis of their own."""
        outer = min(groups, x.shape[1])
        return builder.view(builder.reshape(builder.view(x), (x.shape[0], outer, x.shape[1] // outer, *x.shape[2:])))

    def operand(x: Value, axes: Shape) -> tuple[Value, Value | float]:
        return quantized_dynamically(builder, x, axes) if int8 else (x, 1.0)

    key_rows, key_unit = operand(grouped(key), (3, 4))
    key_columns = builder.permute(key_rows, (0, 1, 2, 4, 3))
    value_rows, value_unit = operand(grouped(value), (3, 4))
    block = max(LEAST_QUERIES_AT_ONCE, SCORES_AT_ONCE // typical(batch * heads * keys))
    blocks = int(views.ceil_div(queries, block))
    for first in range(0, blocks * block, block):
        count = block if first + block < blocks * block else queries - first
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
    return side_by_side


def _projected(builder: Builder, name: str, projection: Projection, x: Value, scale_axes: Shape) -> Value:
    """Apply a projection. For int8 weights, `x` is quantized by its largest value along `scale_axes`."""
    if isinstance(projection, BlockDense):
        return linear(builder, x, name, projection.weight, projection.bias)
    if projection.scales is None:
        return linear(builder, x, name, projection.weight, projection.bias)
    whole, unit = quantized_dynamically(builder, x, scale_axes)
    sums = builder.apply("{0} * {1}", linear(builder, whole, name, projection.weight), unit)
    return dequantized(builder, name, sums, -1, projection.scales, projection.bias)


def _with_heads(builder: Builder, value: Value) -> Value:
    """Return a blob as (batch, heads, length, features)."""
    batch, *shape = value.shape
    return builder.reshape(value, (batch, *(1,) * (3 - len(shape)), *shape))


def _outputs(builder: Builder, result: Value, key: View, value: View, shapes: Sequence[Shape]) -> list[Value]:
    caches = (repeated(builder, cache, shape) for cache, shape in zip((key, value), shapes[1:], strict=False))
    return [builder.reshape(result, shapes[0]), *caches]
