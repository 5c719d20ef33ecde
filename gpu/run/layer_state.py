"""What a user may change on a Net's layers between two runs."""

from collections.abc import Collection
from operator import attrgetter
from typing import NamedTuple

from ...core.graph import Graph
from ..plan.program import Uniform, UniformValues
from ..plan.shader_layer import ShaderLayer

_switches_of = attrgetter("featmask", "support_vulkan")


class LayerState(NamedTuple):
    key: int  # a hash of all that needs another plan
    uniforms: UniformValues  # these only need writing


class LayerWatcher:
    def __init__(self, graph: Graph) -> None:
        self._layers = graph.layers
        self._shader_layers = [(at, layer) for at, layer in enumerate(graph.layers) if isinstance(layer, ShaderLayer)]

    def read(self, running: Collection[int]) -> LayerState:
        state: list[object] = list(map(_switches_of, self._layers))
        values = {}
        for index, layer in self._shader_layers:
            if index in running:
                state.append(layer.glsl)
                for name, given in layer.uniforms().items():
                    uniform = Uniform.of(index, name, given)
                    state.append((name, type(uniform.value), uniform.fits_32_bits))
                    values[index, name] = uniform.value
        return LayerState(hash(tuple(state)), values)
