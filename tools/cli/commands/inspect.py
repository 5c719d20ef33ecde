"""`vkncnn inspect`: what a model takes and gives, and what each layer costs, where it would run and in what."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ....core.backend import Placement
from ....core.errors import ModelWarning, ShapeError, warn
from ....core.formats.modelbin import BlockType, ModelBinFromDataReader
from ....core.formats.sources import open_weights
from ....core.layer import Layer
from ....core.net import Net
from ....core.operator import Operator
from ....core.tensor.spec import Array, Shape, Spec
from ....gpu.plan.packing import fits_half
from ....gpu.plan.precision import float_weights_of
from ....gpu.run.session import VulkanBackend
from ....gpu.run.stages import Stage
from ...shared.console import format_bytes, format_count, format_shape, print_json, print_table, say
from ...shared.inputs import WRONG_HINT, input_shapes, wanted_blobs
from ...shared.recipe import Recipe, device_name
from ...shared.shapes import infer_specs
from .. import options

ARRAY_ITEMS_SHOWN = 6
NEARLY_FULL = 0.5  # of the threads that keep a device busy; a product with fewer is split if its sums are long


@click.command()
@options.model_argument
@options.shape_option
@options.extract_option
@options.recipe_options("auto")
@options.json_option
def inspect(
    model: Path,
    shapes: Sequence[tuple[str, Shape]],
    extract: Sequence[str],
    recipe: Callable[[Path], Recipe],
    as_json: bool,
) -> None:
    """Describe a model and its layers, without running it.

    The table leaves out parameters that have their default. The weights need not be there.
    On Vulkan in fp16, it also lists the blobs that stay in fp32, and why.

    \b
    Example:
      vkncnn inspect model.param --shape 3x224x224 --device vulkan --precision fp16
    """
    with recipe(model).with_any_weights() as complete, complete.load() as net:
        graph = net.graph
        known = {blob: Spec(shape) for blob, shape in input_shapes(graph, shapes).items()}
        wanted = wanted_blobs(graph, extract)
        specs: dict[int, Spec] = {}
        try:
            infer_specs(graph, known, graph.computable(known), specs)
            can_plan = graph.computable(known).issuperset(wanted)
        except ShapeError as error:
            if shapes:
                raise
            warn(f"{WRONG_HINT}: {error}", ModelWarning)
            can_plan = False
        order = graph.schedule(known, wanted) if can_plan else ()
        backend, stages = net.backend(), []
        if isinstance(backend, VulkanBackend):
            stages = backend.plan_stages(known, order, frozenset(wanted), net.opt)
            placements = {index: placement for stage in stages for index, placement in stage.placements.items()}
        else:
            placements = {
                index: Placement(graph.layers[index].name, graph.layers[index].type, "cpu") for index in order
            }
        counts = _weight_counts(complete)
        layers = [_describe(layer, specs, counts[i], placements.get(i)) for i, layer in enumerate(graph.layers)]
        report = {
            "device": device_name(net),
            "inputs": {graph.blobs[blob].name: _shape(specs, blob) for blob in graph.inputs},
            "outputs": {graph.blobs[blob].name: _shape(specs, blob) for blob in wanted},
            "layers": layers,
            "fp32_blobs": _fp32_blobs(net, stages),
            "fp32_weights": _fp32_weights(net, stages),
            "products": _products(net, stages),
            "weights": sum(counts),
            "flops": sum(layer["flops"] or 0 for layer in layers) if can_plan else None,
            "memory_bytes": net.estimate_memory(known, wanted) if can_plan else None,
        }
    if as_json:
        print_json(report)
    else:
        _show(report)


def _fp32_blobs(net: Net, stages: Sequence[Stage]) -> dict[str, str]:
    """Return the blobs that stay in fp32 though the options ask for less, each with the reason."""
    graph = net.graph
    reasons = {index: reason for stage in stages for index, reason in stage.plan.fp32_reasons.items()}
    return {graph.blobs[blob].name: reason for index, reason in reasons.items() for blob in graph.layers[index].tops}


def _fp32_weights(net: Net, stages: Sequence[Stage]) -> list[str]:
    option = net.opt
    if option.use_bf16_storage or option.use_bf16_packed or not (option.use_fp16_storage or option.use_fp16_packed):
        return []
    layers = (net.graph.layers[index] for stage in stages for index in stage.plan.layers)
    return [layer.name for layer in layers if not all(map(fits_half, float_weights_of(layer)))]


def _products(net: Net, stages: Sequence[Stage]) -> list[dict[str, Any]]:
    """Return how well the tiles of each matrix product fit its shape and the device."""
    choices = (choice for stage in stages for choice in stage.plan.choices)
    return [{"layer": net.graph.layers[each.layer].name, **each.work._asdict()} for each in choices if each.work]


class _WeightCounter(ModelBinFromDataReader):
    """Counts the numbers that layers read."""

    count = 0

    def _block(self, count: int, block_type: BlockType) -> Array:
        self.count += count
        return super()._block(count, block_type)


def _weight_counts(recipe: Recipe) -> list[int]:
    counts = []
    with Net() as net, open_weights(recipe.weight_file) as source:
        net.load_param(recipe.param)
        for layer in net.graph.layers:
            layer.load_model(counter := _WeightCounter(source.reader))
            counts.append(counter.count)
    return counts


def _shape(specs: Mapping[int, Spec], blob: int) -> Shape | None:
    spec = specs.get(blob)
    return None if spec is None else spec.shape if spec.batch == 1 else spec.batched


def _describe(layer: Layer, specs: Mapping[int, Spec], weights: int, placement: Placement | None) -> dict[str, Any]:
    params, changed, flops = {}, [], None
    if isinstance(layer, Operator):
        params = {name: getattr(layer, name) for name in sorted(layer.params, key=lambda name: layer.params[name].id)}
        usual = {name: params[each.like] if each.like else each.default for name, each in layer.params.items()}
        changed = [name for name in params if params[name] != usual[name]]
        if layer.bottoms and all(blob in specs for blob in (*layer.bottoms, *layer.tops)):
            batch = max(specs[blob].batch for blob in layer.bottoms)
            flops = batch * layer.flops([specs[blob].shape for blob in layer.bottoms])
    return {
        "name": layer.name,
        "type": layer.type,
        "shapes": [_shape(specs, blob) for blob in layer.tops],
        "params": params,
        "not_default": changed,
        "featmask": layer.featmask,
        "weights": weights,
        "flops": flops,
        "device": placement.device if placement else None,
        "reason": placement.reason if placement else "",
    }


def _spell(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{','.join(map(_spell, value[:ARRAY_ITEMS_SHOWN]))}{',...' * (len(value) > ARRAY_ITEMS_SHOWN)}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _show(report: dict[str, Any]) -> None:
    rows = []
    for layer in report["layers"]:
        params = [f"{name}={_spell(layer['params'][name])}" for name in layer["not_default"]]
        params += [f"featmask={layer['featmask']}"] * bool(layer["featmask"])
        shapes = " ".join(dict.fromkeys(map(format_shape, layer["shapes"])))
        costs = [format_count(layer[key]) if layer[key] else "" for key in ("weights", "flops")]
        rows.append([layer["name"], layer["type"], shapes, *costs, layer["device"] or "", " ".join(params)])
    print_table(["layer", "type", "output", ">weights", ">FLOPs", "device", "parameters"], rows)
    say()
    for layer in report["layers"]:
        if layer["reason"]:
            say(f"{layer['name']} runs on numpy: {layer['reason']}")
    blobs_by_reason: dict[str, list[str]] = {}
    for name, reason in report["fp32_blobs"].items():
        blobs_by_reason.setdefault(reason, []).append(name)
    for reason, names in blobs_by_reason.items():
        say(f"Kept in fp32 for {reason}: {', '.join(names)}")
    if report["fp32_weights"]:
        say(f"Weights kept in fp32, as fp16 would lose some: {', '.join(report['fp32_weights'])}")
    if products := report["products"]:
        padding = 1 - sum(each["useful"] for each in products) / sum(each["issued"] for each in products)
        split = sum(each["splits"] > 1 for each in products)
        filling = sum(each["splits"] == 1 and each["fill"] >= NEARLY_FULL for each in products)
        say(
            f"{len(products)} matrix products, with {padding:.1%} padding: {filling} fill the device, {split} split "
            f"their sums, and {len(products) - filling - split} are too small for either"
        )
    for role in ("input", "output"):
        for name, shape in report[f"{role}s"].items():
            say(f"{role.capitalize()} {name}: {format_shape(shape)}")
    say(f"{len(rows)} layers and {format_count(report['weights'])} weights")
    if report["memory_bytes"] is None:
        say("Give --shape for the shapes, FLOPs, devices and memory.")
    else:
        cost = f"{format_count(report['flops'])} FLOPs and about {format_bytes(report['memory_bytes'])}"
        say(f"A run on {report['device']} takes {cost}, weights included")
