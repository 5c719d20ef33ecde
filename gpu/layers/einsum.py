"""Einstein summation, as sums over lone axes and one matrix product for each further input."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ...core.tensor.spec import Shape
from ...cpu.layers.einsum import Einsum
from ..kernels.gemm import matmul
from ..kernels.reduce import Fold, reduced
from ..plan.builder import Builder
from ..plan.lowering import lowers
from ..plan.program import View
from ..plan.values import Value


class Term(NamedTuple):
    """A blob, and a letter for each of its axes after the batch."""

    value: Value
    letters: str

    def sizes(self, letters: str) -> Shape:
        return tuple(self.value.shape[1 + self.letters.index(letter)] for letter in letters)


@lowers(Einsum)
def einsum(builder: Builder, layer: Einsum, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    so_far, *others = (_diagonal(builder, Term(*pair)) for pair in zip(inputs, layer.terms, strict=True))
    for index, other in enumerate(others, 1):
        so_far = _contracted(builder, so_far, other, layer.result + "".join(layer.terms[index + 1 :]))
    return builder.reshape(_grouped(builder, so_far, layer.result), shapes[0])


def _diagonal(builder: Builder, term: Term) -> Term:
    """Step along the axes of a repeated letter together."""
    letters = "".join(dict.fromkeys(term.letters))
    if letters == term.letters:
        return term
    view = builder.view(term.value)
    axes = list(zip(term.letters, view.strides[1:], strict=True))
    strides = (sum(stride for name, stride in axes if name == letter) for letter in letters)
    shape = (view.shape[0], *term.sizes(letters))
    return Term(View(view.storage, shape, (view.strides[0], *strides), view.offset), letters)


def _grouped(builder: Builder, term: Term, *groups: str) -> Value:
    """Return one axis for each group of letters, after the batch. All other letters are summed."""
    value, kept = term.value, [1 + term.letters.index(letter) for group in groups for letter in group]
    summed = [axis for axis in range(1, len(value.shape)) if axis not in kept]
    if summed:
        value = reduced(builder, value, summed, Fold.SUM)
    ordered = builder.permute(value, (0, *kept, *summed))
    return builder.reshape(ordered, (value.shape[0], *(prod(term.sizes(group)) for group in groups)))


def _contracted(builder: Builder, a: Term, b: Term, needed: str) -> Term:
    """Multiply two terms, and sum the letters that are not needed later."""
    stack = "".join(letter for letter in a.letters if letter in b.letters and letter in needed)
    inner = "".join(letter for letter in a.letters if letter in b.letters and letter not in needed)
    rows = "".join(letter for letter in a.letters if letter not in b.letters and letter in needed)
    columns = "".join(letter for letter in b.letters if letter not in a.letters and letter in needed)
    product = matmul(builder, _grouped(builder, a, *stack, rows, inner), _grouped(builder, b, *stack, inner, columns))
    shape = (product.shape[0], *a.sizes(stack + rows), *b.sizes(columns))
    return Term(builder.reshape(product, shape), stack + rows + columns)
