"""Scaled dot-product attention, a block of scores at a time."""

from itertools import product

import numpy as np

from ...core.tensor.spec import Array
from .dense import for_blas
from .int8 import quantize_dynamically
from .threads import FLOPS_A_PASS, band_count, even_slices, in_parallel, threads_for

# Scores are computed, used and dropped in blocks of about this many, which stay in the cache.
SCORES_AT_ONCE = 1 << 17
LEAST_QUERIES_AT_ONCE = 32
MATRIX = (-2, -1)


def attend(query: Array, key: Array, value: Array, mask: Array | None, scale: float, int8: bool) -> Array:
    """Return softmax(scale * query @ key.T + mask) @ value. All are (heads, length, features).

    Consecutive query heads share a key and value head if there are fewer of those.
    """
    (heads, queries, _), (groups, keys, _) = query.shape, key.shape
    key, value = for_blas(key), for_blas(value)
    threads = threads_for(heads * queries * keys * (2 * key.shape[-1] + 2 * value.shape[-1] + 8 * FLOPS_A_PASS))
    if queries == threads == 1 and not int8:
        return _attend_once(query * np.float32(scale), key, value, mask)
    query = for_blas(query)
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

    count = band_count(heads * queries * keys, threads, SCORES_AT_ONCE)
    row_blocks = even_slices(queries, min(-(-count // groups), queries // LEAST_QUERIES_AT_ONCE))
    in_parallel(compute, list(product(even_slices(groups, count), row_blocks)), threads)
    return result


def _attend_once(query: Array, key: Array, value: Array, mask: Array | None) -> Array:
    """A decoder's step. The heads that share a key head are the rows of one product, which reads it once."""
    groups, keys, features = key.shape
    scores = query.reshape(groups, -1, features) @ key.swapaxes(1, 2)
    if mask is not None:
        by_head = scores.reshape(-1, 1, keys)
        by_head += mask
    scores -= np.maximum.reduce(scores, axis=2, keepdims=True)
    np.exp(scores, out=scores)
    result = scores @ value
    result /= np.add.reduce(scores, axis=2, keepdims=True)
    return result.reshape(len(query), 1, -1)
