"""Einstein summation."""

import re
from collections.abc import Sequence
from math import prod

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.params import ints
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape

OUTPUT_LETTERS = "ijkl"
EQUATION = re.compile(r"([i-x]{1,4}(?:,[i-x]{1,4})*)->([i-l]{1,4})")


@register
class Einsum(Operator):
    """The equation is an array of character codes: "ii" for a trace, or such as "ik,kj->ij"."""

    arity = (1, None)

    equation = ints(0)

    def check(self) -> None:
        text = "".join(chr(code) if 0 < code < 128 else "?" for code in self.equation)
        if text == "ii":
            self.terms, self.result = ["ii"], ""
            return
        match = EQUATION.fullmatch(text)
        if match is None:
            raise ParamError(f"the equation {text!r} is not like 'ik,kj->ij', with letters from i to x")
        self.terms, self.result = match[1].split(","), match[2]
        if not OUTPUT_LETTERS.startswith(self.result):
            raise ParamError(f"in the equation {text!r}, the output's axes must be the first of {OUTPUT_LETTERS!r}")
        if not set(self.result) <= set(match[1]):
            raise ParamError(f"in the equation {text!r}, not all of the output's axes {self.result!r} are in an input")

    def sizes(self, shapes: Sequence[Shape]) -> dict[str, int]:
        if len(shapes) != len(self.terms):
            raise ShapeError(f"its equation has {len(self.terms)} inputs")
        sizes: dict[str, int] = {}
        for term, shape in zip(self.terms, shapes, strict=True):
            if len(term) != len(shape):
                raise ShapeError(f"the term {term!r} does not have the {len(shape)} axes of {shape}")
            for letter, size in zip(term, shape, strict=True):
                if sizes.setdefault(letter, size) != size:
                    raise ShapeError(f"the axis {letter!r} is both {sizes[letter]} and {size} long")
        return sizes

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        sizes = self.sizes(shapes)
        return [tuple(sizes[letter] for letter in self.result) or (1,)]

    def flops(self, shapes: Sequence[Shape]) -> int:
        return len(shapes) * prod(self.sizes(shapes).values())

    def compute(self, *inputs: Array) -> Array:
        return np.atleast_1d(np.einsum(f"{','.join(self.terms)}->{self.result}", *inputs, optimize=True))
