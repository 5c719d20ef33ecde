"""Prior boxes, and the layers that decode and filter boxes."""

from ....cpu.layers.anchors import AUTO
from .case import Case, Input, ParamValue

FROM_IMAGE: dict[str, ParamValue] = {"image_width": AUTO, "image_height": AUTO, "offset": 0.5}
SSD: dict[str, ParamValue] = {"min_sizes": [8.0, 13.0], "max_sizes": [15.0, 21.0], "aspect_ratios": [2.0, 3.0]}
ANCHORS = [0.6, 0.7, 1.9, 2.1, 3.3, 5.5, 7.9, 3.5]
# Scores stay low: ncnn does not decode a box whose background score is within the threshold of 1.
SCORES = (0.0, 0.55)
SSD_INPUTS = [Input((4 * 41,)), Input((5 * 41,), *SCORES), Input((2, 4 * 41), 0, 1)]
RPN_INPUTS = [Input((18, 5, 7), 0, 1), Input((36, 5, 7), -0.2, 0.2), Input((3,), 90, 120)]


def detector(type: str, inputs: list[Input], outputs: int = 1, **params: ParamValue) -> Case:
    return Case(type, inputs, params, outputs, discontinuous=True)


CASES: list[Case] = [
    Case("PriorBox", [(2, 3, 5), (3, 31, 47)], {**SSD, **FROM_IMAGE}),
    Case("PriorBox", [(2, 3, 5), (3, 31, 47)], {**SSD, **FROM_IMAGE, "step_mmdetection": 1, "center_mmdetection": 1}),
    Case("PriorBox", [(2, 4, 3)], {**SSD, "image_width": 30, "image_height": 40, "flip": 0, "clip": 1}, batch=2),
    Case("PriorBox", [(1, 2, 3), (1, 9, 9)], {"min_sizes": [4.0], "step_width": 2.5, "variance_h": 0.3, **FROM_IMAGE}),
    Case("PriorBox", [(2, 3, 5)], {"min_sizes": [0.2, 0.3], "aspect_ratios": [1.0, 2.0, 0.5], **FROM_IMAGE}),
    Case(
        "PriorBox", [(3, 4)], {"min_sizes": [0.6], "aspect_ratios": [1.0], "step_height": 0.2, "clip": 1, **FROM_IMAGE}
    ),
    detector("Proposal", RPN_INPUTS, feat_stride=12, min_size=0),
    detector("Proposal", RPN_INPUTS, 2, feat_stride=8, base_size=3, pre_nms_topN=99, after_nms_topN=11, min_size=0),
    detector("DetectionOutput", SSD_INPUTS, num_class=5, confidence_threshold=0.4),
    detector("DetectionOutput", SSD_INPUTS, num_class=5, confidence_threshold=0.3, nms_top_k=7, keep_top_k=13),
    detector(
        "DetectionOutput",
        [Input((4 * 41,)), Input((3, 41), *SCORES), Input((41, 4), 0, 1)],
        num_class=AUTO,
        confidence_threshold=0.3,
        nms_threshold=0.4,
        variance_w=0.5,
    ),
    detector("YoloDetectionOutput", [Input((4 * 8, 5, 7), -2, 2)], num_class=3, num_box=4, biases=ANCHORS),
    detector(
        "YoloDetectionOutput",
        [Input((2 * 7, 3, 4), -2, 2), Input((2 * 7, 5, 3), -2, 2)],
        num_class=2,
        num_box=2,
        confidence_threshold=0.4,
        nms_threshold=0.2,
        biases=ANCHORS,
    ),
    detector(
        "Yolov3DetectionOutput",
        [Input((2 * 8, 3, 4), -2, 2), Input((2 * 8, 6, 7), -2, 2)],
        num_class=3,
        num_box=2,
        confidence_threshold=0.3,
        biases=[10 * side for side in ANCHORS],
        mask=[2.0, 3.0, 0.0, 1.0],
        anchors_scale=[33.6, 16.0],
    ),
]
