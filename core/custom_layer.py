"""Keeps a layer that was written for ncnn apart from the engine."""

from collections.abc import Sequence
from typing import Any

from .layer import Layer, run_through_mats, takes_mats
from .operator import Operator
from .option import Option
from .tensor.spec import Array

# What the Net tells a layer, and what a user may change on it later.
SHARED_MEMBERS = (
    "name", "type", "typeindex", "bottoms", "tops", "bottom_shapes", "top_shapes", "featmask", "support_vulkan",
)  # fmt: skip


class LayerAdapter(Layer):
    """Stands in the graph for such a layer. So the layer's own `run`, `infer` or `arity` mean nothing to the engine."""

    def __init__(self, custom: Layer) -> None:
        self.custom = custom

    def load_param(self, pd: Any) -> int:
        return self.custom.load_param(pd)

    def load_model(self, mb: Any) -> int:
        return self.custom.load_model(mb)

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return run_through_mats(self.custom, values, opt)


def _shared(name: str) -> property:
    return property(lambda self: getattr(self.custom, name), lambda self, value: setattr(self.custom, name, value))


for _name in SHARED_MEMBERS:
    setattr(LayerAdapter, _name, _shared(_name))


def for_the_engine(layer: Layer) -> Layer:
    return LayerAdapter(layer) if takes_mats(layer) and not isinstance(layer, Operator) else layer


def for_the_user(layer: Layer) -> Layer:
    return layer.custom if isinstance(layer, LayerAdapter) else layer
