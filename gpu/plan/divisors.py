"""The inverses with which a kernel divides by its sizes: see DIVIDE and PEEL in shaders/include/common.glsl."""

import re
from collections.abc import Mapping
from functools import lru_cache

from ...core.tensor.sizes import derived
from .glsl import whole_text

_DIVISION = re.compile(r"\b(?:DIVIDE|PEEL|FOR_EACH)\((?:[^()]|\([^()]*\))*, *(\w+)\)|\bFOR_EACH_QUAD\(")


def inverses(shader: str, body: str, sizes: Mapping[str, int | float]) -> dict[str, int]:
    """Return the further sizes that a kernel needs to divide by some of these."""
    found: dict[str, int] = {}
    for name in _divisors(shader, body):
        if name in sizes:
            found |= inverse_sizes(name, sizes[name])
    return found


def inverse_sizes(name: str, divisor: float) -> dict[str, int]:
    return {f"{name}_inverse": derived(inverse, divisor), f"{name}_shift": derived(shift, divisor)}


def shift(divisor: int) -> int:
    return max(int(divisor) - 1, 0).bit_length()


def inverse(divisor: int) -> int:
    """Return Granlund and Montgomery's m, as a signed word: n // divisor == (n * m >> 32) + n >> shift."""
    divisor = max(int(divisor), 1)
    multiplier = (((1 << shift(divisor)) - divisor) << 32) // divisor + 1
    return multiplier - (multiplier >> 31 << 32)


@lru_cache(maxsize=1024)
def _divisors(shader: str, body: str) -> tuple[str, ...]:
    text = whole_text("\n" + (body or f'#include "{shader}.comp"'))
    return tuple(dict.fromkeys(name or "quads" for name in _DIVISION.findall(text)))
