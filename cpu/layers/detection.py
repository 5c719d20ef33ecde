"""Layers that decode boxes and keep the best of those that overlap. The data decides how many there are."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.errors import ParamError, ShapeError
from ...core.formats.params import floats, param
from ...core.operator import Operator, common_batch
from ...core.option import Option
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from .anchors import AUTO, cells, corners
from .reduction import softmax


def ranked(scores: Array, most: int = -1) -> Array:
    """Return the indexes of the `most` best scores, best first; of all if `most` is negative."""
    order = np.argsort(-scores, kind="stable")
    return order if most < 0 else order[:most]


def suppress_overlaps(boxes: Array, order: Array, threshold: float, most: int = -1) -> Array:
    """Go through the boxes in `order`, and keep those whose IoU with every kept one is at most `threshold`."""
    areas = np.prod(boxes[:, 2:] - boxes[:, :2], axis=1)
    kept: list[int] = []
    while len(order) and len(kept) != most:
        best, order = order[0], order[1:]
        kept.append(best)
        others = boxes[order]
        sides = np.minimum(others[:, 2:], boxes[best, 2:]) - np.maximum(others[:, :2], boxes[best, :2])
        apart = ((others[:, :2] > boxes[best, 2:]) | (others[:, 2:] < boxes[best, :2])).any(axis=1)
        shared = np.where(apart, 0, np.prod(sides, axis=1))
        with np.errstate(divide="ignore", invalid="ignore"):
            order = order[~(shared / (areas[order] + areas[best] - shared) > threshold)]
    return np.array(kept, np.intp)


def shifted(anchors: Array, deltas: Array) -> Array:
    """Move boxes by (dx, dy) times their size, and scale them by exp(dw, dh)."""
    sizes = anchors[:, 2:] - anchors[:, :2]
    return corners(anchors[:, :2] + sizes * (0.5 + deltas[:, :2]), sizes * np.exp(deltas[:, 2:]))


def detections(labels: Array, scores: Array, boxes: Array) -> Array:
    return np.column_stack([labels, scores, boxes]).astype(np.float32)


def logistic(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


class Detector(Operator):
    def check_shapes(self, shapes: Sequence[Shape]) -> None:
        raise NotImplementedError

    def output_shapes(self, shapes: Sequence[Shape]) -> None:
        self.check_shapes(shapes)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        """Run each sample alone. Those with fewer boxes than the others end in rows of zeros."""
        batch = common_batch([len(value) for value in values])
        samples = []
        for index in range(batch):
            samples.append(
                super().run([value[index : index + 1] if len(value) > 1 else value for value in values], opt)
            )
        outputs = []
        for parts in zip(*samples, strict=True):
            output = np.zeros((batch, *max(part.shape[1:] for part in parts)), np.float32)
            for rows, (part,) in zip(output, parts, strict=True):
                rows[: len(part)] = part
            outputs.append(output)
        return outputs


@register
class Proposal(Detector):
    """Faster R-CNN's regions, and their scores, from anchor scores, box deltas and the image's (h, w, scale)."""

    feat_stride = param(0, 16)
    base_size = param(1, 16, low=1)
    pre_nms_topN = param(2, 6000)
    after_nms_topN = param(3, 300, low=0)
    nms_thresh = param(4, 0.7)
    min_size = param(5, 16)
    arity = (3, 3)

    RATIOS = (0.5, 1.0, 2.0)
    SCALES = (8, 16, 32)
    ANCHORS = len(RATIOS) * len(SCALES)

    def check_shapes(self, shapes: Sequence[Shape]) -> None:
        scores, deltas, image = shapes
        if len(scores) != 3 or scores[0] != 2 * self.ANCHORS or deltas != (4 * self.ANCHORS, *scores[1:]):
            raise ShapeError(f"expected scores ({2 * self.ANCHORS}, h, w) and box deltas ({4 * self.ANCHORS}, h, w)")
        if math.prod(image) < 3:
            raise ShapeError("the third input must hold the image's height, width and scale")

    def anchors(self, height: int, width: int) -> Array:
        widths = np.floor(self.base_size / np.sqrt(self.RATIOS) + 0.5)
        sizes = np.column_stack([widths, np.floor(widths * self.RATIOS + 0.5)])
        scaled = (sizes[:, np.newaxis] * np.array(self.SCALES)[:, np.newaxis]).reshape(-1, 1, 2)
        centres = cells(height, width) * self.feat_stride + self.base_size / 2
        return corners(centres, scaled).reshape(-1, 4).astype(np.float32)

    def compute(self, scores: Array, deltas: Array, image: Array) -> list[Array]:
        height, width, scale = image.ravel()[:3]
        deltas = deltas.reshape(self.ANCHORS, 4, -1).transpose(0, 2, 1).reshape(-1, 4)
        boxes = shifted(self.anchors(*scores.shape[1:]), deltas)
        boxes = np.maximum(np.minimum(boxes, np.array([width, height] * 2) - 1), 0)
        large = (boxes[:, 2:] - boxes[:, :2] + 1 >= self.min_size * scale).all(axis=1)
        boxes, scores = boxes[large], scores[self.ANCHORS :].ravel()[large]
        kept = suppress_overlaps(boxes, ranked(scores, self.pre_nms_topN or -1), self.nms_thresh, self.after_nms_topN)
        return [boxes[kept].reshape(-1, 1, 4), scores[kept].reshape(-1, 1, 1)][: max(len(self.tops), 1)]


@register
class DetectionOutput(Detector):
    """SSD's rows of (label, score, left, top, right, bottom), from box deltas, class scores and prior boxes."""

    num_class = param(0, 0)  # AUTO: MXNet's layout, with a row for each class and for each prior
    nms_threshold = param(1, 0.05)
    nms_top_k = param(2, 300)
    keep_top_k = param(3, 100)
    confidence_threshold = param(4, 0.5)
    variance_x = param(5, 0.1)
    variance_y = param(6, 0.1)
    variance_w = param(7, 0.2)
    variance_h = param(8, 0.2)
    arity = (3, 3)

    def check(self) -> None:
        if self.num_class < 1 and self.num_class != AUTO:
            raise ParamError(f"num_class (id 0) is {self.num_class}, but must be positive, or {AUTO}")

    def check_shapes(self, shapes: Sequence[Shape]) -> None:
        deltas, scores, priors = shapes
        rows, columns = (1, *priors)[-2:]
        if self.num_class == AUTO:
            count, classes, fits = rows, (1, *scores)[-2], columns == 4
        else:
            count, classes, fits = columns // 4, self.num_class, rows == 2 and columns % 4 == 0
        if not fits or math.prod(priors) != rows * columns:
            raise ShapeError(f"the prior boxes must have shape {'(n, 4)' if self.num_class == AUTO else '(2, 4 * n)'}")
        if math.prod(deltas) != 4 * count or math.prod(scores) != classes * count:
            raise ShapeError(f"{count} prior boxes need {4 * count} deltas and {classes * count} scores")

    def compute(self, deltas: Array, scores: Array, priors: Array) -> Array:
        if self.num_class == AUTO:
            variances = np.array([self.variance_x, self.variance_y, self.variance_w, self.variance_h], np.float32)
            priors = priors.reshape(-1, 4)
            scores = scores.reshape(-1, len(priors))
        else:
            priors, variances = priors.reshape(2, -1, 4)
            scores = scores.reshape(len(priors), -1).T
        boxes = shifted(priors, deltas.reshape(-1, 4) * variances)
        confident = scores > np.float32(self.confidence_threshold)
        confident[0] = False  # the background
        found: list[Array] = [np.empty((0, 6), np.float32)]
        for label in np.flatnonzero(confident.any(axis=1)):
            candidates = np.flatnonzero(confident[label])
            order = candidates[ranked(scores[label, candidates], self.nms_top_k)]
            kept = suppress_overlaps(boxes, order, self.nms_threshold)
            found.append(detections(np.full(len(kept), label), scores[label, kept], boxes[kept]))
        rows = np.concatenate(found)
        return rows[ranked(rows[:, 1], self.keep_top_k)]


@register
class YoloDetectionOutput(Detector):
    """YOLOv2's rows of (label + 1, score, left, top, right, bottom), from one feature map or more."""

    num_class = param(0, 20, low=1)
    num_box = param(1, 5, low=1)
    confidence_threshold = param(2, 0.01)
    nms_threshold = param(3, 0.45)
    biases = floats(4)  # the anchors' widths and heights
    arity = (1, None)

    def check(self) -> None:
        if len(self.biases) < 2 * self.num_box:
            raise ParamError(f"{self.num_box} boxes need {2 * self.num_box} biases, not {len(self.biases)}")

    def check_shapes(self, shapes: Sequence[Shape]) -> None:
        channels = self.num_box * (5 + self.num_class)
        if any(len(shape) != 3 or shape[0] != channels for shape in shapes):
            raise ShapeError(f"{self.num_box} boxes of {self.num_class} classes need inputs of ({channels}, h, w)")

    def anchor_sizes(self, level: int, grid: Array) -> Array:
        """Return each anchor's (w, h) as a share of the image, for the input `level` with (w, h) cells."""
        return np.reshape(self.biases[: 2 * self.num_box], (-1, 2)) / grid

    def confidence(self, objectness: Array, classes: Array) -> Array:
        return logistic(objectness) * softmax(classes, axis=1).max(axis=1)

    def candidates(self, level: int, x: Array) -> Array:
        _, height, width = x.shape
        x = x.reshape(self.num_box, 5 + self.num_class, height * width)
        scores = self.confidence(x[:, 4], x[:, 5:])
        anchor, cell = np.nonzero(scores >= np.float32(self.confidence_threshold))
        found, grid = x[anchor, :, cell], np.array([width, height])
        centres = (cells(height, width)[cell] + logistic(found[:, :2])) / grid
        sizes = np.exp(found[:, 2:4]) * self.anchor_sizes(level, grid)[anchor]
        return detections(found[:, 5:].argmax(axis=1) + 1, scores[anchor, cell], corners(centres, sizes))

    def compute(self, *inputs: Array) -> Array:
        rows = np.concatenate([self.candidates(level, x) for level, x in enumerate(inputs)])
        return rows[suppress_overlaps(rows[:, 2:], ranked(rows[:, 1]), self.nms_threshold)]


@register
class Yolov3DetectionOutput(YoloDetectionOutput):
    """The same for YOLOv3, where each feature map has its own anchors, in pixels."""

    mask = floats(5)  # which anchor each box of each input uses
    anchors_scale = floats(6)  # each input's stride

    def check(self) -> None:
        if not all(0 <= anchor < len(self.biases) // 2 for anchor in self.mask):
            raise ParamError(f"the mask (id 5) names an anchor beyond the {len(self.biases) // 2} in biases (id 4)")

    def check_shapes(self, shapes: Sequence[Shape]) -> None:
        super().check_shapes(shapes)
        if len(self.mask) < len(shapes) * self.num_box or len(self.anchors_scale) < len(shapes):
            raise ShapeError(f"each input needs {self.num_box} entries in mask (id 5) and one in anchors_scale (id 6)")

    def anchor_sizes(self, level: int, grid: Array) -> Array:
        anchors = np.array(self.mask[level * self.num_box :][: self.num_box], np.intp)
        image = np.trunc(np.float32(self.anchors_scale[level]) * grid.astype(np.float32))
        return np.column_stack([np.take(self.biases, 2 * anchors + side) for side in (0, 1)]) / image

    def confidence(self, objectness: Array, classes: Array) -> Array:
        # Not the product of two sigmoids, as in Darknet: ncnn brackets it so, and its users' thresholds rely on that.
        return 1 / (1 + np.exp(-objectness) * (1 + np.exp(-classes.max(axis=1))))
