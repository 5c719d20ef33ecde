"""Layers as single calls to numpy, where the plan's shapes allow that.

A decoder runs hundreds of short layers for each token. Its products empty the cache that the interpreter runs from, so
that the calls around each layer take longer than its arithmetic.
"""

from collections.abc import Callable, Sequence
from math import prod

from ..core.layer import Layer
from ..core.option import Option
from ..core.tensor.sizes import is_fixed
from ..core.tensor.spec import FLOAT32, Array, Spec
from .layers.elementwise import Elementwise
from .layers.linear import Gemm
from .layers.rearranging import Permute
from .layers.reshaping import ExpandDims, Reshape, Squeeze

Run = Callable[[Sequence[Array], Option], list[Array]]


def shortcut(layer: Layer, inputs: Sequence[Spec], output: Spec) -> Run | None:
    """Return what does the work of a built-in layer's `run` for blobs of these specs, or None."""
    are_floats = all(spec.dtype == FLOAT32 for spec in inputs)
    if isinstance(layer, Elementwise) and are_floats and type(layer).run is Elementwise.run:
        return lambda values, opt: [layer.apply(*values)]
    if isinstance(layer, Permute):
        order = (0, *(axis + 1 for axis in layer.order(len(output.shape))))
        return lambda values, opt: [values[0].transpose(order)]
    if len(inputs) != 1 or not all(map(is_fixed, output.batched)):
        return None
    shape = tuple(map(int, output.batched))
    if isinstance(layer, Reshape | ExpandDims | Squeeze) and not getattr(layer, "moves_batch", False):
        return lambda values, opt: [values[0].reshape(shape)]
    if isinstance(layer, Gemm) and layer.is_linear and are_floats and prod(shape[:-1]) == 1:
        return _one_row_product(layer, shape)
    return None


def _one_row_product(layer: Gemm, shape: tuple[int, ...]) -> Run | None:
    matrix, bias = layer.dense.for_one_row(), layer.c
    if matrix is None:
        return None
    if bias is None:
        return lambda values, opt: [values[0].ravel().dot(matrix).reshape(shape)]
    return lambda values, opt: [(values[0].ravel().dot(matrix) + bias).reshape(shape)]
