"""Resizing and sampling."""

from ....cpu.layers.resampling import Outside, Resize, Sampling
from .case import Case, Input

METHODS = (Resize.NEAREST, Resize.BILINEAR, Resize.BICUBIC)
TARGETS: list[dict[str, float]] = [
    {"height_scale": 2.0, "width_scale": 2.0},
    {"height_scale": 0.6, "width_scale": 1.7},
    {"output_height": 11, "output_width": 4},
    {"output_height": 9, "output_width": 13, "align_corner": 1},
]
NOT_BUILT_IN = "ncnn leaves this layer to each application"


def grid_sample(image: tuple[int, ...], grid: tuple[int, ...], batch: int = 1, **params: int) -> Case:
    inputs = [Input(image), Input(grid, -1.3, 1.3)]
    return Case("GridSample", inputs, params, batch=batch, discontinuous=params["sample_type"] == Sampling.NEAREST)


CASES: list[Case] = [
    *(Case("Interp", [(5, 6, 7)], {"resize_type": method, **target}) for method in METHODS for target in TARGETS),
    *(Case("Interp", [(3, 9)], {"resize_type": method, "width_scale": 2.5}, batch=2) for method in METHODS),
    *(Case("Interp", [(8, 4, 5), (1, 7, 9)], {"resize_type": method, "dynamic_target_size": 1}) for method in METHODS),
    Case("Interp", [(5,)], {"resize_type": Resize.BILINEAR, "output_height": 2, "output_width": 3}, batch=2),
    Case("Interp", [(3, 4, 4)], {"resize_type": Resize.NEAREST, "height_scale": 1.2, "width_scale": 1.2}),
    *(
        Case("Interp", [(3, 4, 4)], {"resize_type": method, "height_scale": 2.0, "width_scale": 1.2}, batch=3)
        for method in METHODS
    ),
    Case("Interp", [(2, 5, 5)], {"resize_type": 2, "output_height": 1, "output_width": 1, "align_corner": 1}),
    Case("Interp", [(3, 5, 6)], {"resize_type": Resize.NEAREST, "size_expr": "floor(*(0w,1.5)),+(0h,2)"}),
    Case("Interp", [(3, 5, 6), (4, 9)], {"resize_type": Resize.BILINEAR, "size_expr": "*(1h,2),1w"}, batch=2),
    Case("Interp", [(3, 6)], {"resize_type": Resize.BICUBIC, "size_expr": "*(0w,2)"}),
    *(
        grid_sample((5, 6, 7), (4, 9, 2), sample_type=sampling, padding_mode=outside, align_corner=align)
        for sampling in Sampling
        for outside in Outside
        for align in (0, 1)
    ),
    *(
        grid_sample((3, 4, 5, 6), (2, 3, 5, 3), sample_type=sampling, padding_mode=outside, align_corner=outside % 2)
        for sampling in (Sampling.BILINEAR, Sampling.NEAREST)
        for outside in Outside
    ),
    grid_sample((8, 5, 4), (2, 3, 7), batch=2, sample_type=Sampling.BILINEAR, permute_fusion=1),
    grid_sample((2, 3, 5, 4), (3, 2, 3, 7), batch=2, sample_type=Sampling.BILINEAR, permute_fusion=1),
    Case("GridSample", [(3, 4, 5), Input((3, 6, 2), batch=1)], batch=2),
    Case("rife.Warp", [(5, 6, 7), Input((2, 6, 7), -3, 3)], no_oracle=NOT_BUILT_IN),
    Case("rife.Warp", [(3, 1, 9), Input((2, 1, 9), -2, 2)], batch=2, no_oracle=NOT_BUILT_IN),
]
