"""The default boxes of a single-shot detector."""

from collections.abc import Sequence

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.params import floats, param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape

AUTO = -233


def corners(centres: Array, sizes: Array) -> Array:
    """Return boxes (left, top, right, bottom) for centres (x, y) and sizes (w, h) on the last axis."""
    return np.concatenate([centres - sizes / 2, centres + sizes / 2], axis=-1)


def cells(height: int, width: int) -> Array:
    """Return (x, y) for each cell of a feature map, row by row."""
    return np.indices((height, width), np.float32)[::-1].reshape(2, -1).T


@register
class PriorBox(Operator):
    """Lists boxes around each cell of a feature map, above a row of their variances. Only the inputs' sizes count.

    With one input and no image size it is MXNet's MultiBoxPrior, which has no variances.
    """

    min_sizes = floats(0)
    max_sizes = floats(1)
    aspect_ratios = floats(2)
    variance_x = param(3, 0.1)
    variance_y = param(4, 0.1)
    variance_w = param(5, 0.2)
    variance_h = param(6, 0.2)
    flip = param(7, 1)
    clip = param(8, 0)
    image_width = param(9, 0)
    image_height = param(10, 0)
    step_width = param(11, float(AUTO))
    step_height = param(12, float(AUTO))
    offset = param(13, 0.0)
    step_mmdetection = param(14, 0)
    center_mmdetection = param(15, 0)
    arity = (1, 2)

    def check(self) -> None:
        if not self.min_sizes or len(self.max_sizes) not in (0, len(self.min_sizes)):
            raise ParamError("there must be min_sizes (id 0), and either as many max_sizes (id 1) or none")
        if any(size != AUTO and size < 1 for size in (self.image_width, self.image_height)):
            raise ParamError(f"image_width and image_height (ids 9 and 10) must be positive, or {AUTO}")

    def is_mxnet(self, shapes: Sequence[Shape]) -> bool:
        return len(shapes) == 1 and self.image_width == self.image_height == AUTO and not self.max_sizes

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        height, width = (1, *shapes[0])[-2:]
        if self.is_mxnet(shapes):
            return [(4 * height * width * (len(self.min_sizes) + len(self.aspect_ratios[1:])),)]
        if len(shapes) == 1 and AUTO in (self.image_width, self.image_height):
            raise ShapeError("the image is needed as a second input, since the parameters do not give its size")
        per_size = 1 + bool(self.max_sizes) + len(self.aspect_ratios) * (2 if self.flip else 1)
        return [(2, 4 * height * width * len(self.min_sizes) * per_size)]

    def compute(self, *inputs: Array) -> Array:
        return self.boxes([x.shape for x in inputs])

    def boxes(self, shapes: Sequence[Shape]) -> Array:
        height, width = (1, *shapes[0])[-2:]
        given_steps = np.array([self.step_width, self.step_height])
        if self.is_mxnet(shapes):
            steps = np.where(given_steps == AUTO, [1 / width, 1 / height], given_steps)
            centres = (cells(height, width) + self.offset) * steps
            return self.listed(centres, self.mxnet_sizes() * [height / width, 1])
        given_image = np.array([self.image_width, self.image_height])
        image = np.where(given_image == AUTO, (1, *shapes[-1])[:-3:-1], given_image)
        steps = image / [width, height]
        steps = np.where(given_steps == AUTO, np.ceil(steps) if self.step_mmdetection else steps, given_steps)
        centres = cells(height, width) * steps + self.offset * (steps - bool(self.center_mmdetection))
        boxes = self.listed(centres / image, self.caffe_sizes() / image)
        variances = np.array([self.variance_x, self.variance_y, self.variance_w, self.variance_h], np.float32)
        return np.stack([boxes, np.tile(variances, len(boxes) // 4)])

    def listed(self, centres: Array, sizes: Array) -> Array:
        boxes = corners(centres[:, np.newaxis], sizes).ravel().astype(np.float32)
        return np.clip(boxes, 0, 1) if self.clip else boxes

    def mxnet_sizes(self) -> Array:
        first = self.min_sizes[0]
        stretched = [(first * root, first / root) for root in np.sqrt(self.aspect_ratios[1:])]
        return np.array([(size, size) for size in self.min_sizes] + stretched)

    def caffe_sizes(self) -> Array:
        sizes = []
        for index, size in enumerate(self.min_sizes):
            sizes.append((size, size))
            if self.max_sizes:
                between = np.sqrt(size * self.max_sizes[index])
                sizes.append((between, between))
            for root in np.sqrt(self.aspect_ratios):
                sizes.append((size * root, size / root))
                if self.flip:
                    sizes.append((size / root, size * root))
        return np.array(sizes)
