"""Turns a job's layers into fewer steps for numpy. A blob that is wanted, fed or read twice is never fused away.

A convolution absorbs a constant Padding before it, folds BatchNorm, Scale and Bias into its weights, and runs the
elementwise layers that follow on each band of its result. So does a chain of elementwise layers without one.
A Concat writes its parts straight to where a ShuffleChannel would put them. SDPA reads repeated heads unmerged.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..core.backend import Value
from ..core.graph import Graph
from ..core.layer import Layer
from ..core.option import Option
from ..core.registry import LAYERS
from ..core.tensor.sizes import always_equal, typical
from ..core.tensor.spec import FLOAT32, Array, Spec
from .kernels.correlation import Band
from .kernels.threads import FLOPS_A_PASS, band_count, even_slices, in_parallel, threads_for
from .kernels.windows import Pads, channels_first, channels_last
from .layers.affine import ChannelAffine
from .layers.attention import Attention, merges_heads_for
from .layers.convolution import ConvolutionND
from .layers.elementwise import Elementwise, Pointwise
from .layers.movement import allocate, resolve_axis
from .layers.padding import Border, Padding
from .layers.plumbing import Split
from .layers.rearranging import ShuffleChannel
from .layers.reshaping import Reshape
from .layers.slicing import Concat
from .shortcuts import shortcut

MAX_REWRITTEN = 1024
# A formula makes temporaries, which have to fit the cache too.
BLOCK_VALUES = 1 << 16
# What an elementwise layer costs for each value, roughly.
FLOPS_A_LAYER = 4 * FLOPS_A_PASS


class Step(NamedTuple):
    layers: tuple[int, ...]
    bottoms: tuple[int, ...]
    tops: tuple[int, ...]
    run: Callable[[Sequence[Array], Option], Sequence[Value]]
    takes_caches: bool = False  # its inputs may be KVCaches


class Follower(NamedTuple):
    """An elementwise layer that works in place on the result so far."""

    layer: Elementwise
    operands: tuple[int | None, ...]  # positions among the step's inputs; None is the result so far


def follow(followers: Sequence[Follower], values: Sequence[Array], y: Array, band: Band) -> None:
    """Run the followers on a band of a channels-last result."""
    for layer, operands in followers:
        if isinstance(layer, Pointwise):
            flat = y.reshape(-1)
            layer.formula(flat, flat)
        else:
            blob = channels_first(y)
            layer.apply(*(blob if at is None else values[at][band[0], :, band[1]] for at in operands), out=blob)


def run_convolution(
    layer: ConvolutionND, followers: Sequence[Follower], values: Sequence[Array], opt: Option
) -> list[Array]:
    image = channels_last(values[0], layer.rank)
    return [channels_first(layer.filtered(image, opt, partial(follow, followers, values)))]


def run_pointwise(layers: Sequence[Pointwise], values: Sequence[Array], opt: Option) -> list[Array]:
    """Run a chain of functions of one number, a block at a time."""
    x = values[0]
    order = sorted(range(x.ndim), key=lambda axis: -x.strides[axis])
    source, result = x.transpose(order).reshape(-1), np.empty(x.size, np.float32)

    def compute(block: slice) -> None:
        for index, layer in enumerate(layers):
            layer.formula(result[block] if index else source[block], result[block])

    threads = threads_for(x.size * len(layers) * FLOPS_A_LAYER)
    in_parallel(compute, even_slices(x.size, band_count(x.size, threads, BLOCK_VALUES)), threads)
    return [result.reshape([x.shape[axis] for axis in order]).transpose(np.argsort(order))]


def run_interleaved(values: Sequence[Array], opt: Option) -> list[Array]:
    """Take one channel from each blob in turn."""
    batch, channels, *size = values[0].shape
    result = allocate((batch, channels * len(values), *size), like=values[0])
    for index, part in enumerate(values):
        result[:, index :: len(values)] = part
    return [result]


def is_built_in(layer: Layer) -> bool:
    return type(layer) is LAYERS.get(layer.type)


class Fuser:
    """Makes steps for the jobs of one graph, which share the convolutions that it rewrites."""

    def __init__(self, graph: Graph) -> None:
        self._layers = graph.layers
        self._readers = graph.readers
        self._rewritten = lru_cache(MAX_REWRITTEN)(partial(_rewritten, graph.layers))

    def steps(
        self, order: Sequence[int], specs: Mapping[int, Spec], known: Collection[int], wanted: Collection[int]
    ) -> tuple[list[Step], dict[int, int]]:
        """Return the steps, and the blob that each output of a Split stands for. `specs` may lack some blobs."""
        layers = self._layers
        origins: dict[int, int] = {}
        bottoms: dict[int, tuple[int, ...]] = {}
        for index in order:
            sources = tuple(origins.get(blob, blob) for blob in layers[index].bottoms)
            if type(layers[index]) is Split and len(sources) == 1:
                origins |= {top: sources[0] for top in layers[index].tops if top not in known}
            elif self._only_merges_heads(layers[index], specs, known, wanted):
                origins[layers[index].tops[0]] = sources[0]
            else:
                bottoms[index] = sources
        uses = Counter(blob for sources in bottoms.values() for blob in sources)
        uses.update([*known, *(origins.get(blob, blob) for blob in wanted)])

        # Each chain is keyed by its last blob while that may still be fused away, and runs where its last layer would.
        open_chains: dict[int, list[int]] = {}
        chains: dict[int, list[int]] = {}
        for index, sources in bottoms.items():
            layer, chain = layers[index], []
            blobs = [*sources, *layer.tops]
            floats = all(blob in specs and specs[blob].dtype == FLOAT32 and prod(specs[blob].shape) for blob in blobs)
            if floats and is_built_in(layer) and len(layer.tops) == 1:
                for blob in sources:
                    if blob in open_chains and self._joins(open_chains[blob], layer, blobs, specs):
                        chain = chains.pop(open_chains[blob][-1])
                        break
                if uses[layer.tops[0]] == 1 and layer.tops[0] not in known:
                    open_chains[layer.tops[0]] = [*chain, index]
            chains[index] = [*chain, index]
        return [self._step(chain, bottoms, specs) for chain in chains.values()], origins

    def _only_merges_heads(
        self, layer: Layer, specs: Mapping[int, Spec], known: Collection[int], wanted: Collection[int]
    ) -> bool:
        if type(layer) is not Reshape or not all(blob in specs for blob in (*layer.bottoms, *layer.tops)):
            return False
        top, readers = layer.tops[0], [self._layers[index] for index in self._readers[layer.tops[0]]]
        if top in known or top in wanted or len(readers) != 1 or not all(blob in specs for blob in readers[0].bottoms):
            return False
        return merges_heads_for(layer, specs[layer.bottoms[0]].shape, specs[top].shape, readers[0])

    def _joins(self, chain: Sequence[int], layer: Layer, blobs: Sequence[int], known: Mapping[int, Spec]) -> bool:
        members, specs = [self._layers[index] for index in chain], [known[blob] for blob in blobs]
        if layer.featmask != members[0].featmask:
            return False
        if isinstance(members[-1], Padding):
            return _absorbs(layer, members[-1], specs[0])
        if isinstance(members[-1], Concat):
            return _interleaves(layer, members[-1], [known[blob] for blob in members[-1].bottoms])
        if isinstance(members[0], Pointwise):
            return isinstance(layer, Pointwise)
        head = members[isinstance(members[0], Padding)]
        return (
            isinstance(head, ConvolutionND)
            and not head.dynamic_weight
            and isinstance(layer, Elementwise)
            and _are_alike(specs)
            and len(specs[0].shape) == head.rank + 1
        )

    def _step(self, chain: Sequence[int], bottoms: Mapping[int, tuple[int, ...]], specs: Mapping[int, Spec]) -> Step:
        members = [self._layers[index] for index in chain]
        first, inputs, tops = members[0], list(bottoms[chain[0]]), tuple(members[-1].tops)
        if isinstance(first, Pointwise) and is_built_in(first):
            spec = specs.get(inputs[0]) if inputs else None
            if len(chain) > 1 or (spec and spec.dtype == FLOAT32 and typical(prod(spec.batched)) > BLOCK_VALUES):
                pointwise = [member for member in members if isinstance(member, Pointwise)]
                return Step(tuple(chain), tuple(inputs), tops, partial(run_pointwise, pointwise))
        if isinstance(first, Attention) and is_built_in(first):
            return Step(tuple(chain), tuple(inputs), tops, first.step, takes_caches=True)
        if len(chain) == 1:
            is_known = is_built_in(first) and len(tops) == 1 and all(blob in specs for blob in (*inputs, *tops))
            run = shortcut(first, [specs[blob] for blob in inputs], specs[tops[0]]) if is_known else None
            return Step(tuple(chain), tuple(inputs), tops, run or first.run)
        if isinstance(first, Concat):
            return Step(tuple(chain), tuple(inputs), tops, run_interleaved)

        absorbed = 1 + isinstance(first, Padding)
        head = members[absorbed - 1]
        assert isinstance(head, ConvolutionND)
        if head.activation is None and head.input_scale is None:
            while absorbed < len(chain) and _folds(members[absorbed]):
                absorbed += 1
        followers = []
        for position, layer in enumerate(members[absorbed:], absorbed):
            assert isinstance(layer, Elementwise)
            operands: list[int | None] = []
            for blob in bottoms[chain[position]]:
                so_far = blob == members[position - 1].tops[0]
                operands.append(None if so_far else len(inputs))
                inputs += [] if so_far else [blob]
            followers.append(Follower(layer, tuple(operands)))
        convolution = self._rewritten(tuple(chain[:absorbed])) if absorbed > 1 else head
        return Step(tuple(chain), tuple(inputs), tops, partial(run_convolution, convolution, followers))


def _are_alike(specs: Sequence[Spec]) -> bool:
    first, *others = specs
    return all(spec.dtype == first.dtype and always_equal(spec.batched, first.batched) for spec in others)


def _folds(layer: Layer) -> bool:
    return isinstance(layer, ChannelAffine) and len(layer.bottoms) == 1


def _interleaves(layer: Layer, concat: Concat, parts: Sequence[Spec]) -> bool:
    """Whether a layer deals out the channels of just the parts that a Concat joins."""
    return (
        isinstance(layer, ShuffleChannel)
        and _are_alike(parts)
        and resolve_axis(concat.axis, len(parts[0].shape)) == 0
        and layer.groups(len(parts) * parts[0].shape[0]) == len(parts)
    )


def _absorbs(layer: Layer, padding: Padding, spec: Spec) -> bool:
    """Whether a convolution's own border can stand in for the Padding before it."""
    if not isinstance(layer, ConvolutionND) or layer.dynamic_weight or layer.input_scale is not None:
        return False
    own = {pad for pair in layer.declared_pads for pad in pair}
    return (
        len(spec.shape) == layer.rank + 1
        and padding.mode == Border.CONSTANT
        and not padding.per_channel_pad_data_size
        and not any(padding.margins(layer.rank + 1)[0])
        and (own == {0} or (min(own) >= 0 and layer.pad_value == padding.value))
    )


def _rewritten(layers: Sequence[Layer], chain: tuple[int, ...]) -> ConvolutionND:
    """Return one convolution that does the work of a chain: perhaps a Padding, a convolution, and affine layers."""
    members = [layers[index] for index in chain]
    original = next(member for member in members if isinstance(member, ConvolutionND))
    weight, bias = original.weight, original.bias
    for affine in (member for member in members if isinstance(member, ChannelAffine)):
        if affine.scale is not None:
            weight = weight * affine.scale.reshape(-1, *(1,) * (weight.ndim - 1))
            bias = None if bias is None else bias * affine.scale
        if affine.bias is not None:
            bias = affine.bias if bias is None else bias + affine.bias
    layer = original.with_weights(weight, bias)
    if isinstance(padding := members[0], Padding):
        borders = zip(layer.declared_pads, padding.margins(layer.rank + 1)[1:], strict=True)
        pads: Pads = tuple((own[0] + extra[0], own[1] + extra[1]) for own, extra in borders)
        layer.declared_pads, layer.pad_value = pads, padding.value
    return layer
