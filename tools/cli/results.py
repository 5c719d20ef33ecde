"""What a model's arrays mean: class scores, boxes, a mask, a picture, or just arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from ...core.errors import Error, ModelWarning, warn
from ...core.layer import Layer
from ...core.tensor.picture import Picture
from ...core.tensor.spec import Array
from ..media.metadata import Frame, Metadata, Note
from ..media.pixels import WHITE, as_colour, resized, resized_plane, split_alpha, white_of, with_alpha
from .labels import Labels

Arrays = dict[str, Array]

DETECTORS = ("DetectionOutput", "YoloDetectionOutput", "Yolov3DetectionOutput")
PICTURE_PLANES = (1, 3, 4)
GOLDEN_ANGLE = 137.5  # hues this far apart stay distinct for many classes


class Scores(NamedTuple):
    arrays: Arrays

    def report(self, count: int, labels: Labels) -> dict[str, Any]:
        scores = next(iter(self.arrays.values())).ravel()
        names, best = labels.for_classes(len(scores)), np.argsort(-scores, kind="stable")[:count]
        return {"top": [{"class": int(index), "label": names[index], "score": float(scores[index])} for index in best]}


class Detections(NamedTuple):
    """Rows of (class, score, left, top, right, bottom), in shares of the picture. Class 0 is the background."""

    arrays: Arrays
    detector: Any
    frame: Frame | None  # without one, boxes stay in shares

    def report(self, count: int, labels: Labels) -> dict[str, Any]:
        return {"boxes": self.boxes(labels)}

    def boxes(self, labels: Labels) -> list[dict[str, Any]]:
        rows = finite(next(iter(self.arrays.values()))).reshape(-1, 6)
        classes = self.detector.num_class + (self.detector.type != "DetectionOutput")
        # MXNet's layout states no count of classes, so the labels are taken at their word.
        classes = classes if classes > 1 else max(len(labels.lines) + 1, int(rows[:, 0].max(initial=0)) + 1)
        names = labels.for_classes(classes, background=True)
        extent = np.tile(self.frame.pixels.shape[1::-1], 2) if self.frame else np.ones(4)
        return [
            {
                "class": int(row[0]),
                "label": names[int(row[0])],
                "score": float(row[1]),
                "box": (row[2:].clip(0, 1) * extent).round(1 if self.frame else 4).tolist(),
            }
            for row in rows
        ]

    def drawn(self, labels: Labels) -> Frame:
        assert self.frame
        pixels, metadata = as_colour(self.frame.pixels), self.frame.metadata
        ink = Image.new("RGBA", (pixels.shape[1], pixels.shape[0]))
        _draw_boxes(ink, self.boxes(labels))
        marks = np.asarray(ink)
        inked = marks[..., 3:] > 0
        colours = marks[..., : pixels.shape[2]].astype(pixels.dtype) * (white_of(pixels) // WHITE)
        return Frame(np.where(inked, colours, pixels), metadata, self.frame.milliseconds)


def _draw_boxes(image: Image.Image, boxes: Sequence[dict[str, Any]]) -> None:
    line = max(round(min(image.size) / 240), 1)
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(max(7 * line, 11))
    for found in reversed(boxes):
        colour = ImageColor.getrgb(f"hsv({round(found['class'] * GOLDEN_ANGLE) % 360},85%,100%)")
        (left, right), (top, bottom) = sorted(found["box"][::2]), sorted(found["box"][1::2])
        draw.rectangle((left, top, max(right - 1, left), max(bottom - 1, top)), outline=colour, width=line)
        # Pillow's own font has no letters beyond ASCII.
        name = found["label"] if found["label"] and found["label"].isascii() else found["class"]
        caption = f" {name}: {found['score']:.0%} "
        *_, width, height = draw.textbbox((0, 0), caption, font)
        if width <= image.width and 2 * height <= image.height:
            left, top = min(left, image.width - width), max(top - height - line, 0)
            draw.rectangle((left, top, left + width, top + height + line), colour)
            draw.text((left, top), caption, "black", font)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise Error("the result holds NaN or infinity; check --mean and --norm, then try `vkncnn compare`")
    return values


def as_findings(
    arrays: Arrays, producer: Layer, frame: Frame | None, ranks: bool = True
) -> Detections | Scores | Arrays:
    """Return a lone detector's rows as Detections, a lone vector as Scores if it `ranks`, and the rest as it is."""
    first, *others = arrays.values()
    if not others and producer.type in DETECTORS and first.ndim <= 2:
        return Detections(arrays, producer, frame)
    if ranks and not others and first.size > 0 and first.size == max(first.shape, default=1):
        finite(first)
        return Scores(arrays)
    return arrays


def lone_planes(arrays: Arrays) -> Array | None:
    """Return the result as (planes, h, w), if it has the shape of a picture or of a map of classes."""
    first, *others = arrays.values()
    return first if not others and first.ndim == 3 and min(first.shape[1:]) >= 2 else None


def as_picture(planes: Array, source: Frame, fed: Picture, output_range: tuple[float, float] | None) -> Frame:
    """Return 1, 3 or 4 planes in the source's depth, with its alpha. A mask gets the source's size too."""
    levels = fed.conversion.restored(finite(planes), output_range)
    if np.count_nonzero((levels < -WHITE / 2) | (levels > WHITE * 1.5)) > levels.size / 4:
        warn("much of the output is far beyond black and white; see --norm and --output-range", ModelWarning)
    values = np.rint(levels.clip(0, WHITE) * (white_of(source.pixels) / WHITE)).astype(source.pixels.dtype)
    pixels = values[0] if len(values) == 1 else values.transpose(1, 2, 0)
    fed_width, fed_height = fed.size or source.pixels.shape[1::-1]
    if len(values) == 1 and pixels.shape[0] <= fed_height and pixels.shape[1] <= fed_width:
        return as_mask(pixels, source)
    alpha = split_alpha(source.pixels)[1]
    if len(values) != 4 and alpha is not None:
        pixels = with_alpha(pixels, resized(alpha, *pixels.shape[:2]))
    return source._replace(pixels=pixels)


def as_mask(grey: Array, source: Frame) -> Frame:
    """Return the mask at the size of its picture. It is no photo, and takes only the resolution from it."""
    pixels = with_alpha(resized(grey, *source.pixels.shape[:2]), split_alpha(source.pixels)[1])
    return Frame(pixels, Metadata(dpi=source.metadata.dpi), source.milliseconds)


def as_class_map(planes: Array, source: Frame, note: Note) -> Frame:
    """Return the best class of each pixel as its grey level. Of two classes, the second is white."""
    size = source.pixels.shape[:2]
    best, highest = np.zeros(size, np.uint8 if len(planes) <= WHITE + 1 else np.uint16), np.full(size, -np.inf, "f")
    for index, plane in enumerate(finite(planes)):
        scores = resized_plane(plane, *size)
        best[scores > highest] = index
        np.maximum(highest, scores, out=highest)
    meaning = "white is the second" if len(planes) == 2 else "a pixel's grey level is the number of its best"
    note(f"the result's {len(planes)} planes are taken for classes, and {meaning}; a .npy keeps the scores")
    return Frame(best * WHITE if len(planes) == 2 else best, Metadata(dpi=source.metadata.dpi), source.milliseconds)
