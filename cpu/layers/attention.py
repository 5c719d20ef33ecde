"""Scaled dot-product attention, bare and with its projections."""

from collections.abc import Sequence
from math import prod
from typing import Generic, TypeVar

import numpy as np
from typing_extensions import NamedTuple  # generic ones came with Python 3.11

from ...core.backend import Value
from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.layer import Layer, common_batch
from ...core.operator import Operator
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.cache import KVCache
from ...core.tensor.sizes import derived
from ...core.tensor.spec import Array, Shape, Spec
from ..kernels.attention import MATRIX, attend
from ..kernels.blocks import BlockFormat
from ..kernels.dense import BlockDense, Dense, float_weights, int8_weights
from ..kernels.host_cache import extended
from .reshaping import Reshape

Blob = TypeVar("Blob")
Projection = Dense | BlockDense


class AttentionInputs(NamedTuple, Generic[Blob]):
    query: Blob
    key: Blob
    value: Blob
    mask: Blob | None
    past_key: Blob | None
    past_value: Blob | None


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


def spec_of(value: Value) -> Spec:
    return Spec.of(value) if isinstance(value, np.ndarray) else value.spec


def on_host(value: Value) -> Array:
    return value if isinstance(value, np.ndarray) else value.download()


def as_runs(x: Array) -> Array:
    """Return a batch of keys or values as (batch, runs, heads of a run, length, features).

    The heads of a run are one and the same memory. Five axes come from a Tile whose Reshape was left out.
    """
    if x.ndim == 5:
        if x.strides[2] == 0:
            return x
        x = x.reshape(len(x), -1, *x.shape[3:])
    elif x.ndim < 4:
        x = x.reshape(len(x), *(1,) * (4 - x.ndim), *x.shape[1:])
    return x[:, np.newaxis] if x.strides[1] == 0 else x[:, :, np.newaxis]


def is_repeated(past: Value | None, repeats: int) -> bool:
    """Whether a cache is known to have runs of so many equal heads, as an empty one has."""
    if isinstance(past, np.ndarray):
        return not past.size
    return past is None or (isinstance(past, KVCache) and past.repeats == repeats)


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

    @property
    def int8(self) -> bool:
        """Whether both products are of int8 values."""
        raise NotImplementedError

    @property
    def cache_bottoms(self) -> Sequence[int]:
        return self.bottoms[-2:] if self.kv_cache else ()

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
        query, key, value = inputs[0], inputs[min(1, count - 1)], inputs[count - 1]
        past_key, past_value = inputs[-2:] if self.kv_cache else (None, None)
        return AttentionInputs(query, key, value, inputs[count] if self.attn_mask else None, past_key, past_value)

    def scale_for(self, features: int) -> float:
        return self.scale or derived(pow, features, -0.5)

    def step(self, values: Sequence[Value], opt: Option) -> list[Value]:
        """Do what `run` does, but take and give the caches as KVCaches, which grow in place."""
        raise NotImplementedError

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return [on_host(value) for value in self.step(values, opt)]

    def attended(
        self,
        given: AttentionInputs[Value],
        query: Array,
        fresh: tuple[Array, Array] | None,
        repeats: int,
        opt: Option,
    ) -> tuple[Array, list[Value]]:
        """Return the result and the longer caches. Arrays are (batch, heads, length, features).

        `fresh` has the keys and values to append, each of whose heads stands for `repeats` equal ones.
        """
        batches = [len(x) if isinstance(x, np.ndarray) else x.spec.batch for x in given if x is not None]
        batch = 1 if sum(batches) == len(batches) else common_batch(batches)
        caches: list[Value] = []
        sources = list(fresh or ())
        if given.past_key is not None and given.past_value is not None:
            sources = []
            for past, new in zip((given.past_key, given.past_value), fresh or (None, None), strict=True):
                _, heads, count, features = query.shape if new is None else new.shape
                size = heads * repeats * features
                kept = past.length if isinstance(past, KVCache) else prod(spec_of(past).shape) // size
                spec = Spec((heads * repeats, kept if new is None else kept + count, features), batch)
                cache = extended(past, kept, new, spec, repeats, opt.kvcache_max_seqlen_hint)
                caches.append(cache)
                sources.append(cache.buffer.read(spec))
        key, value = sources
        mask, scale = None if given.mask is None else on_host(given.mask), self.scale_for(query.shape[-1])
        if batch == 1:
            result = attend(query[0], key[0], value[0], None if mask is None else mask[0], scale, self.int8)
            return result[np.newaxis], caches
        samples = [
            attend(
                query[index % len(query)],
                key[index % len(key)],
                value[index % len(value)],
                None if mask is None else mask[index % len(mask)],
                scale,
                self.int8,
            )
            for index in range(batch)
        ]
        return np.stack(samples), caches


@register
class SDPA(Attention):
    int8_scale_term = param(18, 0)

    @property
    def int8(self) -> bool:
        return bool(self.int8_scale_term)

    @property
    def rounds_input(self) -> bool:
        return self.int8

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

    def step(self, values: Sequence[Value], opt: Option) -> list[Value]:
        given = self.roles(values)
        query, key, value = on_host(given.query), as_runs(on_host(given.key)), as_runs(on_host(given.value))
        repeats = key.shape[2]
        if value.shape[2] != repeats or not (
            is_repeated(given.past_key, repeats) and is_repeated(given.past_value, repeats)
        ):
            repeats = 1
        key, value = [x[:, :, 0] if repeats > 1 else x.reshape(len(x), -1, *x.shape[3:]) for x in (key, value)]
        if query.ndim != 4:
            query = query.reshape(len(query), *with_heads(query.shape[1:], "the query"))
        result, caches = self.attended(given, query, (key, value), repeats, opt)
        return [result, *caches]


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

    @property
    def rounds_input(self) -> bool:
        return self.block_format.bits == 8 if self.block_format else self.int8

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

    def step(self, values: Sequence[Value], opt: Option) -> list[Value]:
        def heads(projection: Projection, x: Value) -> Array:
            rows = _projected(projection, on_host(x), MATRIX)
            return rows.reshape(len(rows), -1, self.num_heads, self.head_dim).swapaxes(1, 2)

        given, fresh = self.roles(values), None
        if self.lengths([spec_of(value).shape for value in values])[1]:
            fresh = heads(self.key_projection, given.key), heads(self.value_projection, given.value)
        attended, caches = self.attended(given, heads(self.query_projection, given.query), fresh, 1, opt)
        rows = attended.swapaxes(1, 2).reshape(len(attended), -1, self.embed_dim)
        return [_projected(self.output_projection, rows, -1), *caches]


def _projected(projection: Projection, x: Array, scale_axis: int | tuple[int, ...]) -> Array:
    """Return (batch, length, outputs). For int8 weights, each sample is quantized along `scale_axis`."""
    return projection(x.reshape(len(x), -1, x.shape[-1]), scale_axis)


def _read_blocks(mb: ModelBin, shapes: Sequence[tuple[int, int]], packing: BlockFormat) -> Sequence[Projection]:
    """The file has each matrix with its bias, then all their scales, then all their input scales."""
    stored = [(packing.read_packed(mb, *shape), mb.floats(shape[0])) for shape in shapes]
    scales = [packing.read_scales(mb, *shape) for shape in shapes]
    return [
        BlockDense(packing.weights(packed, columns, own_scales, packing.read_input_scales(mb, columns)), bias)
        for (packed, bias), (_, columns), own_scales in zip(stored, shapes, scales, strict=True)
    ]


def merges_heads_for(reshape: Reshape, before: Shape, after: Shape, reader: Layer) -> bool:
    """Whether a layer only merges (groups, repeats, length, features) into the heads of an SDPA's key or value.

    `SDPA.step` takes that blob as it is, so that heads which a Tile has repeated are never copied.
    """
    if reshape.moves_batch or type(reader) is not SDPA or len(before) != 4:
        return False
    is_key_or_value = reshape.tops[0] in reader.bottoms[1:3] and reader.bottoms.count(reshape.tops[0]) == 1
    return is_key_or_value and after == (before[0] * before[1], *before[2:])
