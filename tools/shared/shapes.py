"""The shapes of a graph's blobs, found without running it."""

from collections.abc import Iterable, Mapping

from ...core.graph import Graph
from ...core.tensor.spec import Array, Spec


def specs_of(samples: Mapping[int, Array]) -> dict[int, Spec]:
    return {blob: Spec(array.shape) for blob, array in samples.items()}


def infer_specs(
    graph: Graph, inputs: Mapping[int, Spec], wanted: Iterable[int], specs: dict[int, Spec] | None = None
) -> dict[int, Spec]:
    """Return the spec of each blob on the way to the wanted ones, but for those that depend on the data.

    They are gathered in `specs` if that is given, so that the caller keeps those that came before an error.
    """
    specs = {} if specs is None else specs
    specs.update(inputs)
    for index in graph.schedule(inputs, wanted):
        layer = graph.layers[index]
        if all(blob in specs for blob in layer.bottoms):
            outputs = graph.infer(index, [specs[blob] for blob in layer.bottoms])
            specs.update(zip(layer.tops, outputs or (), strict=False))
    return specs
