"""The precision pass: which blobs stay in fp32 when the options ask for 16 bits.

16 bits pay on the large blobs between heavy layers. Elsewhere they save little, and can ruin a result that stays
finite. RULES lists the readers that need their operands whole. The pass walks back from each of them, through every
light layer, as far as a heavy layer's result. What only the data can show is left to gpu/run/guard.py.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ...core.graph import Graph
from ...core.inference import describe
from ...core.layer import Layer
from ...core.operator import Operator
from ...core.tensor.sizes import typical
from ...core.tensor.spec import Array, Spec
from ...cpu.layers.activations import Shrink, Sigmoid, Softplus, Threshold
from ...cpu.layers.affine import ChannelAffine
from ...cpu.layers.arithmetic import SWAPPED, Binary, BinaryOp, Eltwise, Exp, Log, Power, Unary, UnaryOp
from ...cpu.layers.attention import Attention
from ...cpu.layers.deformable import DeformableConv2D
from ...cpu.layers.detection import Detector
from ...cpu.layers.einsum import Einsum
from ...cpu.layers.elementwise import Pointwise
from ...cpu.layers.embedding import Embed
from ...cpu.layers.filter import Filter
from ...cpu.layers.linear import Gemm, InnerProduct, MatMul
from ...cpu.layers.movement import Movement
from ...cpu.layers.normalization import MVN, AffineNorm, GroupNorm, InstanceNorm, LayerNorm, Normalize
from ...cpu.layers.plumbing import DeepCopy, Split
from ...cpu.layers.pooling import PoolingND
from ...cpu.layers.rearranging import PixelShuffle
from ...cpu.layers.recurrent import Recurrent
from ...cpu.layers.reduction import ArgMax, Reduce, Reduction, Softmax
from ...cpu.layers.regions import RegionPooling
from ...cpu.layers.resampling import GridSample, Interp, Warp
from ...cpu.layers.spectrogram import ShortTimeTransform
from .packing import peak
from .target import Target

# As `Target.variants`, this turns the pass off, so that a test of a 16-bit kernel on a small blob does test it.
UNIFORM = {"precision": "uniform"}

SMALL_BLOB = 4096  # values; halving such a blob saves less than a dispatch costs
SMALL_WEIGHTS = 1 << 16
LIGHT_WEIGHTS = 128  # a product with no more weights is a fixed formula, such as an edge filter or a change of axes
# A front end, such as a Fourier transform and a filter bank, sees data of any scale. It has so many heavy layers.
FRONT_END_DEPTH = 2
FRONT_END_WEIGHTS = 1 << 22
LARGE_GAIN = 1024.0  # times the least normal fp16, which a driver may flush, this is 0.06
CANCELLATION = 64.0  # a sum that is so many times smaller than its terms shows their rounding as a percent
SURVEYED_OUTPUTS = 16
SAFE_DISTANCE = 1e-2  # from a pole
TINY_EPSILON = 1e-8  # below this, a norm's epsilon no longer covers what fp16 flushes

PRODUCTS = (Filter, InnerProduct, Gemm, MatMul, Einsum, Embed)
SEQUENCE_LAYERS = (Attention, Recurrent)
NORMS = (AffineNorm, MVN, Normalize)
RESAMPLERS = (Interp, PixelShuffle, PoolingND)
WEIGHT_NAMES = ("weight", "a", "b")
DENSE_NAMES = ("input", "hidden", "query_projection", "key_projection", "value_projection", "output_projection")


class Reach(IntEnum):
    """How far back a reader needs fp32."""

    NEAR = 0  # to a heavy layer's result, or that of a pooling or a resize, whose input is a large feature map
    FAR = 1  # to a heavy layer's result, and on through a front end or a filter bank
    POLE = 2  # as FAR; but a heavy layer's sum can come arbitrarily near zero, so if it reads one, to the inputs
    WHOLE = 3  # to the inputs
    BLOCK = 4  # as FAR, but not into a transformer's residual stream


class Rule(NamedTuple):
    """Readers that need some of their operands in fp32."""

    what: str  # the operand is, to its reader
    readers: type | tuple[type, ...]
    # Takes the reader, and the layers that made its operands.
    applies: Callable[[Any, Sequence[Layer | None]], bool] = lambda layer, sources: True
    operands: slice = slice(None)
    reach: Reach = Reach.FAR


def _unary(*operations: Unary) -> Callable[[UnaryOp, Any], bool]:
    return lambda layer, _: layer.op_type in operations


def _binary(*operations: Binary) -> Callable[[BinaryOp, Any], bool]:
    return lambda layer, _: SWAPPED.get(layer.op_type, layer.op_type) in operations


def _divides_blobs(layer: BinaryOp, _: Any) -> bool:
    return layer.op_type in (Binary.DIV, Binary.RDIV) and not layer.with_scalar


def _subtracts_blobs(layer: BinaryOp | Eltwise, sources: Sequence[Layer | None]) -> bool:
    if isinstance(layer, Eltwise):
        return layer.operation == Binary.ADD and (min(layer.coeffs, default=1) < 0 or any(map(_negates, sources)))
    adds_negated = layer.op_type == Binary.ADD and any(map(_negates, sources))
    return not layer.with_scalar and (layer.op_type in (Binary.SUB, Binary.RSUB) or adds_negated)


def _negates(layer: Layer | None) -> bool:
    if isinstance(layer, BinaryOp):
        return bool(layer.with_scalar) and layer.op_type == Binary.MUL and layer.b < 0
    return isinstance(layer, UnaryOp) and layer.op_type == Unary.NEG


def _centres_its_own_input(layer: LayerNorm, sources: Sequence[Layer | None]) -> bool:
    """A transformer's residual stream is a seventh of its traffic, and is left to the guard."""
    return layer.centred and not isinstance(sources[0], Split)


def _magnifies(layer: Layer, _: Any) -> bool:
    gains = [layer.scale] if isinstance(layer, ChannelAffine) else float_weights_of(layer)
    return any(gain is not None and peak(gain) > LARGE_GAIN for gain in gains)


FIRST, SECOND = slice(0, 1), slice(1, 2)
ROUNDINGS = (Unary.FLOOR, Unary.CEIL, Unary.ROUND, Unary.TRUNC, Unary.SIGN)
RULES = (
    Rule("an index", Embed),
    Rule("a ranking", ArgMax),
    Rule("a number to round", UnaryOp, _unary(*ROUNDINGS)),
    Rule("a number to round", BinaryOp, _binary(Binary.FMOD, Binary.FLOOR_DIVIDE, Binary.REMAINDER)),
    Rule("a number to compare", (Threshold, Shrink)),
    Rule("a sampling coordinate", (GridSample, Warp, RegionPooling, DeformableConv2D), operands=SECOND),
    Rule("an angle", UnaryOp, _unary(Unary.SIN, Unary.COS, Unary.TAN)),
    Rule("a side of an angle", UnaryOp, _unary(Unary.ASIN, Unary.ACOS, Unary.ACOSH, Unary.ATANH)),
    Rule("a side of an angle", BinaryOp, _binary(Binary.ATAN2)),
    Rule("the argument of a logarithm", UnaryOp, _unary(Unary.LOG, Unary.LOG10), reach=Reach.POLE),
    Rule("the argument of a logarithm", Log, reach=Reach.POLE),
    Rule("the argument of a logarithm", UnaryOp, _unary(Unary.LOG1P)),
    Rule("the argument of a logarithm", Reduction, lambda layer, _: layer.operation == Reduce.LOG_SUM),
    Rule("the base of a power", UnaryOp, _unary(Unary.SQRT)),
    Rule("the base of a power", BinaryOp, _binary(Binary.POW)),
    Rule("the base of a power", Power, lambda layer, _: layer.power != 1),
    Rule("an exponent", UnaryOp, _unary(Unary.EXP, Unary.EXPM1, Unary.SINH, Unary.COSH)),
    Rule("an exponent", BinaryOp, _binary(Binary.LOGADDEXP)),
    Rule("an exponent", Exp),
    Rule("an exponent", Reduction, lambda layer, _: layer.operation == Reduce.LOG_SUM_EXP),
    Rule("a divisor", UnaryOp, _unary(Unary.RECIPROCAL, Unary.RSQRT), reach=Reach.POLE),
    Rule("a divisor", BinaryOp, lambda layer, _: layer.op_type == Binary.DIV, SECOND, Reach.POLE),
    Rule("a divisor", BinaryOp, lambda layer, _: layer.op_type == Binary.RDIV, FIRST, Reach.POLE),
    Rule("a term of a quotient", BinaryOp, _divides_blobs),
    Rule("a vector to normalize", Normalize),
    Rule("a vector to normalize", LayerNorm, lambda layer, _: layer.eps < TINY_EPSILON),
    Rule("a term of a difference", (BinaryOp, Eltwise), _subtracts_blobs),
    Rule("a difference from its own mean", (InstanceNorm, GroupNorm, MVN)),
    Rule("a difference from its own mean", LayerNorm, _centres_its_own_input, reach=Reach.BLOCK),
    Rule("a signal with quiet frequencies", ShortTimeTransform),
    Rule("a value to magnify", (*PRODUCTS, ChannelAffine), _magnifies, reach=Reach.NEAR),
    Rule("an exponent", Softmax, reach=Reach.NEAR),
    Rule("a box or a score", Detector, reach=Reach.NEAR),
    Rule("an input of unknown use", Layer, lambda layer, _: not isinstance(layer, Operator), reach=Reach.NEAR),
)


@dataclass
class Precision:
    """What stays in fp32, by layer. Each reason completes "kept in fp32 for"."""

    fp32_results: dict[int, str] = field(default_factory=dict)
    # The layer's weights, its scratch memory and any copies of its inputs. It multiplies in fp32.
    fp32_operands: dict[int, str] = field(default_factory=dict)

    @contextmanager
    def applied(self, layer: int, wide_layers: set[int], wide_results: set[int]) -> Iterator[None]:
        """Set the Builder's two sets around a lowering. What that stores is scratch; its result is stored later."""
        widens = layer in self.fp32_operands and layer not in wide_layers
        if widens:
            wide_layers.add(layer)
        yield
        if widens:
            wide_layers.discard(layer)
        if layer in self.fp32_results:
            wide_results.add(layer)


def choose_precision(
    graph: Graph, layers: Sequence[int], specs: Mapping[int, Spec], wanted: frozenset[int], target: Target
) -> Precision:
    """Decide for `layers`, which are in running order. A blob without a spec counts as large."""
    option = target.option
    narrows = option.use_fp16_storage or option.use_fp16_packed or option.use_bf16_storage or option.use_bf16_packed
    if not narrows or UNIFORM.items() <= target.variants.items():
        return Precision()
    return _Pass(graph, layers, specs).run(wanted)


def weights_of(layer: Layer) -> list[Array]:
    """Return the matrices and filters of a built-in layer."""
    if not isinstance(layer, (*PRODUCTS, *SEQUENCE_LAYERS)):
        return []
    members = vars(layer)
    found = [members.get(name) for name in WEIGHT_NAMES]
    found += [getattr(members.get(name), "weight", None) for name in DENSE_NAMES]
    return [array for array in found if isinstance(array, np.ndarray)]


def float_weights_of(layer: Layer) -> list[Array]:
    return [array for array in weights_of(layer) if array.dtype.kind == "f"]


class _Pass:
    def __init__(self, graph: Graph, layers: Sequence[int], specs: Mapping[int, Spec]) -> None:
        self.graph = graph
        self.layers = {index: graph.layers[index] for index in layers}
        self.sizes = {blob: prod(map(typical, spec.batched)) for blob, spec in specs.items()}
        self.producers = {blob: index for index, layer in self.layers.items() for blob in layer.tops}
        self.heavy = {index for index, layer in self.layers.items() if self._is_heavy(layer)}
        self.depths = self._depths()
        self.precision = Precision()
        self.visited: set[tuple[int, Reach]] = set()

    def run(self, wanted: frozenset[int]) -> Precision:
        for index, rule, blobs in self._demands():
            reason = f"{rule.what} in {describe(self.layers[index])}"
            if index not in self.heavy:
                self.precision.fp32_operands.setdefault(index, reason)
            self._walk_back(blobs, reason, rule.reach)
        for blob in sorted(wanted.intersection(self.producers)):
            index = self.producers[blob]
            if self._is_tap(index):
                self._keep(index, "an output")
            elif not _has_cache(self.layers[index]) or blob == self.layers[index].tops[0]:
                self._walk_back([blob], "an output", Reach.NEAR)
        for index, layer in self.layers.items():
            if isinstance(layer, ShortTimeTransform):
                self._keep(index, "a signal with quiet frequencies")
            elif self.depths[index] == 0:
                self._keep(index, "coming before any heavy layer")
            elif self.depths[index] <= FRONT_END_DEPTH and index in self.heavy and _cancels_an_offset(layer):
                self._keep(index, "a sum that cancels the offset of an input")
                self._walk_back(layer.bottoms, f"an offset to cancel in {describe(layer)}", Reach.FAR)
            elif all(map(self._is_small, layer.tops)) and not _has_cache(layer):
                is_tiny = all(map(self._is_small, layer.bottoms)) and self._weight_count(layer) <= SMALL_WEIGHTS
                self._keep(index, "being small", operands=is_tiny)
        return self.precision

    def _demands(self) -> Iterator[tuple[int, Rule, Sequence[int]]]:
        """Yield each reader that a rule applies to, and the blobs that it needs."""
        rules_by_type: dict[type, list[Rule]] = {}
        for index, layer in self.layers.items():
            if type(layer) not in rules_by_type:
                rules_by_type[type(layer)] = [rule for rule in RULES if isinstance(layer, rule.readers)]
            sources = [self.layers.get(self.producers.get(blob, -1)) for blob in layer.bottoms]
            for rule in rules_by_type[type(layer)]:
                if layer.bottoms[rule.operands] and rule.applies(layer, sources):
                    yield index, rule, layer.bottoms[rule.operands]

    def _walk_back(self, blobs: Sequence[int], reason: str, reach: Reach) -> None:
        waiting = [(blob, reach) for blob in blobs]
        while waiting:
            blob, reach = waiting.pop()
            index = self.producers.get(blob)
            if index is None or (index, reach) in self.visited:
                continue
            self.visited.add((index, reach))
            if reach is Reach.BLOCK and self._is_residual_stream(index):
                continue
            layer, onward = self.layers[index], self._onward(index, reach)
            # A recurrent layer has one format for its scratch memory and its result.
            self._keep(index, reason, operands=onward is not None or isinstance(layer, Recurrent))
            if onward is not None:
                waiting += [(bottom, onward) for bottom in layer.bottoms]

    def _onward(self, index: int, reach: Reach) -> Reach | None:
        """Return the reach with which a walk goes on to a layer's inputs, or None if it ends here."""
        layer, is_heavy = self.layers[index], index in self.heavy
        if reach is Reach.NEAR:
            return None if is_heavy or isinstance(layer, RESAMPLERS) else reach
        if not is_heavy:
            return Reach.FAR if reach is Reach.POLE and not _keeps_zeros(layer) else reach
        if _has_cache(layer):
            return None
        if reach is Reach.WHOLE:
            return reach
        if self._is_signal_processing(index):
            return Reach.FAR
        activation = getattr(layer, "activation", None)
        return Reach.WHOLE if reach is Reach.POLE and (activation is None or _keeps_zeros(activation)) else None

    def _keep(self, index: int, reason: str, *, operands: bool = True) -> None:
        self.precision.fp32_results.setdefault(index, reason)
        if operands or index not in self.heavy:
            self.precision.fp32_operands.setdefault(index, reason)

    def _depths(self) -> dict[int, int]:
        """Count the heavy layers on the longest way to each layer's result. A norm ends the front end too."""
        depths: dict[int, int] = {}
        for index, layer in self.layers.items():
            before = max((depths.get(self.producers.get(blob, -1), 0) for blob in layer.bottoms), default=0)
            depths[index] = before + (FRONT_END_DEPTH if isinstance(layer, NORMS) else index in self.heavy)
        return depths

    def _is_heavy(self, layer: Layer) -> bool:
        if isinstance(layer, PRODUCTS):
            return self._weight_count(layer) > LIGHT_WEIGHTS
        return isinstance(layer, SEQUENCE_LAYERS)

    def _is_signal_processing(self, index: int) -> bool:
        """Whether a heavy layer is part of a front end, or a filter bank, whose small inputs give small results."""
        layer = self.layers[index]
        if self._weight_count(layer) > FRONT_END_WEIGHTS:
            return False
        weights = float_weights_of(layer)
        is_filter_bank = bool(weights) and all(array[0].min() >= 0 and array.min() >= 0 for array in weights)
        return is_filter_bank or self.depths[index] <= FRONT_END_DEPTH

    def _weight_count(self, layer: Layer) -> float:
        """Of a product of blobs, all but the largest count as weights."""
        if getattr(layer, "block_format", None):
            return np.inf
        factors = sorted(self.sizes.get(blob, np.inf) for blob in layer.bottoms)
        return sum(array.size for array in weights_of(layer)) + sum(factors[:-1])

    def _is_small(self, blob: int) -> bool:
        return self.sizes.get(blob, np.inf) <= SMALL_BLOB

    def _is_residual_stream(self, index: int) -> bool:
        layer = self.layers[index]
        readers = (self.graph.layers[reader] for top in layer.tops for reader in self.graph.readers[top])
        return isinstance(layer, Split) and any(isinstance(reader, LayerNorm) for reader in readers)

    def _is_tap(self, index: int) -> bool:
        """A copy of a blob that other layers read too shows the blob as they see it. `vkncnn compare` adds such."""
        layer = self.layers[index]
        return isinstance(layer, DeepCopy) and len(self.graph.readers[layer.bottoms[0]]) > 1


def _has_cache(layer: Layer) -> bool:
    """A KV cache must keep its format as it grows."""
    return isinstance(layer, Attention) and bool(layer.kv_cache)


def _keeps_zeros(layer: Layer) -> bool:
    """Whether a light layer's result is near zero, and no more exact, wherever one value of its input is."""
    if isinstance(layer, BinaryOp):
        return bool(layer.with_scalar) and (layer.op_type in (Binary.MUL, Binary.DIV) or abs(layer.b) < SAFE_DISTANCE)
    if isinstance(layer, UnaryOp):
        return layer.op_type in (Unary.ABS, Unary.NEG, Unary.SQUARE, Unary.SQRT)
    return isinstance(layer, Movement | Pointwise) and not isinstance(layer, Sigmoid | Softplus | Exp)


def _cancels_an_offset(layer: Layer) -> bool:
    """Whether most outputs have weights that sum to nothing, or a bias that dwarfs them."""
    if isinstance(layer, Gemm) and layer.b is not None:
        weight, bias = layer.b.T, layer.c
    elif isinstance(layer, Filter | InnerProduct) and float_weights_of(layer):
        weight, bias = layer.weight, layer.bias
    else:
        return False
    rows = weight[:SURVEYED_OUTPUTS].astype(np.float64).reshape(min(len(weight), SURVEYED_OUTPUTS), -1)
    sizes = np.sqrt(np.square(rows).sum(axis=1))
    if (CANCELLATION * np.abs(rows.sum(axis=1)) < sizes).mean() > 0.5:
        return True
    return bias is not None and bool(np.median(np.abs(bias)) > 4 * CANCELLATION * np.median(sizes) > 0)
