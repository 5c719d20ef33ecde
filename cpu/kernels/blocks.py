"""ncnn's block-quantized weights, which stay packed and are decoded a few rows at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.errors import ParamError
from ...core.formats.modelbin import ModelBin
from ...core.tensor.spec import Array
from .int8 import quantize_dynamically, reciprocal
from .threads import FLOPS_A_PASS, even_slices, in_parallel, threads_for

# Weights that are decoded at once. As float32 they fit the second-level cache.
PIECE_WEIGHTS = 1 << 17
ALL_ROWS = slice(None)


class BlockFormat(NamedTuple):
    """Block quantization: rows of packed integers, with a scale for each block of a row."""

    bits: int
    block: int
    has_input_scales: bool

    @classmethod
    def of(cls, quantize_term: int) -> "BlockFormat | None":
        """Decode a term's three digits. Return None for no quantization and for plain int8."""
        bits, scaled, block = quantize_term // 100, quantize_term // 10 % 10, quantize_term % 10
        if bits in (4, 6, 8) and scaled <= 1 and block <= 2:
            return cls(bits, 32 << block, bool(scaled))
        if quantize_term >= 400 or quantize_term in (4, 5, 6):
            raise ParamError(f"quantize_term (id 18) is {quantize_term}, which is no known format")
        return None

    def read_packed(self, mb: ModelBin, rows: int, columns: int) -> Array:
        return mb.raw((rows, -(-columns * self.bits // 8)), np.uint8)

    def read_scales(self, mb: ModelBin, rows: int, columns: int) -> Array:
        return mb.scales(rows * -(-columns // self.block)).reshape(rows, -1)

    def read_input_scales(self, mb: ModelBin, columns: int) -> Array | None:
        return mb.floats(columns) if self.has_input_scales else None

    def weights(self, packed: Array, columns: int, scales: Array, input_scales: Array | None) -> "BlockWeights":
        return BlockWeights(packed, scales, input_scales, (len(packed), columns), self.bits, self.block)


@dataclass(eq=False)
class BlockWeights:
    """An (outputs, inputs) matrix. A weight is its integer over the scale of its block."""

    packed: Array  # (outputs, bytes); two's complement, from the lowest bit up
    scales: Array  # (outputs, blocks)
    input_scales: Array | None  # (inputs,); the input is multiplied by these first
    shape: tuple[int, int]
    bits: int
    block: int

    @property
    def rounds_input(self) -> bool:
        """With 8-bit weights, ncnn also rounds each block of an input row to 255 levels."""
        return self.bits == 8

    def integers(self, rows: slice = ALL_ROWS) -> Array:
        """Return these rows unpacked to int8."""
        return _UNPACKERS[self.bits](self.packed[rows])[:, : self.shape[1]]

    def decoded(self, rows: slice = ALL_ROWS) -> Array:
        """Return these rows in float32, without the input scales."""
        blocks = _in_blocks(self.integers(rows), self.block)
        blocks *= reciprocal(self.scales[rows])[..., np.newaxis]
        return blocks.reshape(len(blocks), -1)[:, : self.shape[1]]

    def multiply(self, x: Array) -> Array:
        """Return x @ weights.T, for x of (rows, inputs)."""
        outputs, inputs = self.shape
        x = self._as_multiplied(x)
        y = np.empty((outputs, len(x)), np.float32)

        def compute(piece: slice) -> None:
            np.matmul(self.decoded(piece), x.T, out=y[piece])

        threads = threads_for(outputs * inputs * (2 * len(x) + 3 * FLOPS_A_PASS))
        in_parallel(compute, even_slices(outputs, max(threads, -(-outputs * inputs // PIECE_WEIGHTS))), threads)
        return np.ascontiguousarray(y.T)

    def _as_multiplied(self, x: Array) -> Array:
        if self.input_scales is not None:
            x = x * self.input_scales
        if not self.rounds_input:
            return x
        whole, scales = quantize_dynamically(_in_blocks(x, self.block), -1)
        return (whole / scales).reshape(len(x), -1)[:, : x.shape[1]]


def _in_blocks(matrix: Array, block: int) -> Array:
    """Return a float32 copy as (rows, blocks, block). The last block is filled up with zeros."""
    rows, columns = matrix.shape
    padded = np.empty((rows, -(-columns // block) * block), np.float32)
    padded[:, :columns] = matrix
    padded[:, columns:] = 0
    return padded.reshape(rows, -1, block)


def _unpack_4_bits(packed: Array) -> Array:
    """Spread each byte over two, with a value at the top of each. The shift down then extends the signs."""
    pairs = packed.astype(np.uint16)
    return (pairs << 4 & 0x00F0 | pairs << 8).view(np.int8) >> 4


def _unpack_6_bits(packed: Array) -> Array:
    """Three bytes hold four values."""
    if packed.shape[1] % 3:
        packed = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 3)))
    first, second, third = packed[:, 0::3], packed[:, 1::3], packed[:, 2::3]
    at_top = np.stack([first << 2, first >> 4 | second << 4, second >> 2 | third << 6, third], axis=-1)
    return at_top.view(np.int8).reshape(len(packed), -1) >> 2


_UNPACKERS = {4: _unpack_4_bits, 6: _unpack_6_bits, 8: lambda packed: packed.view(np.int8)}
