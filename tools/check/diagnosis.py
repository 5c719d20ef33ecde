"""Trace a wrong Vulkan result to a layer, and search for the least change that mends it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.backend import Job, Result
from ...core.blob import Blob
from ...core.engine import Engine
from ...core.feeding import as_value
from ...core.graph import Graph
from ...core.layer import Layer
from ...core.net import Net
from ...core.option import FEATMASK_BITS, Option
from ...core.registry import create_layer
from ...core.tensor.spec import Array, Shape
from ..shared.recipe import PRECISIONS, Recipe
from .differences import Yardstick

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
        blobs = [blob for index in self._layers for blob in net.graph.layers[index].tops if blob not in inputs]
        usual = Yardstick.of(net)
        self.yardstick = usual if tolerance is None else usual._replace(tolerance=tolerance)
        with closing(Engine(net.graph)) as engine:
            job = Job(self._inputs, self._layers, frozenset([*blobs, *wanted]), Option())
            self._expected = engine.run(job).values

    @cached_property
    def output_errors(self) -> dict[int, float]:
        """The errors of an ordinary run."""
        return self._errors(self._net, self._wanted)

    @cached_property
    def unfused_errors(self) -> dict[int, float]:
        """The errors of a run in which every blob is stored, as any may be on a device that fuses less."""
        return {blob: self._error(self._unfused.values[blob], blob) for blob in self._wanted}

    @cached_property
    def rows(self) -> dict[int, Row]:
        """Each layer's error in that run."""
        return {index: self._row(index) for index in self._layers}

    @cached_property
    def wrong_outputs(self) -> list[int]:
        errors = {blob: max(self.output_errors[blob], self.unfused_errors[blob]) for blob in self._wanted}
        return [blob for blob, error in errors.items() if error > self.yardstick.tolerance]

    def first_departure(self) -> int | None:
        """Return the first layer that departs on the way to a wrong output, or to any if none is wrong."""
        for index in self._graph.schedule(self._inputs, self.wrong_outputs or self._wanted):
            if self.rows[index].error > self.yardstick.tolerance:
                return index
        return self._bisect(self.wrong_outputs[0]) if self.wrong_outputs else None

    def remedy(self, layer: Layer) -> Remedy | None:
        """Return the first change with which the outputs agree."""
        for recipe, remedy in self._changes(layer):
            with warnings.catch_warnings(), ExitStack() as stack:
                warnings.simplefilter("ignore")
                net = stack.enter_context(recipe.load())
                values = self._run_unfused(net).values
                errors = [self._error(values[blob], blob) for blob in self._wanted]
                if max(*errors, *self._errors(net, self._wanted).values()) <= self.yardstick.tolerance:
                    return remedy
        return None

    @cached_property
    def _unfused(self) -> Result:
        return self._run_unfused(self._net)

    def _run_unfused(self, net: Net) -> Result:
        # A blob that is extracted stays in fp32, which would hide what fp16 does to it. So copies are extracted.
        graph = Graph(net.graph.layers, net.graph.blobs)
        taps = {blob: blob if blob in self._wanted else _add_tap(graph, blob) for blob in self._expected}
        wanted = frozenset(taps.values())
        with closing(Engine(graph, net.vulkan_device())) as engine:
            result = engine.run(Job(self._inputs, graph.schedule(self._inputs, wanted), wanted, net.opt))
        return Result({blob: result.values[tap] for blob, tap in taps.items()}, result.placements)

    def _errors(self, net: Net, blobs: Sequence[int]) -> dict[int, float]:
        job = Job(self._inputs, self._graph.schedule(self._inputs, blobs), frozenset(blobs), net.opt)
        values = net.backend().run(job).values
        return {blob: self._error(values[blob], blob) for blob in blobs}

    def _error(self, got: object, blob: int) -> float:
        return self.yardstick.error(np.asarray(got), np.asarray(self._expected[blob]))

    def _row(self, index: int) -> Row:
        layer = self._graph.layers[index]
        tops = [blob for blob in layer.tops if blob in self._expected]
        expected = [np.asarray(self._expected[blob]) for blob in tops]
        return Row(
            layer.name,
            layer.type,
            expected[0].shape[1:],
            self._unfused.placements[index].device,
            max(float(np.abs(array).max(initial=0)) for array in expected),
            max(self._error(self._unfused.values[blob], blob) for blob in tops),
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
