"""Recover a layer's blocks, as a weight file has them, from the members that it had in the first release."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..tensor.spec import Array

Blocks = Iterator[Any]  # None stands for a block that the layer does not have

FIRST_BLOCK_TERM, FIRST_EIGHT_BIT_TERM = 400, 800
REQUANTIZE = 100


class Remains:
    """Any internal object of the first release: it keeps what the pickle gives it, and does nothing."""

    arguments: tuple[Any, ...]  # the fields of a NamedTuple

    def __new__(cls, *arguments: Any) -> "Remains":
        remains = super().__new__(cls)
        remains.arguments = arguments
        return remains

    def __setstate__(self, state: Any) -> None:
        vars(self).update((state[0] or {}) | state[1] if isinstance(state, tuple) else state)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.arguments)

    def __getattr__(self, name: str) -> Any:
        """A member that was never set had None as its class's default."""
        if name.startswith("__"):
            raise AttributeError(name)
        return None


def blocks_of(old: Remains) -> list[Array] | None:
    """Return the blocks in the file's order, or None for a layer that was stored before it had its weights."""
    is_filter = old.type.startswith(("Convolution", "Deconvolution", "DeformableConv"))
    first, recover = ("weight", _filter) if is_filter else _RECOVERIES.get(old.type, ("", _members()))
    if first and all(getattr(old, name) is None for name in first.split()):
        return None
    return [np.asarray(block) for block in recover(old) if block is not None]


def _members(*names: str) -> Callable[[Remains], Blocks]:
    return lambda old: (getattr(old, name) for name in names)


def _scalar(value: float | None) -> Array | None:
    return None if value is None else np.array([value], np.float32)


def _filter(old: Remains) -> Blocks:
    yield from (old.weight, old.bias)
    if old.int8_scale_term:
        count = old.num_output
        if old.type == "ConvolutionDepthWise":
            count = old.group if old.int8_scale_term % REQUANTIZE == 1 else 1
        yield from (old.weight_scales[:: old.num_output // count], _scalar(old.input_scale), _scalar(old.output_scale))


def _inner_product(old: Remains) -> Blocks:
    yield from (old.weight, old.bias, old.weight_scales, _scalar(old.input_scale))


def _batch_norm(old: Remains) -> Blocks:
    """The statistics were folded into a scale and a bias. With a mean of zero, any variance gives those again."""
    variance = np.ones_like(old.scale)
    yield from (old.scale * np.sqrt(variance + np.float32(old.eps or 0)), np.zeros_like(old.scale), variance, old.bias)


def _normalize(old: Remains) -> Blocks:
    yield np.resize(old.scales, old.scale_data_size)


def _memory_data(old: Remains) -> Blocks:
    yield old.data if old.shape != () else None


def _embed(old: Remains) -> Blocks:
    yield from (old.weight, old.bias, _scalar(1 / old.descale) if old.int8_scale_term else None)


def _recurrent(old: Remains) -> Blocks:
    bias = old.input.bias.reshape(len(old.cells), -1, old.hidden_size or old.num_output)
    if old.type == "GRU":
        bias = np.concatenate([bias, old.hidden.bias.reshape(bias.shape)[:, 2:]], axis=1)
    yield from (old.input.weight, bias, old.hidden.weight, old.projection and old.projection.weight)
    yield from (old.input.scales, old.hidden.scales)


def _gemm(old: Remains) -> Blocks:
    if _keeps_blocks(old):
        packed, scales, input_scales = _eight_bit_blocks(old.b.T, old.rounding)
        yield from (packed, old.c, scales, input_scales)
        return
    yield old.a.T if old.transA and old.a is not None else old.a
    yield old.b.T if old.transB and old.b is not None else old.b
    yield from (old.c, old.a_scales, old.b_scale)


def _attention(old: Remains) -> Blocks:
    projections = [old.query_projection, old.key_projection, old.value_projection, old.output_projection]
    if _keeps_blocks(old):
        packed, scales, input_scales = zip(*(_eight_bit_blocks(p.weight, p.rounding) for p in projections), strict=True)
        for weight, projection in zip(packed, projections, strict=True):
            yield from (weight, projection.bias)
        yield from (*scales, *input_scales)
        return
    for projection in projections:
        yield from (projection.weight, projection.bias)
    if old.output_projection.scales is not None:
        yield from (*(projection.scales for projection in projections[:3]), old.output_projection.scales[:1])


def _keeps_blocks(old: Remains) -> bool:
    """Block-quantized weights were stored decoded. With 4 or 6 bits they become a float layer, which is the same."""
    if FIRST_BLOCK_TERM <= old.quantize_term < FIRST_EIGHT_BIT_TERM:
        vars(old)["quantize_term"] = 0
    return old.quantize_term >= FIRST_EIGHT_BIT_TERM  # these round their input too, so they must stay quantized


def _eight_bit_blocks(weight: Array, rounding: Remains) -> tuple[Array, Array, Array | None]:
    """Find for each block the scale that makes all of its weights whole numbers again."""
    (block, input_scales), (rows, columns) = rounding, weight.shape
    blocks = np.pad(weight, ((0, 0), (0, -columns % block))).reshape(-1, block)
    peaks = np.abs(blocks).max(axis=1)
    scales, unsolved = np.zeros_like(peaks), np.flatnonzero(peaks)
    for level in (*range(127, 0, -1), 128):
        tried = level / peaks[unsolved]
        whole = blocks[unsolved] * tried[:, np.newaxis]
        fits = np.abs(whole - np.rint(whole)).max(axis=1) < 1e-3
        scales[unsolved[fits]], unsolved = tried[fits], unsolved[~fits]
    packed = np.rint(blocks * scales[:, np.newaxis]).astype(np.int8).reshape(rows, -1)[:, :columns]
    return packed.view(np.uint8), scales, input_scales


# By type: members of which a layer with weights has at least one, and how to recover its blocks.
_RECOVERIES: dict[str, tuple[str, Callable[[Remains], Blocks]]] = {
    "BatchNorm": ("scale", _batch_norm),
    "Bias": ("bias", _members("bias")),
    "Embed": ("weight", _embed),
    "Gemm": ("a b c", _gemm),
    "InnerProduct": ("weight", _inner_product),
    "MemoryData": ("data", _memory_data),
    "MultiHeadAttention": ("query_projection", _attention),
    "Normalize": ("scales", _normalize),
    "Padding": ("channel_values", _members("channel_values")),
    "PReLU": ("slopes", _members("slopes")),
    "Requantize": ("scale_in", _members("scale_in", "scale_out", "bias")),
    **dict.fromkeys(("Scale", "Quantize", "Dequantize"), ("scale", _members("scale", "bias"))),
    **dict.fromkeys(("LayerNorm", "RMSNorm", "GroupNorm", "InstanceNorm"), ("gamma", _members("gamma", "beta"))),
    **dict.fromkeys(("RNN", "LSTM", "GRU"), ("input", _recurrent)),
}
