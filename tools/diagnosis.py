"""Trace a wrong Vulkan result to a layer, and search for the least change that mends it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.backend import Job, Result
from ..core.blob import Blob
from ..core.engine import Engine
from ..core.feeding import as_value
from ..core.graph import Graph
from ..core.layer import Layer
from ..core.net import Net
from ..core.option import FEATMASK_BITS, Option
from ..core.registry import create_layer
from ..core.spec import Array, Shape
from .differences import Yardstick
from .recipe import PRECISIONS, Recipe

# What to turn off, the cheapest loss first. Each entry is tried for one layer, and then for the whole model.
SUSPECTS = (
    ("use_fp16_arithmetic",),
    ("use_winograd_convolution",),
    ("use_image_storage",),
    ("use_fp16_arithmetic", "use_fp16_storage", "use_fp16_packed", "use_bf16_storage", "use_bf16_packed"),
    ("use_subgroup_ops",),
    ("use_shader_local_memory",),
    ("use_int8_packed", "use_int8_storage", "use_int8_arithmetic"),
)


class Row(NamedTuple):
    name: str
    type: str
    shape: Shape
    device: str
    largest: float  # the largest magnitude that numpy computes
    error: float


class Remedy(NamedTuple):
    arguments: list[str]  # for the command line
    elsewhere: str  # how to say the same in Python or in the param file


class Diagnosis:
    def __init__(
        self, recipe: Recipe, net: Net, inputs: Mapping[int, Array], wanted: Sequence[int], tolerance: float | None
    ) -> None:
        self._recipe, self._net, self._graph = recipe, net, net.graph
        self._inputs = {blob: as_value(net.graph, blob, array) for blob, array in inputs.items()}
        self._wanted = wanted
        self._layers = net.graph.schedule(inputs, wanted)
        self._blobs = [blob for index in self._layers for blob in net.graph.layers[index].tops if blob not in inputs]
        usual = Yardstick.of(net)
        self.yardstick = usual if tolerance is None else usual._replace(tolerance=tolerance)
        with closing(Engine(net.graph)) as engine:
            job = Job(self._inputs, self._layers, frozenset([*self._blobs, *wanted]), Option())
            self._expected = engine.run(job).values

    @cached_property
    def output_errors(self) -> dict[str, float]:
        """The errors of an ordinary run, which decide whether there is a mismatch."""
        return {self._graph.blobs[blob].name: error for blob, error in self._errors(self._net, self._wanted).items()}

    @cached_property
    def rows(self) -> dict[int, Row]:
        """Each layer's error, from one run in which no layers are fused."""
        # A blob that is extracted stays in fp32, which would hide what fp16 does to it. So copies are extracted.
        graph = Graph(self._graph.layers, self._graph.blobs)
        taps = {blob: _add_tap(graph, blob) for blob in self._blobs}
        wanted = frozenset(taps.values())
        with closing(Engine(graph, self._net.vulkan_device())) as engine:
            result = engine.run(Job(self._inputs, graph.schedule(self._inputs, wanted), wanted, self._net.opt))
        return {index: self._row(index, taps, result) for index in self._layers}

    def culprit(self) -> int | None:
        """Return the first layer that departs on the way to a wrong output, or None if the outputs agree."""
        errors = zip(self._wanted, self.output_errors.values(), strict=True)
        wrong = [blob for blob, error in errors if error > self.yardstick.tolerance]
        if not wrong:
            return None
        for index in self._graph.schedule(self._inputs, wrong):
            if self.rows[index].error > self.yardstick.tolerance:
                return index
        return self._bisect(wrong[0])

    def remedy(self, layer: Layer) -> Remedy | None:
        """Return the first change with which the outputs agree."""
        for recipe, remedy in self._changes(layer):
            with warnings.catch_warnings(action="ignore"), recipe.load() as net:
                if max(self._errors(net, self._wanted).values()) <= self.yardstick.tolerance:
                    return remedy
        return None

    def _errors(self, net: Net, blobs: Sequence[int]) -> dict[int, float]:
        job = Job(self._inputs, self._graph.schedule(self._inputs, blobs), frozenset(blobs), net.opt)
        values = net.backend().run(job).values
        return {blob: self._error(values[blob], blob) for blob in blobs}

    def _error(self, got: object, blob: int) -> float:
        return self.yardstick.error(np.asarray(got), np.asarray(self._expected[blob]))

    def _row(self, index: int, taps: Mapping[int, int], result: Result) -> Row:
        layer = self._graph.layers[index]
        tops = [blob for blob in layer.tops if blob in taps]
        expected = [np.asarray(self._expected[blob]) for blob in tops]
        return Row(
            layer.name,
            layer.type,
            expected[0].shape[1:],
            result.placements[index].device,
            max(float(np.abs(array).max(initial=0)) for array in expected),
            max(self._error(result.values[taps[blob]], blob) for blob in tops),
        )

    def _bisect(self, wrong: int) -> int:
        """Find a fault that shows only where layers are fused, by cutting the run short at ever closer places."""
        suspects = list(self._graph.schedule(self._inputs, [wrong]))
        while len(suspects) > 1:
            middle = suspects[(len(suspects) - 1) // 2]
            tops = [blob for blob in self._graph.layers[middle].tops if blob in self._expected]
            departs = max(self._errors(self._net, tops).values()) > self.yardstick.tolerance
            involved = set(self._graph.schedule(self._inputs, tops))
            suspects = [index for index in suspects if (index in involved) == departs]
        return suspects[0]

    def _changes(self, layer: Layer) -> Iterator[tuple[Recipe, Remedy]]:
        option = self._net.opt
        if not option.use_fp16_overflow_guard:
            yield self._with_options({"use_fp16_overflow_guard": True})
        for names in SUSPECTS:
            if active := [name for name in names if getattr(option, name)]:
                yield self._with_featmask(layer, active)
                yield self._with_options(dict.fromkeys(active, False))
        yield self._with_featmask(layer, ["use_vulkan_compute"])

    def _with_options(self, changes: dict[str, bool]) -> tuple[Recipe, Remedy]:
        recipe = replace(self._recipe, options=self._recipe.options | changes)
        arguments = [word for name, on in changes.items() for word in ("-O", f"{name}={'on' if on else 'off'}")]
        if recipe.options == PRECISIONS["fp32"] and changes.keys() <= recipe.options.keys():
            arguments = ["--precision", "fp32"]
        python = "; ".join(f"net.opt.{name} = {value}" for name, value in changes.items())
        return recipe, Remedy(arguments, f"in Python: {python}")

    def _with_featmask(self, layer: Layer, names: Sequence[str]) -> tuple[Recipe, Remedy]:
        mask = layer.featmask | sum(1 << bit for bit, off in FEATMASK_BITS.items() if not set(off).isdisjoint(names))
        recipe = replace(self._recipe, featmasks=self._recipe.featmasks | {layer.name: mask})
        return recipe, Remedy(["--featmask", f"{layer.name}={mask}"], f"in the param file: 31={mask} on that layer")


def _add_tap(graph: Graph, blob: int) -> int:
    """Add a layer that copies a blob as its producer would store it, and return the copy's index."""
    tap = create_layer("DeepCopy")
    tap.name = graph.blobs[blob].name
    tap.bottoms, tap.tops = [blob], [len(graph.blobs)]
    tap.featmask = graph.layers[graph.blobs[blob].producer].featmask
    graph.blobs.append(Blob(f"copy of {tap.name}", len(graph.layers)))
    graph.layers.append(tap)
    return tap.tops[0]
