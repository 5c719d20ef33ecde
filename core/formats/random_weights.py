"""Plausible weights for a graph that has none, for tests and timing."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ..tensor.spec import Array, Shape
from .modelbin import BlockType, ModelBin, Tag, checked_shape

INT8_MAX = 127


class RandomModelBin(ModelBin):
    """Makes up each block that a layer asks for, and remembers them as a weight file."""

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self._file: list[Array] = []

    def weights(self, shape: int | Shape, int8: bool = False) -> Array:
        shape = checked_shape(shape)
        self._keep(np.array([Tag.INT8 if int8 else Tag.FLOAT32], "<u4"))
        if int8:
            return self._keep(self._random.integers(-INT8_MAX, INT8_MAX, shape, np.int8, endpoint=True))
        block = self._random.standard_normal(shape, np.float32)
        block /= math.sqrt(max(math.prod(shape[1:]), 1))  # keeps the outputs about as large as the inputs
        return self._keep(block)

    def floats(self, shape: int | Shape) -> Array:
        return self._keep(self._random.uniform(0.5, 1.5, checked_shape(shape)).astype(np.float32))

    def scales(self, count: int) -> Array:
        return self._keep(self._random.uniform(INT8_MAX / 2, INT8_MAX, checked_shape(count)).astype(np.float32))

    def raw(self, shape: int | Shape, dtype: DTypeLike) -> Array:
        return self._keep(self._random.uniform(0, INT8_MAX, checked_shape(shape)).astype(dtype))

    def tobytes(self) -> bytes:
        """Return the .bin that holds the blocks made so far."""
        return b"".join(block.tobytes() + bytes(-block.nbytes % 4) for block in self._file)

    def _block(self, count: int, block_type: BlockType) -> Array:
        return self.weights(count) if block_type == BlockType.TAGGED else self.floats(count)

    def _keep(self, block: Array) -> Array:
        block.flags.writeable = False
        self._file.append(block)
        return block
