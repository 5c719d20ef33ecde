"""Token and position embeddings."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.modelbin import ModelBin
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape

SINE_SIGNS = np.array([-1, 1], np.float32)


def token_ids(x: Array) -> Array:
    """Return the ids in a blob. ncnn's blobs have no type, so one that is marked float32 may hold the bits of ints."""
    if x.dtype != np.float32:
        return x
    # The bits of an id read as a subnormal number, or as NaN if it is negative.
    return np.where(np.abs(x) >= np.finfo(np.float32).tiny, x, x.view(np.int32))


@register
class Embed(Operator):
    """Looks up a row of weights for each id. An id outside the table takes the nearest row."""

    num_output = param(0, 0, low=1)
    input_dim = param(1, 0, low=1)
    bias_term = param(2, 0)
    weight_data_size = param(3, 0)
    int8_scale_term = param(18, 0)
    takes_any_type = True

    def check(self) -> None:
        if self.weight_data_size != self.input_dim * self.num_output:
            raise ParamError(
                f"weight_data_size is {self.weight_data_size}, but {self.input_dim} rows of {self.num_output} "
                f"need {self.input_dim * self.num_output}"
            )

    def load_weights(self, mb: ModelBin) -> None:
        self.weight = mb.weights((self.input_dim, self.num_output), int8=bool(self.int8_scale_term))
        self.bias = mb.floats(self.num_output) if self.bias_term else None
        scale = mb.scales(1)[0] if self.int8_scale_term else 1
        self.descale = np.float32(1) / np.float32(scale) if self.weight.dtype == np.int8 else np.float32(1)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        if math.prod(shapes[0][:-1]) != 1:
            raise ShapeError("expected one row of ids; several rows go in as a batch")
        return [(shapes[0][-1], self.num_output)]

    def compute(self, x: Array) -> Array:
        rows = np.clip(token_ids(x).ravel().astype(np.float64), 0, self.input_dim - 1).astype(np.intp)
        y = self.weight[rows].astype(np.float32, copy=False) * self.descale
        return y if self.bias is None else y + self.bias


@register
class RotaryEmbed(Operator):
    """Rotates pairs of features of (heads, positions, features), by a cosine and a sine for each position and pair."""

    interleaved = param(0, 0)  # a pair is two neighbours, not one feature from each half
    arity = (3, 3)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        x, cos, sin = shapes
        positions, features = (1, *x)[-2:]
        if len(x) > 3 or features % 2:
            raise ShapeError("expected (heads, positions, features) with an even number of features")
        rows, columns = (1, *cos)[-2:]
        if cos != sin or math.prod(cos) != rows * columns or rows < positions or columns < features // 2:
            raise ShapeError(f"the cosines and sines must be two equal tables of at least {(positions, features // 2)}")
        return [x]

    def second_column(self, features: int, columns: int) -> int:
        """Return where the angles for the second of each pair begin: a full-width table has its own for each half."""
        return features // 2 if columns == features and not self.interleaved else 0

    def compute(self, x: Array, cos: Array, sin: Array) -> Array:
        positions, features = (1, *x.shape)[-2:]
        half, columns = features // 2, cos.shape[-1]
        # The two features of a pair get an axis of their own, along which the partner is a reversed view.
        angles = 2 * half if self.second_column(features, columns) else half
        cos, sin = cos.reshape(-1, columns)[:positions, :angles], sin.reshape(-1, columns)[:positions, :angles]
        if self.interleaved:
            pairs = x.reshape(-1, positions, half, 2)
            y = pairs[..., ::-1] * (sin[..., np.newaxis] * SINE_SIGNS)
            y += pairs * cos[..., np.newaxis]
        else:
            pairs = x.reshape(-1, positions, 2, half)
            y = pairs[:, :, ::-1] * (sin.reshape(positions, -1, half) * SINE_SIGNS[:, np.newaxis])
            y += pairs * cos.reshape(positions, -1, half)
        return y.reshape(x.shape)
