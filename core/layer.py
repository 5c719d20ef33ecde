"""The base of every layer, built in or custom."""

from collections.abc import Sequence
from typing import Any

from .mat import Mat
from .modelbin import ModelBin
from .option import Option
from .paramdict import ParamDict
from .spec import Array, Spec


class Layer:
    """ncnn's Layer. Back ends call only `infer` and `run`."""

    def __init__(self) -> None:
        self.name = ""
        self.type = type(self).__name__
        self.typeindex = -1
        self.bottoms: list[int] = []
        self.tops: list[int] = []
        self.bottom_shapes: list[Mat] = []
        self.top_shapes: list[Mat] = []
        self.featmask = 0
        self.one_blob_only = False
        self.support_inplace = False
        self.support_vulkan = type(self).run is not Layer.run

    def load_param(self, pd: ParamDict) -> int:
        return 0

    def load_model(self, mb: ModelBin) -> int:
        return 0

    def create_pipeline(self, opt: Option) -> int:
        return 0

    def destroy_pipeline(self, opt: Option) -> int:
        return 0

    def forward(self, bottom: Any, top: Any, opt: Option) -> int:
        raise NotImplementedError

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        return None

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        top = Mat()
        self.forward(Mat._of_value(values[0]), top, opt)
        return [top._value()]
