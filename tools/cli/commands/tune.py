"""`vkncnn tune`: find and store the fastest kernels for a model on this device."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from ....core.tensor.spec import Shape
from ....gpu.run.tuning import save_tuning
from ...bench.tuner import Contest, Tuner
from ...shared.console import print_json, print_table, progress_bar, say
from ...shared.inputs import random_inputs, wanted_blobs
from ...shared.recipe import Recipe
from .. import options


@click.command()
@options.model_argument
@options.shape_option
@options.extract_option
@options.runs_option(5)
@click.option("--dry-run", is_flag=True, help="Print the winners, but do not store them.")
@options.recipe_options("vulkan")
@options.json_option
def tune(
    model: Path,
    shapes: Sequence[tuple[str, Shape]],
    extract: Sequence[str],
    runs: int,
    dry_run: bool,
    recipe: Callable[[Path], Recipe],
    as_json: bool,
) -> int:
    """Find the fastest kernels for a model on your device.

    Every variant is checked against numpy and timed. The winners are stored by device and driver, and later loads
    use them for layers of the same sizes and precision. A .param without weights gets random ones. The status is 1
    if no variant of some kernel is right.

    \b
    Example:
      vkncnn tune model.param --shape 3x640x640 --precision fp16
    """
    with recipe(model).on_vulkan().with_any_weights() as complete, progress_bar() as bars:
        with complete.load() as net:
            wanted = wanted_blobs(net.graph, extract)
            inputs = random_inputs(net.graph, shapes, wanted)
            names = [layer.name for layer in net.graph.layers]
            capabilities = net.vulkan_device().capabilities
        bar = bars.add_task("variants", total=None)
        tuner = Tuner(complete, inputs, wanted, runs)
        tuner.tune(lambda done, total: bars.update(bar, completed=done, total=total))
    report = {
        "device": capabilities.name,
        "problems": [_describe(contest, names) for contest in tuner.contests.values()],
        "stored": str(save_tuning(capabilities, tuner.winners)) if tuner.winners and not dry_run else None,
    }
    if as_json:
        print_json(report)
    else:
        _show(report)
    return 0 if len(tuner.winners) == len(tuner.contests) else 1


def _describe(contest: Contest, names: Sequence[str]) -> dict[str, Any]:
    return {
        "problem": contest.problem,
        "layers": [names[index] for index in sorted(contest.layers)],
        "default": contest.candidates[0],
        "winner": contest.winner,
        "seconds": contest.seconds,
        "faults": contest.faults,
    }


def _show(report: dict[str, Any]) -> None:
    if not report["problems"]:
        say(f"The model has only one kernel for each layer on {report['device']}, so there is nothing to tune.")
        return
    rows = []
    for each in report["problems"]:
        layer, *others = each["layers"]
        row = [f"{layer} +{len(others)}" if others else layer, each["problem"]]
        for variant in (each["default"], each["winner"]):
            row += [variant or "none", f"{each['seconds'][variant] * 1e3:.3f}" if variant in each["seconds"] else ""]
        rows.append([*row, "; ".join(f"{variant} {fault}" for variant, fault in each["faults"].items())])
    print_table(["layers", "problem", "default", ">ms", "winner", ">ms", "rejected"], rows)
    changed = sum(each["winner"] not in (each["default"], None) for each in report["problems"])
    say(f"On {report['device']}, {changed} of {len(rows)} problems have a better kernel than the default.")
    say(f"Stored in {report['stored']}" if report["stored"] else "Nothing was stored.")
