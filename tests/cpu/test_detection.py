import numpy as np
import pytest
from given import difference_from_ncnn, model_of, noise, output_of
from numpy.testing import assert_array_equal

import vkncnn

YOLO = {"num_class": 1, "num_box": 1, "biases": [1.0, 1.0], "confidence_threshold": 0.9}
YOLO_V3 = {**YOLO, "mask": [0.0], "anchors_scale": [8.0]}


@pytest.mark.parametrize(("type", "params"), [("YoloDetectionOutput", YOLO), ("Yolov3DetectionOutput", YOLO_V3)])
def test_nothing_found_is_an_empty_blob(type, params):
    assert output_of(type, np.zeros((6, 2, 2), np.float32), **params).size == 0


def test_samples_with_fewer_boxes_end_in_zeros():
    x = np.zeros((3, 6, 1, 4), np.float32)
    x[0, 4, 0, :2] = x[2, 4, 0, 3] = 9
    model = model_of("YoloDetectionOutput", x[0], **YOLO)
    model.inputs = dict.fromkeys(model.inputs, x)
    (rows,) = model.run().outputs
    assert_array_equal(rows[:, :, 0], [[1, 1], [0, 0], [1, 0]])
    assert_array_equal(rows[2, :1], output_of("YoloDetectionOutput", x[2], **YOLO))
    assert not rows[1].any()


@pytest.mark.parametrize("min_size", [16, 90])
def test_proposal_drops_small_boxes_as_ncnn_does(min_size):
    inputs = noise(18, 9, 11), noise(36, 9, 11, seed=1), [140, 170, 1.25]
    assert difference_from_ncnn("Proposal", *inputs, min_size=min_size) < 1e-5


@pytest.mark.parametrize(
    ("type", "shapes", "params", "message"),
    [
        ("PriorBox", [(1, 2, 2)], {"image_width": 9, "image_height": 9}, "min_sizes"),
        ("PriorBox", [(1, 2, 2)], {"min_sizes": [1.0]}, "must be positive"),
        ("PriorBox", [(1, 2, 2)], {"min_sizes": [1.0], "image_width": -233, "image_height": 9}, "second input"),
        ("Proposal", [(18, 2, 2), (36, 2, 3), (3,)], {}, "box deltas"),
        ("Proposal", [(18, 2, 2), (36, 2, 2), (2,)], {}, "height, width and scale"),
        ("DetectionOutput", [(8,), (5,), (2, 8)], {"num_class": 3}, "6 scores"),
        ("DetectionOutput", [(8,), (6,), (8,)], {"num_class": 3}, "prior boxes must have"),
        ("YoloDetectionOutput", [(7, 2, 2)], YOLO, r"\(6, h, w\)"),
        ("YoloDetectionOutput", [(12, 2, 2)], {**YOLO, "num_box": 2}, "4 biases"),
        ("Yolov3DetectionOutput", [(6, 2, 2)], {**YOLO_V3, "mask": [1.0]}, "names an anchor"),
        ("Yolov3DetectionOutput", [(6, 2, 2), (6, 4, 4)], YOLO_V3, "each input needs"),
    ],
)
def test_what_cannot_be_decoded_is_refused(type, shapes, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, *(noise(*shape) for shape in shapes), **params)
