"""The numpy back end."""

from collections.abc import Mapping

import numpy as np

from ..core.backend import Job, Placement, Result
from ..core.graph import Graph
from ..core.option import Option, narrowed
from ..core.spec import Spec


class NumpyBackend:
    def __init__(self, graph: Graph, device: object = None) -> None:
        self._graph = graph

    def run(self, job: Job) -> Result:
        layers = self._graph.layers
        values = {blob: v if isinstance(v, np.ndarray) else v.download() for blob, v in job.known.items()}
        last_reader = {blob: index for index in job.layers for blob in layers[index].bottoms}
        result = Result()
        with np.errstate(all="ignore"):
            for index in job.layers:
                layer = layers[index]
                inputs = [values[blob] for blob in layer.bottoms]
                self._graph.infer(index, [Spec.of(value) for value in inputs])
                outputs = layer.run(inputs, narrowed(job.option, layer.featmask))
                values.update((b, v) for b, v in zip(layer.tops, outputs, strict=False) if b not in job.known)
                for blob in set(layer.bottoms) - job.wanted:
                    if last_reader[blob] == index:
                        del values[blob]
                result.placements[index] = Placement(layer.name, layer.type, "cpu")
        result.values = {blob: np.array(values[blob], order="C") for blob in job.wanted}
        return result

    def estimate_memory(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> int:
        raise NotImplementedError

    def close(self) -> None:
        pass
