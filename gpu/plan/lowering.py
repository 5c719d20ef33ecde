"""The table from layer classes to the functions that turn them into kernels."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ...core.tensor.spec import Shape
from .builder import Builder
from .shader_layer import ShaderLayer
from .values import Value

# (builder, layer, inputs, output shapes) -> outputs. Every shape starts with the batch.
Lowering = Callable[[Builder, Any, Sequence[Value], Sequence[Shape]], Value | list[Value]]
AnyLowering = TypeVar("AnyLowering", bound=Lowering)

# By exact class: a user's subclass may compute something else.
LOWERINGS: dict[type, Lowering] = {}


def lowering_of(layer: object) -> Lowering | None:
    return LOWERINGS.get(ShaderLayer if isinstance(layer, ShaderLayer) else type(layer))


def lowers(*classes: type) -> Callable[[AnyLowering], AnyLowering]:
    """Register a function as the Vulkan form of these layers."""

    def add(function: AnyLowering) -> AnyLowering:
        LOWERINGS.update(dict.fromkeys(classes, function))
        return function

    return add
