"""`vkncnn compare`: the first layer at which Vulkan departs from numpy, and what mends it."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from ....core.tensor.spec import Shape
from ...check.diagnosis import Diagnosis
from ...shared.console import format_shape, print_json, print_table, say
from ...shared.inputs import named_inputs, random_inputs, read_input, wanted_blobs
from ...shared.preprocessing import Preprocessing
from ...shared.recipe import Recipe, device_name
from .. import options


@click.command()
@options.model_argument
@click.argument("source", required=False, type=options.FILE, metavar="[INPUT]")
@options.input_option
@options.shape_option
@options.extract_option
@options.picture_options
@click.option(
    "--tolerance", type=click.FloatRange(0), metavar="X", help="The relative error allowed.  [default: by precision]"
)
@options.recipe_options("vulkan")
@options.json_option
def compare(
    model: Path,
    source: Path | None,
    named_files: Sequence[tuple[str, Path]],
    shapes: Sequence[tuple[str, Shape]],
    extract: Sequence[str],
    conversion: Preprocessing,
    tolerance: float | None,
    recipe: Callable[[Path], Recipe],
    as_json: bool,
) -> int:
    """Find the layer where Vulkan departs from numpy.

    Prints each layer's error, names the first that departs, and tries options and featmasks until one mends the
    outputs. The status is 1 on a mismatch. Inputs that are not given are random.

    \b
    Example:
      vkncnn compare model.param photo.png --precision fp16-arithmetic
    """
    plan = recipe(model).on_vulkan()
    with plan.load() as net:
        graph = net.graph
        wanted = wanted_blobs(graph, extract)
        inputs = named_inputs(graph, named_files, conversion)
        if source:
            inputs |= read_input(graph, source, conversion, inputs)
        if shapes or not graph.computable(inputs).issuperset(wanted):
            inputs |= random_inputs(graph, shapes, wanted, list(inputs))
        diagnosis = Diagnosis(plan, net, inputs, wanted, tolerance)
        culprit = diagnosis.first_departure()
        remedy = diagnosis.remedy(graph.layers[culprit]) if diagnosis.wrong_outputs and culprit is not None else None
        report = {
            "device": device_name(net),
            "tolerance": diagnosis.yardstick.tolerance,
            "agrees": not diagnosis.wrong_outputs,
            "outputs": {
                graph.blobs[blob].name: {"error": error, "unfused_error": diagnosis.unfused_errors[blob]}
                for blob, error in diagnosis.output_errors.items()
            },
            "layers": [row._asdict() for row in diagnosis.rows.values()],
            "first_departure": None if culprit is None else graph.layers[culprit].name,
            "remedy": remedy and remedy._asdict(),
        }
    if as_json:
        print_json(report)
    else:
        _show(report)
    return 0 if report["agrees"] else 1


def _show(report: dict[str, Any]) -> None:
    tolerance = report["tolerance"]
    print_table(
        ["layer", "type", "shape", "device", ">largest", ">error", ""],
        [
            (
                *(row["name"], row["type"], format_shape(row["shape"]), row["device"]),
                *(f"{row['largest']:.3g}", f"{row['error']:.1e}", "departs" if row["error"] > tolerance else ""),
            )
            for row in report["layers"]
        ],
    )
    say()
    for name, output in report["outputs"].items():
        say(f"Output {name}: error {output['error']:.1e} as it runs, {output['unfused_error']:.1e} unfused")
    if report["agrees"]:
        say(f"{report['device']} agrees with numpy, within {tolerance:g}.")
        if report["first_departure"] is not None:
            say(f"{report['first_departure']} departs on the way, but that does not reach the outputs.")
        return
    say(f"{report['device']} differs from numpy by more than {tolerance:g}.")
    say(f"The first layer that departs is {report['first_departure']}.")
    if remedy := report["remedy"]:
        say(f"This mends it: {shlex.join(remedy['arguments'])} ({remedy['elsewhere']})")
    else:
        say("No option or featmask mends it. Use --device cpu, and report it with `vkncnn probe --conformance`.")
