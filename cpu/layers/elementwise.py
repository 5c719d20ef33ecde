"""The bases of the layers that compute each output value from the inputs' values at the same place."""

from collections.abc import Sequence

import numpy as np

from ...core.errors import ShapeError
from ...core.operator import Operator
from ...core.option import Option
from ...core.tensor.spec import Array, Shape

# A formula of several steps runs on this many values at a time, so that its temporaries stay in the cache.
BLOCK = 32768


class Elementwise(Operator):
    """A float32 formula over whole batches, which keeps the memory order of its input and can work in place."""

    support_inplace = True

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        """Return the result for float32 inputs with a batch axis. `out` takes it, and may be one of the inputs."""
        raise NotImplementedError

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        with np.errstate(all="ignore"):
            return [self.apply(*[value.astype(np.float32, copy=False) for value in values])]


class Pointwise(Elementwise):
    """A function of one number. `apply` takes an array of any shape."""

    def formula(self, x: Array, out: Array) -> None:
        """Write f(x) to `out`, which may be `x`."""
        raise NotImplementedError

    def apply(self, *inputs: Array, out: Array | None = None) -> Array:
        (x,) = inputs
        if out is None:
            out = np.empty_like(x)
        with np.errstate(all="ignore"):
            for source, target in _blocks(x, out):
                self.formula(source, target)
        return out


def _blocks(x: Array, out: Array) -> list[tuple[Array, Array]]:
    """Cut two arrays into matching flat runs of memory, if they are dense and ordered alike."""
    if x.size <= BLOCK and x.flags.c_contiguous and out.flags.c_contiguous:
        return [(x.reshape(-1), out.reshape(-1))]
    order = sorted(range(x.ndim), key=lambda axis: -x.strides[axis])
    source, target = x.transpose(order), out.transpose(order)
    if not (source.flags.c_contiguous and target.flags.c_contiguous):
        return [(x, out)]
    source, target = source.reshape(-1), target.reshape(-1)
    return [(source[start : start + BLOCK], target[start : start + BLOCK]) for start in range(0, x.size, BLOCK)]


def per_channel(values: Array, x: Array) -> Array:
    """Shape a vector to broadcast along the outermost axis of each sample of `x`."""
    return values.reshape(-1, *[1] * (x.ndim - 2))


def require_channels(count: int, shape: Shape, what: str) -> None:
    """Raise unless there are `count` values of `what` for the outermost axis of `shape`."""
    if count != shape[0]:
        raise ShapeError(f"it has {count} {what}, one for each channel, but the input has {shape[0]} channels")
