"""The blocks that a layer read from its weights, kept so that a pickle can give them to it again."""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from ..tensor.spec import Array, Shape
from .modelbin import BlockType, ModelBin, ModelBinFromMatArray, checked_shape


class RecordingModelBin(ModelBin):
    """Passes on another ModelBin's blocks. The layer holds most of them anyway, so the list costs little memory."""

    def __init__(self, source: ModelBin) -> None:
        self._source = source
        self.blocks: list[Array] = []

    def weights(self, shape: int | Shape, int8: bool = False) -> Array:
        return self._keep(self._source.weights(shape, int8))

    def floats(self, shape: int | Shape) -> Array:
        return self._keep(self._source.floats(shape))

    def scales(self, count: int) -> Array:
        return self._keep(self._source.scales(count))

    def raw(self, shape: int | Shape, dtype: DTypeLike) -> Array:
        return self._keep(self._source.raw(shape, dtype))

    def _keep(self, block: Array) -> Array:
        self.blocks.append(block)
        return block


class RecordedModelBin(ModelBinFromMatArray):
    """Hands out recorded blocks as they are, without a copy."""

    def __init__(self, blocks: Sequence[Array]) -> None:
        self._blocks = iter(blocks)

    def raw(self, shape: int | Shape, dtype: DTypeLike) -> Array:
        return next(self._blocks).reshape(checked_shape(shape))

    def _block(self, count: int, block_type: BlockType) -> Array:
        return next(self._blocks).ravel()
