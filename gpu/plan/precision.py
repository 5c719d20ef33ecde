"""The precision pass: which blobs stay in fp32 when the options ask for 16 bits.

16 bits pay on the large blobs between heavy layers. Elsewhere they save little, and can ruin a result that stays
finite. RULES lists the readers that need their operands whole. The pass walks back from each of them, through every
light layer, as far as a heavy layer's result. What only the data can show is left to gpu/run/guard.py.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ...core.graph import Graph
from ...core.inference import describe
from ...core.layer import Layer
from ...core.operator import Operator
from ...core.tensor.sizes import typical
from ...core.tensor.spec import Array, Spec
from ...cpu.layers.activations import Shrink, Threshold
from ...cpu.layers.affine import ChannelAffine
from ...cpu.layers.arithmetic import SWAPPED, Binary, BinaryOp, Eltwise, Exp, Log, Power, Unary, UnaryOp
from ...cpu.layers.attention import Attention
from ...cpu.layers.deformable import DeformableConv2D
from ...cpu.layers.detection import Detector
from ...cpu.layers.einsum import Einsum
from ...cpu.layers.embedding import Embed
from ...cpu.layers.filter import Filter
from ...cpu.layers.linear import Gemm, InnerProduct, MatMul
from ...cpu.layers.normalization import MVN, AffineNorm, GroupNorm, InstanceNorm, LayerNorm, Normalize
from ...cpu.layers.plumbing import Split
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
TINY_EPSILON = 1e-8  # below this, a norm's epsilon no longer covers what fp16 flushes

PRODUCTS = (Filter, InnerProduct, Gemm, MatMul, Einsum, Embed)
SEQUENCE_LAYERS = (Attention, Recurrent)
NORMS = (AffineNorm, MVN, Normalize)
RESAMPLERS = (Interp, PixelShuffle, PoolingND)
WEIGHT_NAMES = ("weight", "a", "b")
DENSE_NAMES = ("input", "hidden", "query_projection", "key_projection", "value_projection", "output_projection")


class Rule(NamedTuple):
    """Readers that need some of their operands in fp32."""

    what: str  # the operand is, to its reader
    readers: type | tuple[type, ...]
    # Takes the reader, and the layers that made its operands.
    applies: Callable[[Any, Sequence[Layer | None]], bool] = lambda layer, sources: True
    operands: slice = slice(None)
    # A fragile reader can turn one rounding into any error, so the walk also passes front ends and filter banks.
    # For the others it already ends at the input of a pooling or a resize, which is a large feature map.
    fragile: bool = True


def _unary(*operations: Unary) -> Callable[[UnaryOp, Any], bool]:
    return lambda layer, _: layer.op_type in operations


def _binary(*operations: Binary) -> Callable[[BinaryOp, Any], bool]:
    return lambda layer, _: SWAPPED.get(layer.op_type, layer.op_type) in operations


def _divides_by_a_blob(layer: BinaryOp, _: Any) -> bool:
    return layer.op_type == Binary.RDIV or (layer.op_type == Binary.DIV and not layer.with_scalar)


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


SECOND = slice(1, 2)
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
    Rule("the argument of a logarithm", UnaryOp, _unary(Unary.LOG, Unary.LOG10, Unary.LOG1P)),
    Rule("the argument of a logarithm", Log),
    Rule("the argument of a logarithm", Reduction, lambda layer, _: layer.operation == Reduce.LOG_SUM),
    Rule("the base of a power", UnaryOp, _unary(Unary.SQRT, Unary.RSQRT)),
    Rule("the base of a power", BinaryOp, _binary(Binary.POW)),
    Rule("the base of a power", Power, lambda layer, _: layer.power != 1),
    Rule("an exponent", UnaryOp, _unary(Unary.EXP, Unary.EXPM1, Unary.SINH, Unary.COSH)),
    Rule("an exponent", BinaryOp, _binary(Binary.LOGADDEXP)),
    Rule("an exponent", Exp),
    Rule("an exponent", Reduction, lambda layer, _: layer.operation == Reduce.LOG_SUM_EXP),
    Rule("a term of a quotient", UnaryOp, _unary(Unary.RECIPROCAL)),
    Rule("a term of a quotient", BinaryOp, _divides_by_a_blob),
    Rule("a term of a quotient", Normalize),
    Rule("a term of a quotient", LayerNorm, lambda layer, _: layer.eps < TINY_EPSILON),
    Rule("a term of a difference", (BinaryOp, Eltwise), _subtracts_blobs),
    Rule("a difference from its own mean", (InstanceNorm, GroupNorm, MVN)),
    Rule("a difference from its own mean", LayerNorm, _centres_its_own_input),
    Rule("a signal with quiet frequencies", ShortTimeTransform),
    Rule("a value to magnify", (*PRODUCTS, ChannelAffine), _magnifies, fragile=False),
    Rule("an exponent", Softmax, fragile=False),
    Rule("a box or a score", Detector, fragile=False),
    Rule("an input of unknown use", Layer, lambda layer, _: not isinstance(layer, Operator), fragile=False),
)


@dataclass
class Precision:
    """What stays in fp32, by layer, and why."""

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
        self.visited: set[tuple[int, bool]] = set()

    def run(self, wanted: frozenset[int]) -> Precision:
        for index, rule, blobs in self._demands():
            reason = f"{rule.what} in {describe(self.layers[index])}"
            if index not in self.heavy:
                self.precision.fp32_operands.setdefault(index, reason)
            self._walk_back(blobs, reason, rule.fragile)
        self._walk_back([blob for blob in sorted(wanted) if not self._is_cache(blob)], "an output", fragile=False)
        for index, layer in self.layers.items():
            if isinstance(layer, ShortTimeTransform):
                self._keep(index, "a signal with quiet frequencies")
            elif self.depths[index] == 0:
                self._keep(index, "an input or a constant that no heavy layer has read")
            elif all(map(self._is_small, layer.tops)) and not _has_cache(layer):
                is_tiny = all(map(self._is_small, layer.bottoms)) and self._weight_count(layer) <= SMALL_WEIGHTS
                self._keep(index, "small", operands=is_tiny)
        return self.precision

    def _demands(self) -> Iterator[tuple[int, Rule, Sequence[int]]]:
        """Yield each reader that a rule applies to, and the blobs that it needs."""
        rules_by_type: dict[type, list[Rule]] = {}
        for index, layer in self.layers.items():
            if type(layer) not in rules_by_type:
                rules_by_type[type(layer)] = [rule for rule in RULES if isinstance(layer, rule.readers)]
            sources = [self.layers.get(self.producers.get(blob, -1)) for blob in layer.bottoms]
            for rule in rules_by_type[type(layer)]:
                if sources and rule.applies(layer, sources):
                    yield index, rule, layer.bottoms[rule.operands]

    def _walk_back(self, blobs: Sequence[int], reason: str, fragile: bool) -> None:
        waiting = list(blobs)
        while waiting:
            index = self.producers.get(waiting.pop())
            if index is None or (index, fragile) in self.visited:
                continue
            self.visited.add((index, fragile))
            layer = self.layers[index]
            if index in self.heavy:
                passes = fragile and self._is_signal_processing(index)
            else:
                passes = fragile or not isinstance(layer, RESAMPLERS)
            self._keep(index, reason, operands=passes or _stores_its_own_result(layer))
            if passes:
                waiting += layer.bottoms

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
        if _has_cache(layer) or self._weight_count(layer) > FRONT_END_WEIGHTS:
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

    def _is_cache(self, blob: int) -> bool:
        layer = self.graph.layers[self.producers[blob]] if blob in self.producers else None
        return layer is not None and _has_cache(layer) and blob != layer.tops[0]


def _has_cache(layer: Layer) -> bool:
    """A KV cache must keep its format as it grows."""
    return isinstance(layer, Attention) and bool(layer.kv_cache)


def _stores_its_own_result(layer: Layer) -> bool:
    """Such a lowering has one format for its scratch memory and its result."""
    return isinstance(layer, Recurrent)
