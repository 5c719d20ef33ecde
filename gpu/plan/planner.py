"""Walk a graph once and lower every layer that can be reached without numpy."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from ...core.graph import Graph
from ...core.registry import LAYERS
from ...core.tensor.sizes import always, exported_all, typical
from ...core.tensor.spec import Spec
from . import views
from .builder import Builder
from .concats import find_slots
from .homes import store_at_home
from .lowering import lowering_of
from .precision import choose_precision
from .program import Format, Program, Storage, View
from .target import Plan, Target
from .values import Known, Pending, Unsupported, Value

# Outputs of fewer numbers, or of shorter rows, are put in order by the host.
LEAST_TRANSPOSED, LEAST_ROW = 1 << 15, 8


def plan(
    graph: Graph,
    layers: Sequence[int],
    known: Mapping[int, Spec],
    wanted: frozenset[int],
    target: Target,
    dense: frozenset[int] = frozenset(),
    repeats: Mapping[int, int] | None = None,
) -> Plan:
    """Plan as many of `layers` as the device can run from the `known` blobs.

    The blobs in `dense` come from or go to VkMats, and so are contiguous fp32. `repeats` is for the Builder.
    """
    while True:
        try:
            return _Planner(graph, layers, known, wanted, target, dense, repeats).run()
        except Unsupported as refusal:
            # A kernel that was put off turned out not to fit, after later layers had counted on it.
            assert refusal.layer is not None and refusal.layer not in target.refused
            target = replace(target, refused={**target.refused, refusal.layer: str(refusal)})


class _Planner:
    def __init__(
        self,
        graph: Graph,
        layers: Sequence[int],
        known: Mapping[int, Spec],
        wanted: frozenset[int],
        target: Target,
        dense: frozenset[int],
        repeats: Mapping[int, int] | None,
    ) -> None:
        self.graph = graph
        self.layers = layers
        self.wanted = wanted
        self.target = target
        self.dense = dense
        self.builder = Builder(graph, target, known.keys() - dense, repeats)
        self.readers = Counter(blob for index in layers for blob in graph.layers[index].bottoms)
        self.specs = dict(known)
        self.inputs: dict[int, View] = {}
        self.values: dict[int, Value] = {}
        self.producers: dict[int, int] = {}
        self.inferred: dict[int, list[Spec] | None] = {}
        ahead = self._infer_ahead()
        self.precision = choose_precision(graph, layers, ahead, wanted, target)
        self.builder.fp32_results = self.precision.fp32_results
        self.builder.slots = find_slots(
            graph, layers, ahead, known, self.precision.fp32_operands.keys() | target.widened
        )

    def run(self) -> Plan:
        done, refused, needed = [], {}, set(self.wanted)
        for index in self.layers:
            bottoms = self.graph.layers[index].bottoms
            if all(blob in self.specs for blob in bottoms):
                cache_count = len(self.builder.caches)
                try:
                    self._lower(index)
                except Unsupported as refusal:
                    if refusal.layer not in (None, index):
                        raise
                    if len(self.builder.caches) > cache_count:  # its dispatches bind memory that no run would lend
                        raise Unsupported(str(refusal), index) from None
                    refused[index] = str(refusal)
                else:
                    done.append(index)
                    continue
            needed.update(bottoms)
        return self._plan(needed, tuple(done), refused)

    def _infer_ahead(self) -> dict[int, Spec]:
        """Infer the layers that may be lowered, and return the specs of all the blobs that they reach."""
        specs = dict(self.specs)
        for index in self.layers:
            layer = self.graph.layers[index]
            if not all(blob in specs for blob in layer.bottoms):
                continue
            if lowering_of(layer) or LAYERS.get(layer.type) is type(layer):
                self.inferred[index] = outputs = self.graph.infer(index, [specs[blob] for blob in layer.bottoms])
                for blob, spec in zip(layer.tops, outputs or (), strict=False):
                    specs.setdefault(blob, spec)
        return specs

    def _plan(self, needed: set[int], done: tuple[int, ...], refused: dict[int, str]) -> Plan:
        """Store the blobs that are needed afterwards, and have each run compute the sizes that its transfers need."""
        caches = self.builder.caches
        outputs = {
            blob: _exported(self._output(blob, blob in self.dense))
            for blob in sorted(needed)
            if blob in self.values and not self._stays_in_cache(blob)
        }
        dispatches = self.builder.dispatches
        used = {binding.storage for dispatch in dispatches for binding in dispatch.bindings}
        used.update(view.storage for view in outputs.values())
        inputs = {blob: _exported(view) for blob, view in self.inputs.items() if view.storage in used}
        specs = {}
        for blob in (*outputs, *(cache.present for cache in caches)):
            batch, *shape = exported_all(self.specs[blob].batched)
            specs[blob] = Spec(tuple(shape), batch, self.specs[blob].dtype)
        reasons = {index: self.precision.fp32_results[index] for index in done if index in self.precision.fp32_results}
        program = Program(inputs, outputs, dispatches, caches)
        return Plan(program, specs, done, refused, self.builder.choices, reasons, frozenset(self.builder.multipliers))

    def _stays_in_cache(self, blob: int) -> bool:
        return blob not in self.dense and any(cache.present == blob for cache in self.builder.caches)

    def _lower(self, index: int) -> None:
        layer, builder = self.graph.layers[index], self.builder
        builder.enter(index)
        if index in self.target.refused:
            raise Unsupported(self.target.refused[index])
        if not builder.option.use_vulkan_compute:
            raise Unsupported("its featmask turns Vulkan off")
        lowering = lowering_of(layer)
        built_in = LAYERS.get(layer.type) is type(layer)
        constant = built_in and all(isinstance(self.values.get(blob), Known) for blob in layer.bottoms)
        if not (lowering or constant):
            raise Unsupported("it has no Vulkan kernel")
        if not layer.support_vulkan:
            raise Unsupported("its support_vulkan is false")

        input_specs = [self.specs[blob] for blob in layer.bottoms]
        specs = self.inferred[index]
        if specs is None:
            raise Unsupported("the size of its output depends on the data")
        # Only the cache of an attention layer may be empty: there is nothing to read yet.
        if any(0 in spec.shape for spec in (specs if getattr(layer, "kv_cache", 0) else (*input_specs, *specs))):
            raise Unsupported("one of its blobs is empty")
        if any(spec.dtype == np.int32 for spec in specs):
            builder.wide_layers.add(index)
        builder.input_types = [spec.dtype for spec in input_specs]
        inputs = [self._value(blob) for blob in layer.bottoms]
        outputs: list[Value]
        if constant or lowering is None:
            outputs = self._fold(index, [value for value in inputs if isinstance(value, Known)])
        else:
            with self.precision.applied(index, builder.wide_layers, builder.wide_results):
                result = lowering(builder, layer, inputs, [spec.batched for spec in specs])
            outputs = result if isinstance(result, list) else [result]
        self._define(index, outputs, specs)

    def _fold(self, index: int, inputs: Sequence[Known]) -> list[Value]:
        """Compute on numpy, now, a layer that reads only constants."""
        with np.errstate(all="ignore"):
            arrays = self.graph.layers[index].run([value.array for value in inputs], self.builder.option)
        shared = all(value.key is not None for value in inputs)
        return [Known(array, ("folded", index, top) if shared else None) for top, array in enumerate(arrays)]

    def _value(self, blob: int) -> Value:
        if blob in self.values:
            return self.values[blob]
        shape = self.specs[blob].batched
        if 0 in shape:
            return views.dense(Storage(0, Format.FP32), shape)
        if blob not in self.inputs:
            row = self.builder.allocate((prod(shape),), 0, self._transfer_format(blob), image=False)
            self.inputs[blob] = views.dense(row.storage, shape)
        return self.inputs[blob]

    def _transfer_format(self, blob: int) -> Format:
        """A VkMat holds fp32, whatever the type of its blob."""
        return Format.FP32 if blob in self.dense else Format.for_transfer(self.specs[blob].dtype)

    def _define(self, index: int, outputs: Sequence[Value], specs: Sequence[Spec]) -> None:
        """Record a layer's outputs. Only a kernel with exactly one reader stays pending."""
        # A blob that was fed keeps the value it was given.
        tops = [
            top for top in zip(self.graph.layers[index].tops, outputs, specs, strict=False) if top[0] not in self.specs
        ]
        for _, value, spec in tops:
            assert value.shape == spec.batched, f"{self.graph.layers[index].type} gave {value.shape} for {spec}"
            if isinstance(value, Pending) and value.stored is None:
                names = [blob for blob, other, _ in tops if other is value]
                if any(blob in self.wanted and not self._stays_in_cache(blob) for blob in names):
                    format = Format.FP32 if self.dense.intersection(names) else Format.for_transfer(spec.dtype)
                    value.stored = self.builder.store(value, format, image=False)
                    continue
                if slot := self.builder.slots.get(names[0]):
                    store_at_home(self.builder, slot, value)
                if sum(self.readers[blob] for blob in names) > 1:
                    self.builder.view(value, self.builder.int8_format() if spec.dtype == np.int8 else None)
        for blob, value, spec in tops:
            self.values[blob] = value.stored or value if isinstance(value, Pending) else value
            self.specs[blob] = spec
            self.producers[blob] = index

    def _output(self, blob: int, dense: bool) -> View:
        builder, value, format = self.builder, self.values[blob], self._transfer_format(blob)
        builder.enter(self.producers[blob])
        try:
            if isinstance(value, Pending) and value.stored is None:
                value.stored = builder.store(value, format, image=False)
            view = builder.view(value)
            storage = view.storage
            is_downloadable = storage.format is format and not storage.image_width and not storage.lent
            if dense and not (views.is_dense(view) and is_downloadable):
                return views.dense(builder.store(builder.flattened(view), format, image=False).storage, view.shape)
            if not dense and self._had_better_be_transposed(view):
                return builder.store(builder.copy(view, len(view.shape) - 1), format, image=False)
            # The whole storage is downloaded, so a small part of a large one is copied out first.
            if dense or (is_downloadable and typical(storage.quads) <= 1024 + typical(prod(view.shape)) // 2):
                return view
            return builder.store(builder.copy(view, views.inner_axis(view)), format, image=False)
        except Unsupported as refusal:
            raise Unsupported(str(refusal), builder.layer if refusal.layer is None else refusal.layer) from None

    def _had_better_be_transposed(self, view: View) -> bool:
        """numpy gathers a few numbers a nanosecond, which a GPU beats once the blob is worth a dispatch."""
        is_large = typical(prod(view.shape)) >= LEAST_TRANSPOSED
        has_rows = typical(view.shape[-1]) >= LEAST_ROW and not always(view.strides[-1] == 1)
        return is_large and has_rows and not self.builder.traits.emulated_lanes


def _exported(view: View) -> View:
    (view.storage.quads,) = exported_all([view.storage.quads])
    return View(view.storage, exported_all(view.shape), exported_all(view.strides), *exported_all([view.offset]))
