"""Scaled dot-product attention, bare and with its projections."""

from collections.abc import Sequence
from itertools import product
from math import prod, sqrt
from typing import Generic, TypeVar

import numpy as np
from typing_extensions import NamedTuple  # generic ones came with Python 3.11

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from ..kernels.blocks import BlockFormat
from ..kernels.dense import BlockDense, Dense, float_weights, for_blas, int8_weights
from ..kernels.int8 import quantize_dynamically
from ..kernels.threads import FLOPS_A_PASS, band_count, even_slices, in_parallel, threads_for

Blob = TypeVar("Blob")
Projection = Dense | BlockDense

# Scores are computed, used and dropped in blocks of about this many, which stay in the cache.
SCORES_AT_ONCE = 1 << 17
LEAST_QUERIES_AT_ONCE = 32
MATRIX = (-2, -1)


class AttentionInputs(NamedTuple, Generic[Blob]):
    query: Blob
    key: Blob
    value: Blob
    mask: Blob | None
    past_key: Blob | None
    past_value: Blob | None


def attend(query: Array, key: Array, value: Array, mask: Array | None, scale: float, int8: bool) -> Array:
    """Return softmax(scale * query @ key.T + mask) @ value. All are (heads, length, features).

    Consecutive query heads share a key and value head if there are fewer of those.
    """
    (heads, queries, _), (groups, keys, _) = query.shape, key.shape
    query, key, value = for_blas(query), for_blas(key), for_blas(value)
    if int8:
        query, query_scales = quantize_dynamically(query, -1)
        key, key_scales = quantize_dynamically(key, MATRIX)
        value, value_scales = quantize_dynamically(value, MATRIX)
    else:
        query = query * np.float32(scale)
    if mask is not None:
        mask = np.broadcast_to(mask, (heads, queries, keys))
    # Heads are stored side by side, as the projection that follows wants them.
    result = np.empty((queries, heads, value.shape[-1]), np.float32).swapaxes(0, 1)
    sharing = heads // groups

    def grouped(x: Array, block: tuple[slice, slice]) -> Array:
        return x.reshape(groups, sharing, *x.shape[1:])[block[0], :, block[1]]

    def compute(block: tuple[slice, slice]) -> None:
        shared = block[0], np.newaxis
        scores = grouped(query, block) @ key[shared].swapaxes(-1, -2)
        if int8:
            scores *= scale / (grouped(query_scales, block) * key_scales[shared])
        if mask is not None:
            scores += grouped(mask, block)
        scores -= scores.max(axis=-1, keepdims=True)
        np.exp(scores, out=scores)
        totals = scores.sum(axis=-1, keepdims=True)
        if int8:
            scores, score_scales = quantize_dynamically(scores / totals, -1)
            totals = score_scales * value_scales[shared]
        np.divide(scores @ value[shared], totals, out=grouped(result, block))

    threads = threads_for(heads * queries * keys * (2 * key.shape[-1] + 2 * value.shape[-1] + 8 * FLOPS_A_PASS))
    count = band_count(heads * queries * keys, threads, SCORES_AT_ONCE)
    row_blocks = even_slices(queries, min(-(-count // groups), queries // LEAST_QUERIES_AT_ONCE))
    in_parallel(compute, list(product(even_slices(groups, count), row_blocks)), threads)
    return result


def past_length(past_key: Shape | None, past_value: Shape | None, key: Shape, value: Shape) -> int:
    """Return the positions in a cache for keys and values of these shapes. An empty cache has none."""
    if past_key is None or past_value is None or prod(past_key) == prod(past_value) == 0:
        return 0
    length = past_key[-2] if len(past_key) > 1 else 1
    for name, past, (heads, _, features) in (("key", past_key, key), ("value", past_value, value)):
        if with_heads(past, f"the {name} cache") != (heads, length, features):
            raise ShapeError(f"the {name} cache is {past}, but must be empty or {(heads, length, features)}")
    return length


def with_heads(shape: Shape, name: str) -> Shape:
    if len(shape) > 3 or 0 in shape:
        raise ShapeError(f"{name} is {shape}, but must be (heads, length, features)")
    return (1,) * (3 - len(shape)) + shape


def check_mask(mask: Shape | None, heads: int, queries: int, keys: int) -> None:
    if mask is None:
        return
    scores = (heads, queries, keys)
    if any(size not in (1, full) for size, full in zip(with_heads(mask, "the mask"), scores, strict=True)):
        raise ShapeError(f"the mask is {mask}, which does not broadcast to the scores, {scores}")


def appended(past: Array | None, present: Array) -> Array:
    if past is None or not past.size:
        return present
    return np.concatenate([past.reshape(len(present), -1, present.shape[-1]), present], axis=1)


class Attention(Operator):
    """The inputs are the query, key and value, then a mask if `attn_mask`, then two caches if `kv_cache`.

    Caches are (heads, length, features), or empty at the start. The longer ones are the second and third output.
    """

    arity = (1, 6)
    takes_empty = True
    least_sources = 3

    attn_mask = param(5, 0)
    scale = param(6, 0.0)  # 0 is 1 / sqrt(features)
    kv_cache = param(7, 0)

    def source_count(self, inputs: int) -> int:
        """Return how many of the inputs are the query, key and value."""
        extras = bool(self.attn_mask) + 2 * bool(self.kv_cache)
        if not self.least_sources <= inputs - extras <= 3:
            expected = " to ".join(str(count + extras) for count in sorted({self.least_sources, 3}))
            raise ShapeError(f"its parameters call for {expected} inputs, but it has {inputs}")
        return inputs - extras

    def roles(self, inputs: Sequence[Blob]) -> AttentionInputs[Blob]:
        """Name the inputs. The last of the query, key and value also serves as those that are left out."""
        count = self.source_count(len(inputs))
        query, key, value = (inputs[min(index, count - 1)] for index in range(3))
        past_key, past_value = inputs[-2:] if self.kv_cache else (None, None)
        return AttentionInputs(query, key, value, inputs[count] if self.attn_mask else None, past_key, past_value)

    def scale_for(self, features: int) -> float:
        return self.scale or 1 / sqrt(features)


@register
class SDPA(Attention):
    int8_scale_term = param(18, 0)

    def head_shapes(self, shapes: Sequence[Shape]) -> tuple[Shape, Shape, Shape]:
        """Return the query, and the key and value with their caches, as (heads, length, features)."""
        given = self.roles(shapes)
        query, key, value = map(with_heads, given[:3], ("the query", "the key", "the value"))
        if query[2] != key[2]:
            raise ShapeError(f"the query has {query[2]} features, but the key has {key[2]}")
        if key[:2] != value[:2]:
            raise ShapeError("the key and the value differ in heads or length")
        if query[0] % key[0]:
            raise ShapeError(f"{query[0]} query heads cannot share {key[0]} key heads evenly")
        keys = key[1] + past_length(given.past_key, given.past_value, key, value)
        check_mask(given.mask, query[0], query[1], keys)
        return query, (key[0], keys, key[2]), (key[0], keys, value[2])

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        query, key, value = self.head_shapes(shapes)
        return [(*query[:2], value[2]), *([key, value] if self.kv_cache else [])]

    def flops(self, shapes: Sequence[Shape]) -> int:
        query, key, value = self.head_shapes(shapes)
        return 2 * query[0] * query[1] * key[1] * (key[2] + value[2])

    def compute(self, *inputs: Array) -> list[Array]:
        given = self.roles(inputs)
        query, key, value = (x.reshape(with_heads(x.shape, "")) for x in (given.query, given.key, given.value))
        key, value = appended(given.past_key, key), appended(given.past_value, value)
        result = attend(query, key, value, given.mask, self.scale_for(query.shape[-1]), bool(self.int8_scale_term))
        return [result, key, value] if self.kv_cache else [result]


@register
class MultiHeadAttention(Attention):
    """Sequences are (length, features). In self-attention the cache grows; otherwise a filled one is used as it is."""

    least_sources = 1

    embed_dim = param(0, 0, low=1)
    num_heads = param(1, 1, low=1)
    weight_data_size = param(2, 0, low=1)
    kdim = param(3, 0, like="embed_dim", low=1)
    vdim = param(4, 0, like="embed_dim", low=1)
    quantize_term = param(18, 0, low=0)

    query_projection: Projection
    key_projection: Projection
    value_projection: Projection
    output_projection: Projection

    @property
    def qdim(self) -> int:
        return self.weight_data_size // self.embed_dim

    @property
    def head_dim(self) -> int:
        return self.embed_dim // self.num_heads

    @property
    def int8(self) -> bool:
        return bool(self.quantize_term) and self.block_format is None

    def check(self) -> None:
        self.block_format = BlockFormat.of(self.quantize_term)
        if self.embed_dim % self.num_heads:
            raise ParamError(f"embed_dim (id 0) is {self.embed_dim}, which does not split into {self.num_heads} heads")
        if self.weight_data_size % self.embed_dim:
            raise ParamError(f"weight_data_size (id 2) is {self.weight_data_size}, not a multiple of embed_dim")

    def load_weights(self, mb: ModelBin) -> None:
        embed = self.embed_dim
        shapes = [(embed, self.qdim), (embed, self.kdim), (embed, self.vdim), (self.qdim, embed)]
        projections = _read_blocks(mb, shapes, self.block_format) if self.block_format else self._read_dense(mb, shapes)
        self.query_projection, self.key_projection, self.value_projection, self.output_projection = projections

    def _read_dense(self, mb: ModelBin, shapes: Sequence[tuple[int, int]]) -> Sequence[Projection]:
        projections = [
            Dense(mb.weights(shape, int8=True) if self.int8 else float_weights(mb, shape), mb.floats(shape[0]))
            for shape in shapes
        ]
        if self.int8:
            for dense, count in zip(projections, (*[self.embed_dim] * 3, 1), strict=True):
                dense.scales = mb.scales(count).repeat(len(dense.weight) // count)
                dense.weight = int8_weights(dense.weight, dense.scales)
        return projections

    def lengths(self, shapes: Sequence[Shape]) -> tuple[int, int, int]:
        """Return the number of queries, of keys to project now and of keys in the cache."""

        def length(shape: Shape, features: int, name: str) -> int:
            if shape[-1] != features or len(shape) > 3 or prod(shape[:-2]) != 1 or 0 in shape:
                raise ShapeError(f"the {name} is {shape}, but must be (length, {features})")
            return prod(shape[:-1])

        given = self.roles(shapes)
        queries = length(given.query, self.qdim, "query")
        head = (self.num_heads, 0, self.head_dim)
        past = past_length(given.past_key, given.past_value, head, head)
        fresh = 0
        if not past or self.source_count(len(shapes)) == 1:
            fresh = length(given.key, self.kdim, "key")
            if length(given.value, self.vdim, "value") != fresh:
                raise ShapeError("the key and the value differ in length")
        check_mask(given.mask, self.num_heads, queries, past + fresh)
        return queries, fresh, past

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        queries, fresh, past = self.lengths(shapes)
        caches: list[Shape] = [(self.num_heads, past + fresh, self.head_dim)] * 2
        return [(queries, self.qdim), *(caches if self.kv_cache else [])]

    def flops(self, shapes: Sequence[Shape]) -> int:
        queries, fresh, past = self.lengths(shapes)
        return 2 * self.embed_dim * (2 * queries * (self.qdim + past + fresh) + fresh * (self.kdim + self.vdim))

    def compute(self, *inputs: Array) -> list[Array]:
        def heads(projection: Projection, x: Array) -> Array:
            rows = projection(x.reshape(-1, x.shape[-1]), scale_axis=MATRIX)
            return rows.reshape(-1, self.num_heads, self.head_dim).swapaxes(0, 1)

        given = self.roles(inputs)
        query = heads(self.query_projection, given.query)
        if self.lengths([x.shape for x in inputs])[1]:
            key = appended(given.past_key, heads(self.key_projection, given.key))
            value = appended(given.past_value, heads(self.value_projection, given.value))
        else:
            key, value = (past.reshape(self.num_heads, -1, self.head_dim) for past in inputs[-2:])
        attended = attend(query, key, value, given.mask, self.scale_for(self.head_dim), self.int8)
        result = self.output_projection(attended.swapaxes(0, 1).reshape(-1, self.embed_dim))
        return [result, key, value] if self.kv_cache else [result]


def _read_blocks(mb: ModelBin, shapes: Sequence[tuple[int, int]], packing: BlockFormat) -> Sequence[Projection]:
    """The file has each matrix with its bias, then all their scales, then all their input scales."""
    stored = [(packing.read_packed(mb, *shape), mb.floats(shape[0])) for shape in shapes]
    scales = [packing.read_scales(mb, *shape) for shape in shapes]
    return [
        BlockDense(packing.weights(packed, columns, own_scales, packing.read_input_scales(mb, columns)), bias)
        for (packed, bias), (_, columns), own_scales in zip(stored, shapes, scales, strict=True)
    ]
