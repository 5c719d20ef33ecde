"""Winograd's minimal filtering for 3x3 kernels at stride 1, with every transform a matrix product.

A tile of m x m outputs is A (G g G' * B d B') A' for a kernel g and the (m + 2) x (m + 2) inputs d.
"""

from functools import cache
from itertools import compress
from math import prod

import numpy as np

from ...core.option import Option
from ...core.tensor.spec import Array, Shape
from .correlation import Geometry, Method
from .panels import Panels
from .threads import matmul
from .windows import strided
from .winograd_matrices import POINTS, Transforms, transforms
from .workspace import aligned_empty

# Costs, in multiply-adds of a large product.
GATHER_COST = 8  # to copy a value into a patch
WEIGHT_COST = 9  # to fetch a weight from memory
TRANSFORM_COST = 16  # to transform a value
CALL_COST = 400  # each point's share in the BLAS calls of its tile
# A band has at least this many, so that the weights are not read again for a handful.
LEAST_TILES = 24


@cache
def float_transforms(tile: int) -> Transforms:
    return Transforms(*(np.ascontiguousarray(matrix, np.float32) for matrix in transforms(tile)))


def suits_winograd(geometry: Geometry) -> bool:
    return geometry.groups == 1 and geometry.kernel == (3, 3) and geometry.stride == geometry.dilation == (1, 1)


def allowed_tiles(opt: Option) -> Shape:
    if not opt.use_winograd_convolution:
        return ()
    switches = opt.use_winograd23_convolution, opt.use_winograd43_convolution, opt.use_winograd63_convolution
    return tuple(compress(POINTS, switches))


def best_tile(geometry: Geometry, batch: int, size: Shape, tiles: Shape) -> int:
    """Return the cheapest of these tiles for an output of this size, or 1 if none beats plain patches."""
    outputs, inputs = geometry.outputs, geometry.inputs
    costs = {1: 9 * inputs * (batch * prod(size) * (outputs + GATHER_COST) + WEIGHT_COST * outputs)}
    for tile in tiles:
        count = batch * prod(-(-n // tile) for n in size)
        transforming = count * (TRANSFORM_COST * (inputs + outputs) + CALL_COST)
        costs[tile] = (tile + 2) ** 2 * ((count + WEIGHT_COST) * inputs * outputs + transforming)
    return min(costs, key=costs.__getitem__)


class Winograd(Method):
    def __init__(self, geometry: Geometry, weight: Array, tile: int) -> None:
        self.tile = tile
        super().__init__(geometry, weight)
        self.values_a_pixel = geometry.inputs + geometry.outputs
        self.least_pixels = LEAST_TILES * tile**2
        g = float_transforms(tile).kernel
        taps = np.ascontiguousarray(weight.transpose(2, 3, 1, 0)).reshape(9, -1)
        self.panels = Panels(matmul(np.kron(g, g), taps).reshape(-1, geometry.inputs, geometry.outputs))

    def apply(self, source: Array, out: Array) -> None:
        b, _, a = float_transforms(self.tile)
        m, n = a.shape
        batch, height, width, inputs = source.shape
        down, across, outputs = (height - 2) // m, (width - 2) // m, self.geometry.outputs

        sample, row, pixel, value = source.strides
        strips = strided(source, (batch, down, n, width * inputs), (sample, m * row, row, value))
        half = np.matmul(b, strips, out=aligned_empty(strips.shape))
        squares = strided(half, (batch * down, n, across, n, inputs), (n * row, row, m * pixel, pixel, value))
        spectra = aligned_empty((n, n, batch * down, across, inputs))
        np.matmul(b, squares, out=spectra.transpose(2, 0, 3, 1, 4))

        products = self.panels.multiply(spectra.reshape(n * n, -1, inputs))

        half = aligned_empty((batch * down, n, m, across * outputs))
        np.matmul(a, products.reshape(n, n, batch * down, -1).transpose(2, 1, 0, 3), out=half)
        whole = out.shape[1:3] == (down * m, across * m)
        tiles = out if whole else aligned_empty((batch, down * m, across * m, outputs))
        by_tile = half.reshape(-1, n, m, across, outputs).transpose(0, 2, 3, 1, 4)
        np.matmul(a, by_tile, out=tiles.reshape(-1, m, across, m, outputs))
        if not whole:
            out[...] = tiles[:, : out.shape[1], : out.shape[2]]
