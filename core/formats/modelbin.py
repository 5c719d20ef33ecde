"""The blocks of a weight file."""

import math
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import limits
from ..arguments import checked_methods, require
from ..errors import FormatError, ParamError, UsageError
from ..stored import Stored
from ..tensor.mat import Mat, Numbers, as_numbers
from ..tensor.spec import Array, Shape
from .datareader import DataReader, release_pages

TABLE_SIZE = 256


class BlockType(IntEnum):
    """The `type` of `ModelBin.load`."""

    TAGGED = 0
    FLOAT32 = 1


class Tag(IntEnum):
    """The first four bytes of a tagged block. Any other value announces a lookup table."""

    FLOAT32 = 0
    FLOAT16 = 0x01306B47
    INT8 = 0x000D4B38
    SCALED_FLOAT32 = 0x0002C056


@checked_methods
class ModelBin(Stored):
    """A sequence of weight blocks. A subclass implements `load`."""

    def load(self, *sizes: int, **named: int) -> Mat:
        """Return the next block: `load(w, type)`, `load(w, h, type)` and so on up to four sizes.

        Type 0 is a block that starts with a tag, and type 1 is plain fp32.
        """
        *extents, type = (*sizes, *(named.pop(key) for key in ("w", "h", "d", "c", "type") if key in named)) or (None,)
        unknown = f", and no {min(named)}" if named else ""
        if named or not 1 <= len(extents) <= 4 or type not in tuple(BlockType):
            raise UsageError(
                "ModelBin.load takes one to four sizes and then a type, 0 (tagged) or 1 (plain fp32)" + unknown
            )
        return Mat(self._shaped(tuple(reversed(extents)), BlockType(type))).clone()

    def weights(self, shape: int | Shape, int8: bool = False) -> Array:
        """Return a tagged block: int8 if it is stored so, else float32. `int8` is what the layer expects."""
        return self._shaped(shape, BlockType.TAGGED)

    def floats(self, shape: int | Shape) -> Array:
        """Return a block of plain fp32."""
        return self._shaped(shape, BlockType.FLOAT32)

    def scales(self, count: int) -> Array:
        """Return a block of quantization scales."""
        return self.floats(count)

    def raw(self, shape: int | Shape, dtype: DTypeLike) -> Array:
        """Return an untagged block of any type, which the file pads to a multiple of four bytes."""
        shape = checked_shape(shape)
        count = math.prod(shape)
        words = self.floats(-(-count * np.dtype(dtype).itemsize // 4))
        return words.view(dtype)[:count].reshape(shape)

    def _shaped(self, shape: int | Shape, block_type: BlockType) -> Array:
        shape = checked_shape(shape)
        count = math.prod(shape)
        block = self._block(count, block_type)
        if block.size != count:
            raise FormatError(f"a block of {count:,} weights is needed, but the next one has {block.size:,}")
        block = block.reshape(shape)
        block.flags.writeable = False
        return block

    def _block(self, count: int, block_type: BlockType) -> Array:
        if type(self).load is ModelBin.load:
            raise UsageError("a ModelBin holds no weights; use ModelBinFromDataReader or ModelBinFromMatArray")
        return _weights_of(self.load(count, int(block_type)))


@checked_methods
class ModelBinFromDataReader(ModelBin):
    """Decodes fp32, fp16, int8 and lookup-table blocks."""

    def __init__(self, dr: DataReader) -> None:
        require("dr", dr, DataReader, AttributeError)
        self._reader = dr

    def _block(self, count: int, block_type: BlockType) -> Array:
        tag = int(self._read(1, "<u4")[0]) if block_type == BlockType.TAGGED else Tag.FLOAT32
        if tag in (Tag.FLOAT32, Tag.SCALED_FLOAT32):
            return self._read(count, "<f4")
        if tag == Tag.INT8:
            return self._read(count, np.int8)
        if tag == Tag.FLOAT16:
            stored = self._read(count, "<f2")
            block = stored.astype(np.float32)
        else:
            table = self._read(TABLE_SIZE, "<f4")
            stored = self._read(count, np.uint8)
            block = table[stored]
        release_pages(stored)
        return block

    def _read(self, count: int, dtype: DTypeLike) -> Array:
        size = count * np.dtype(dtype).itemsize
        padded = -(-size // 4) * 4
        chunk = self._reader._take(padded)
        if len(chunk) < padded:
            raise FormatError(
                f"the weights end too soon: {padded:,} more bytes are needed, and {len(chunk):,} are left. "
                "The file is cut short or belongs to another .param; download or convert both again"
            )
        return np.require(chunk[:size].view(dtype), requirements="A")


@checked_methods
class ModelBinFromMatArray(ModelBin):
    """Hands out Mats or arrays, one for each block."""

    def __init__(self, weights: Mat | Iterable[Numbers]) -> None:
        single = isinstance(weights, Mat) or (isinstance(weights, np.ndarray) and weights.ndim == 1)
        self._blocks: Iterator[Any] = iter([weights] if single else list(weights))

    def _block(self, count: int, block_type: BlockType) -> Array:
        block = next(self._blocks, None)
        if block is None:
            raise FormatError(f"a block of {count:,} weights is needed, but the list has run out")
        return _weights_of(block)


def checked_shape(shape: int | Shape) -> Shape:
    """Return the shape of a block as a tuple, if a block can have it."""
    shape = tuple(map(int, shape)) if isinstance(shape, tuple | list) else (int(shape),)
    if min(shape, default=0) < 0:
        raise ParamError(f"the parameters ask for weights of the shape {shape}")
    limits.require_within(math.prod(max(size, 1) for size in shape), limits.WEIGHT_ELEMENTS, "weights in a block")
    return shape


def _weights_of(block: Any) -> Array:
    array = as_numbers(block)
    return np.array(array, np.int8 if array.dtype == np.int8 else np.float32, order="C")
