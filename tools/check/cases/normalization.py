"""The norms."""

from ....cpu.layers.normalization import EpsMode, Region
from .case import Case, Input

LAST_AXES = [((37,), 37), ((5, 24), 24), ((3, 5, 7), 7), ((3, 5, 7), 35)] + [((2, 3, 4, 5), n) for n in (5, 20, 60)]
SHAPES = [(6,), (6, 11), (6, 5, 7), (6, 2, 3, 5)]

CASES: list[Case] = [
    *(
        Case(type, [shape], {"affine_size": size, "eps": 1e-5})
        for type in ("LayerNorm", "RMSNorm")
        for shape, size in LAST_AXES
    ),
    Case("LayerNorm", [(4, 9)], {"affine_size": 9, "affine": 0}, batch=3),
    Case("LayerNorm", [(2, 3, 5)], {"affine": 0}),
    Case("LayerNorm", [Input((3, 64), 99, 101)], {"affine_size": 64}),
    Case("LayerNorm", [(3, 5)], {"affine_size": 15}, batch=2, no_oracle="ncnn normalizes each row, unlike PyTorch"),
    Case("LayerNorm", [(2, 5003)], {"affine_size": 5003}),
    Case("RMSNorm", [(4, 3, 8)], {"affine_size": 8, "affine": 0, "eps": 0.0}, batch=2),
    *(Case("GroupNorm", [shape], {"group": 2, "channels": 6}) for shape in SHAPES),
    Case("GroupNorm", [(16, 3, 5)], {"group": 2, "channels": 16, "eps": 0.01}, batch=2),
    Case("GroupNorm", [(5, 3, 3)], {"group": 5, "channels": 5, "affine": 0}),
    Case("GroupNorm", [(6, 9)], {"group": 1, "channels": 6}, batch=2),
    *(Case("InstanceNorm", [shape], {"channels": 6, "affine": int(len(shape) >= 3)}) for shape in SHAPES),
    Case("InstanceNorm", [(5, 67, 63)], {"channels": 5, "eps": 1e-5}, batch=2),
    *(Case("MVN", [shape], {"normalize_variance": 1}) for shape in SHAPES),
    Case("MVN", [(5, 3, 7)], batch=2),
    Case("MVN", [(5, 3, 7)], {"across_channels": 1}),
    Case("MVN", [(5, 2, 3, 3)], {"across_channels": 1, "normalize_variance": 1, "eps": 0.1}),
    *(
        Case(
            "Normalize",
            [(6, 3, 5)],
            {"across_spatial": spatial, "across_channel": channel, "scale_data_size": 6, "eps_mode": mode, "eps": 1.5},
        )
        for spatial, channel in ((0, 1), (1, 0), (1, 1))
        for mode in EpsMode
    ),
    *(
        Case("Normalize", [shape], {"across_spatial": spatial, "channel_shared": 1, "scale_data_size": 1}, batch=2)
        for shape in SHAPES
        for spatial in (0, 1)
    ),
    Case("Normalize", [(3, 2, 2)], {"across_channel": 0, "scale_data_size": 3}),
    *(
        Case("LRN", [shape], {"region_type": region, "local_size": size})
        for region in Region
        for shape, size in (((7, 5, 6), 3), ((9, 4, 7), 4), ((2, 3, 3), 7), ((5, 6), 3), ((9,), 1))
    ),
    Case("LRN", [(8, 3, 5)], {"alpha": 0.3, "beta": 0.2, "bias": 1.9}, batch=2),
]
