"""`vkncnn bench`: how fast models run, alone or beside ncnn, and where the time goes."""

import json
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from ....core.errors import Error, UsageError, warn
from ....core.tensor.spec import Shape
from ....gpu.run.profile import profile
from ...bench.benchmark import Benchmark, require_installed
from ...check.differences import Yardstick, telling_blobs
from ...shared.console import format_shape, print_json, print_table, printable, progress_bar, say
from ...shared.inputs import random_inputs, wanted_blobs
from ...shared.recipe import Recipe, device_name
from ...shared.whole_files import whole_file
from .. import options

MEBIBYTE = 1 << 20


@click.command()
@click.argument("models", nargs=-1, required=True, type=options.MODEL, metavar="MODEL...")
@options.shape_option
@options.extract_option
@options.runs_option(10)
@click.option("--against", type=click.Choice(["ncnn"]), help="Time this engine too, on the same device and weights.")
@click.option("--cold", is_flag=True, help="Start with an empty shader cache, as on first use.")
@click.option("--profile", "profiled", is_flag=True, help="Time each dispatch by the GPU's clock.")
@click.option("--trace", type=options.PATH, metavar="FILE.json", help="Write that profile for Perfetto.")
@options.recipe_options("auto")
@options.json_option
def bench(
    models: Sequence[Path],
    shapes: Sequence[tuple[str, Shape]],
    extract: Sequence[str],
    runs: int,
    against: str | None,
    cold: bool,
    profiled: bool,
    trace: Path | None,
    recipe: Callable[[Path], Recipe],
    as_json: bool,
) -> None:
    """Time models on random inputs, each in a fresh process.

    A .param without weights gets random ones. Among several, --shape can be named after a model.

    \b
    Examples:
      vkncnn bench resnet18.param mobilenet_v2.param --device vulkan --against ncnn
      vkncnn bench model.param --shape 3x320x320 --profile --trace trace.json
    """
    if len(models) > 1 and (trace or recipe(models[0]).weights):
        raise UsageError("--trace and --weights go with one MODEL")
    if trace and trace.suffix != ".json":
        raise UsageError(f"a trace is a .json file, not {trace}")
    if against:
        require_installed(against)
        if recipe(models[0]).featmasks:
            raise UsageError(f"--featmask would not reach {against}; put it in the param file, as 31=MASK")

    results = []
    with progress_bar() as bars:
        bar = bars.add_task("", total=len(models))
        for model in models:
            bars.update(bar, description=printable(_title(model)))
            chosen = recipe(model).on_vulkan() if profiled or trace else recipe(model)
            with chosen.with_any_weights() as complete, _naming(model):
                benchmark, result, yardstick = _prepare(
                    complete, _shapes_for(model, models, shapes), extract, runs, cold
                )
                result |= _race(benchmark, against, yardstick)
                if profiled or trace:
                    result["profile"] = _profile(benchmark, trace)
            results.append(result)
            bars.advance(bar)

    report: dict[str, Any] = {"device": results[0]["device"], "runs": runs, "cold": cold, "models": results}
    report["geometric_mean_seconds"] = statistics.geometric_mean(each["vkncnn"]["median_seconds"] for each in results)
    if against:
        report["geometric_mean_speedup"] = statistics.geometric_mean(each["speedup"] for each in results)
    if as_json:
        print_json(report)
    else:
        _show(report, against)


@contextmanager
def _naming(model: Path) -> Iterator[None]:
    try:
        yield
    except Error as error:
        raise Error(error if str(model) in str(error) else f"{model}: {error}") from error


def _title(model: Path) -> str:
    stem = model.name.removesuffix(".bin").removesuffix(".param")
    return model.absolute().parent.name if stem == "model" else stem


def _shapes_for(model: Path, models: Sequence[Path], shapes: Sequence[tuple[str, Shape]]) -> list[tuple[str, Shape]]:
    """A shape that is named after a model is for that model alone, in place of the general ones."""
    titles = set(map(_title, models))
    own = [("", shape) for name, shape in shapes if name == _title(model)]
    return own or [(name, shape) for name, shape in shapes if name not in titles]


def _prepare(
    recipe: Recipe, shapes: Sequence[tuple[str, Shape]], extract: Sequence[str], runs: int, cold: bool
) -> tuple[Benchmark, dict[str, Any], Yardstick]:
    with recipe.load() as net:
        wanted = wanted_blobs(net.graph, extract)
        inputs = random_inputs(net.graph, shapes, wanted)
        compared = telling_blobs(net.graph, wanted) if recipe.random_weights else wanted
        benchmark = Benchmark(recipe, device_name(net), inputs, wanted, runs, cold, compared)
        facts = {
            "name": _title(recipe.param),
            "device": benchmark.device_name,
            "inputs": {net.graph.blobs[blob].name: array.shape for blob, array in inputs.items()},
            "random_weights": recipe.random_weights,
        }
        return benchmark, facts, Yardstick.of(net)


def _race(benchmark: Benchmark, against: str | None, yardstick: Yardstick) -> dict[str, Any]:
    if not against:
        return {"vkncnn": replace(benchmark, compared=()).measure("vkncnn").summary()}
    ours, theirs = benchmark.measure("vkncnn"), benchmark.measure(against)
    difference = yardstick.worst(ours.outputs, theirs.outputs)
    if difference > yardstick.tolerance:
        name = _title(benchmark.recipe.param)
        warn(f"the outputs for {name} differ from {against}'s; `vkncnn compare` checks ours against numpy", UserWarning)
    return {
        "vkncnn": ours.summary(),
        against: theirs.summary(),
        "speedup": theirs.median / ours.median,
        "difference": difference,
    }


def _profile(benchmark: Benchmark, trace: Path | None) -> dict[str, Any]:
    with benchmark.recipe.load() as net:
        times = profile(net, benchmark.inputs, benchmark.wanted, runs=benchmark.runs)
    if trace:
        with whole_file(trace) as file:
            file.write(json.dumps(times.trace()).encode())
    dispatches = [
        asdict(each) | {"gflops": each.gflops, "gigabytes_per_second": each.gigabytes_per_second}
        for each in times.dispatches
    ]
    return {"seconds": times.seconds, "dispatches": dispatches, "on_numpy": times.on_numpy}


def _show(report: dict[str, Any], against: str | None) -> None:
    results = report["models"]
    for result in results:
        if "profile" in result:
            _show_profile(result["name"], result["profile"])
    cache = "an empty" if report["cold"] else "the usual"
    say(f"{report['device']}: the median of {report['runs']} runs, and the first result with {cache} shader cache")
    figures = [">ms", ">least-most", ">first s", ">peak MiB"]
    headings = ["model", "input", *figures]
    if against:
        headings += [f">{against} ms", *figures[1:], ">speed-up", ">difference"]
    rows = []
    for result in results:
        row = [result["name"], " ".join(map(format_shape, result["inputs"].values())), *_cells(result["vkncnn"])]
        if against:
            row += [*_cells(result[against]), f"{result['speedup']:.2f}", f"{result['difference']:.0e}"]
        rows.append(row)
    if len(results) > 1:
        last = ["geometric mean", "", f"{report['geometric_mean_seconds'] * 1e3:.1f}", "", "", ""]
        if against:
            mean = statistics.geometric_mean(result[against]["median_seconds"] for result in results)
            last += [f"{mean * 1e3:.1f}", "", "", "", f"{report['geometric_mean_speedup']:.2f}", ""]
        rows.append(last)
    print_table(headings, rows)
    if made_up := [result["name"] for result in results if result["random_weights"]]:
        say(f"With random weights: {', '.join(made_up)}")


def _cells(summary: dict[str, Any]) -> list[str]:
    return [
        f"{summary['median_seconds'] * 1e3:.1f}",
        f"{summary['least_seconds'] * 1e3:.1f}-{summary['most_seconds'] * 1e3:.1f}",
        f"{summary['first_seconds']:.2f}",
        f"{summary['peak_bytes'] / MEBIBYTE:.0f}" if summary["peak_bytes"] else "?",
    ]


def _show_profile(name: str, times: dict[str, Any]) -> None:
    print_table(
        [">ms", ">share", ">GFLOPS", ">GB/s", "kernel", "layers"],
        [
            (
                *(f"{each['seconds'] * 1e3:.3f}", f"{each['seconds'] / (times['seconds'] or 1):.1%}"),
                *(f"{each['gflops']:.1f}", f"{each['gigabytes_per_second']:.1f}"),
                *(each["variant"], ", ".join(each["layers"])),
            )
            for each in times["dispatches"]
        ],
    )
    say(f"{name}: {times['seconds'] * 1e3:.1f} ms in {len(times['dispatches'])} dispatches")
    if times["on_numpy"]:
        say(f"On numpy, and not in the profile: {', '.join(times['on_numpy'])}")
    say()
