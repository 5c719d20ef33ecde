"""Pooling of a region into bins."""

from ....cpu.layers.regions import AlignVersion, Pool
from .case import Case, Input
from .reduction import NOT_IN_WHEEL

BINS = {"pooled_width": 3, "pooled_height": 2}
INEXACT = "the wheel divides approximately, so a bin that ends on a pixel's border may take one pixel more"


def pooling(
    type: str, image: tuple[int, ...], reach: tuple[float, float], no_oracle: str = "", **params: float
) -> Case:
    # A batch gives each case many random regions, among them some that are upside down.
    return Case(
        type, [image, Input((4,), *reach)], {**BINS, **params}, batch=8, no_oracle=no_oracle, discontinuous=True
    )


TOO_LARGE = "the feature map has over a million pixels, or 30,000 on lavapipe"

CASES: list[Case] = [
    *(
        Case(type, [(6, 181, 183), Input((4,), 0, 99)], {**BINS, **params}, no_oracle=inexact, host_only=TOO_LARGE)
        for type, params, inexact in (
            ("ROIPooling", {}, INEXACT),
            ("ROIAlign", {}, ""),
            ("PSROIPooling", {"output_dim": 1}, ""),
        )
    ),
    pooling("ROIPooling", (5, 13, 11), (0, 11), no_oracle=INEXACT),
    pooling("ROIPooling", (3, 9, 7), (-8, 24), no_oracle=INEXACT, spatial_scale=0.5),
    *(
        pooling("ROIAlign", (5, 13, 11), (1, 20), spatial_scale=0.5, version=version, aligned=aligned, sampling_ratio=n)
        for version in AlignVersion
        for aligned, n in ((0, 0), (0, 2), (1, 3))
    ),
    pooling("ROIAlign", (3, 7, 9), (-4, 13), version=AlignVersion.DETECTRON2),
    pooling("PSROIPooling", (12, 9, 11), (0, 150), output_dim=2),
    pooling("PSROIPooling", (30, 7, 5), (-4, 16), output_dim=5, spatial_scale=0.5),
    Case("SPP", [(5, 9, 7)], {"pyramid_height": 3}, no_oracle=NOT_IN_WHEEL),
    Case("SPP", [(3, 4, 6)], {"pooling_type": Pool.AVERAGE, "pyramid_height": 2}, batch=2, no_oracle=NOT_IN_WHEEL),
]
