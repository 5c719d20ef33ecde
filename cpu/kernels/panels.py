"""Weights laid out once for the matrix products that use them.

BLAS copies both operands into panels at every call, which for a few rows costs more than the arithmetic. With AVX-512,
OpenBLAS multiplies small matrices where they lie instead. So there the weights are kept as narrow, aligned panels,
and a product is a stack of small ones. Elsewhere it is one panel and one product.
"""

from functools import cache, lru_cache

import numpy as np

from ...core.tensor.spec import Array
from .threads import blas_libraries, even_slices, in_parallel, matmul, threads_for_product
from .workspace import LINE_VALUES, aligned_empty

SMALL_KERNEL_ARCHITECTURES = {"SkylakeX", "Cooperlake", "SapphireRapids"}
# OpenBLAS's bound on M * N * K, and the rows that its kernel takes at once.
SMALL_PRODUCT = 100**3
KERNEL_ROWS = 6
PANEL_WIDTHS = (64, 32)
WIDEST_PANEL = 256


@cache
def has_small_kernels() -> bool:
    return any(library.get("architecture") in SMALL_KERNEL_ARCHITECTURES for library in blas_libraries().info())


def aligned_copy(matrices: Array) -> Array:
    """Return a float32 copy in which every row starts a cache line."""
    *outer, columns = matrices.shape
    result = aligned_empty((*outer, -(-columns // LINE_VALUES) * LINE_VALUES))[..., :columns]
    result[...] = matrices
    return result


def panel_width(depth: int, columns: int) -> int:
    """Return the columns of a panel, or 0 if small products would not pay."""
    exact = [width for width in PANEL_WIDTHS if columns % width == 0]
    for width in (*exact, *[columns] * (columns <= WIDEST_PANEL), *PANEL_WIDTHS):
        if width <= columns and KERNEL_ROWS * depth * width <= SMALL_PRODUCT:
            return width
    return 0


@lru_cache(maxsize=4096)
def row_runs(rows: int, most: int) -> tuple[tuple[slice, int], ...]:
    """Cover the rows with one or two runs of equal chunks. Return each run with the rows of its chunks."""
    if rows <= most:
        return ((slice(0, rows), rows),)
    divisors = (size for size in range(most, max(most // 2, 8 * KERNEL_ROWS), -1) if rows % size == 0)
    size = next(divisors, most // KERNEL_ROWS * KERNEL_ROWS)
    rest = rows % size
    return ((slice(0, rows - rest), size), (slice(rows - rest, rows), rest))[: 1 + bool(rest)]


class Panels:
    """A stack of (K, N) matrices, as the right side of products."""

    def __init__(self, matrices: Array) -> None:
        stack, self.depth, self.columns = matrices.shape
        self._width = width = panel_width(self.depth, self.columns) if has_small_kernels() else 0
        if not width:
            self._plain = np.ascontiguousarray(matrices, np.float32)
            return
        whole = self.columns // width * width
        panels = matrices[..., :whole].reshape(stack, self.depth, -1, width).swapaxes(1, 2)
        # (columns, (stack, panels, 1, K, width)), for the whole panels and perhaps a narrower last one
        self._runs = [(slice(whole), aligned_copy(panels[:, :, np.newaxis]))]
        if whole < self.columns:
            self._runs.append((slice(whole, None), aligned_copy(matrices[:, np.newaxis, np.newaxis, :, whole:])))

    def multiply(self, rows: Array, out: Array | None = None) -> Array:
        """Return rows @ matrices, for rows of (stack, M, K)."""
        if out is None:
            out = aligned_empty((*rows.shape[:2], self.columns))
        if not self._width:
            return matmul(rows, self._plain, out)
        threads = threads_for_product(len(rows), rows.shape[1], self.depth, self.columns)
        for columns, panels in self._runs:
            if threads == 1:
                _small_products(rows, panels, out[..., columns])
            else:
                self._share(rows, panels, out[..., columns], threads)
        return out

    def _share(self, rows: Array, panels: Array, out: Array, threads: int) -> None:
        stack, count, _, _, width = panels.shape
        if stack >= threads:
            parts = [(rows[part], panels[part], out[part]) for part in even_slices(stack, threads)]
        elif count >= 4 * threads or count % threads == 0:
            runs = even_slices(count, threads)
            parts = [(rows, panels[:, run], out[..., run.start * width : run.stop * width]) for run in runs]
        else:
            parts = [(rows[:, part], panels, out[:, part]) for part in even_slices(rows.shape[1], threads)]
        in_parallel(lambda part: _small_products(*part), parts, threads)


def _small_products(rows: Array, panels: Array, out: Array) -> None:
    stack, count, _, depth, width = panels.shape
    for run, size in row_runs(rows.shape[1], SMALL_PRODUCT // (depth * width)):
        chunks = rows[:, run].reshape(stack, 1, -1, size, depth)
        blocks = out[:, run].reshape(stack, -1, size, count, width).transpose(0, 3, 1, 2, 4)
        np.matmul(chunks, panels, out=blocks, order="C")  # in C order, a panel meets all rows while it is in the cache
