"""`vkncnn run`: a model's result for each picture, video or array."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, nullcontext, redirect_stdout
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from ....core.errors import UsageError
from ...shared.console import print_json, progress_bar, remark
from ...shared.files import ARRAY_SUFFIXES
from ...shared.inputs import named_inputs, wanted_blobs
from ...shared.preprocessing import Preprocessing
from ...shared.recipe import Recipe
from .. import options
from ..batch import run_jobs
from ..destination import Destination
from ..devices import Devices
from ..job import Run
from ..labels import Labels, labels_beside
from ..ledger import Ledger
from ..picture_options import picture_and_output_options
from ..prediction import Model, Task
from ..progress import RunProgress
from ..reports import Report, show_problems, show_result
from ..sources import PIPE, Finder, Source


@click.command()
@options.model_argument
@click.argument("sources", nargs=-1, type=options.SOURCE, metavar="INPUT...")
@click.option(
    "-i",
    "--input",
    "inputs",
    multiple=True,
    type=options.SOURCE_OR_NAMED_FILE,
    help="Another INPUT. With NAME=, a picture or an array for that blob.",
)
@click.option("-o", "--output", type=click.Path(), help="A file, a folder, or -.  [default: NAME_out.png or the like]")
@click.option(
    "-f", "--format", "suffix", metavar="SUFFIX", help="What to write to a folder or a pipe: png, mkv, npy..."
)
@click.option("-r", "--recursive", is_flag=True, help="Search subfolders too, and mirror them in the output.")
@click.option("--skip-existing", is_flag=True, help="Pass over inputs whose output exists.")
@click.option("--overwrite", is_flag=True, help="Also replace files that vkncnn did not make.")
@click.option(
    "-q",
    "--quality",
    type=click.IntRange(1, 100),
    metavar="1..100",
    help="Of lossy formats.  [default: 95, for video 85, and WebP is lossless]",
)
@click.option("--codec", metavar="NAME", help="FFmpeg's video encoder.  [default: as the input, or else libx264]")
@click.option("-s", "--scale", type=options.SCALE, help="How many times larger the output is.  [default: the model's]")
@click.option("-x", "--tta", is_flag=True, help="Average the results for all eight flips and turns.")
@click.option(
    "-t", "--tile", type=click.IntRange(0), metavar="N", help="A tile's side, or 0 for none.  [default: by memory]"
)
@click.option("--overlap", type=click.IntRange(0), metavar="N", help="Pixels around a tile.  [default: as needed]")
@picture_and_output_options
@click.option("--labels", type=options.FILE, help="A class a line.  [default: labels.txt or synset_words.txt by MODEL]")
@click.option("--encoding", type=options.ENCODING, help="Of the labels.  [default: detected]")
@click.option("--top", type=click.IntRange(1), default=5, metavar="N", show_default=True, help="Classes to print.")
@options.extract_option
@click.option("--batch-index", type=click.IntRange(0, 4), metavar="AXIS", help="The batch axis of array inputs.")
@options.recipe_options("auto", several_devices=True)
@options.json_option
def run(
    model: Path,
    sources: Sequence[Path],
    inputs: Sequence[Path | tuple[str, Path]],
    output: str | None,
    suffix: str | None,
    recursive: bool,
    skip_existing: bool,
    overwrite: bool,
    quality: int | None,
    codec: str | None,
    conversion: Preprocessing,
    labels: Path | None,
    encoding: str | None,
    top: int,
    extract: Sequence[str],
    recipe: Callable[[Path], Recipe],
    as_json: bool,
    **settings: Any,
) -> int:
    """Run a model on pictures, videos, .npy or .npz files, folders of these, or - for standard input.

    A classifier's best labels and a detector's boxes are printed. An image-to-image model's picture or video is
    written, and so are the arrays of any other model.

    \b
    Examples:
      vkncnn run upscaler.param photos/ -o large/
      vkncnn run upscaler.param in.mp4 -o out.mp4
      vkncnn run squeezenet.param cat.png --channels bgr --mean 104,117,123
    """
    names = [*sources, *(each for each in inputs if isinstance(each, Path))]
    named_files = [each for each in inputs if not isinstance(each, Path)]
    if not names and not named_files:
        raise UsageError("give an INPUT: a picture, a video, a folder, a .npy or a .npz")
    plan, labels = recipe(model), labels or labels_beside(model)
    with ExitStack() as stack:
        destination = Destination(output, suffix, stack.enter_context(closing(Ledger())), overwrite)
        destination.expect(names)
        # Where options give every input, the first of those files names the output.
        fixed_files = [path for _, path in named_files]
        files, unreadable = _find(names or fixed_files[:1], recursive, destination, stack)
        destination.prepare(files, [*fixed_files, plan.param, plan.weight_file, *([labels] if labels else [])])
        classes = Labels.read(labels, encoding)

        nets = [stack.enter_context(replace(plan, device=device).load()) for device in plan.device]
        graph = nets[0].graph
        fixed = named_inputs(graph, named_files, conversion)
        task = Task(wanted_blobs(graph, extract), fixed, conversion, has_labels=bool(classes.lines), **settings)
        takes_pictures = bool(names) and not all(file.is_array for file in files)
        if (task.scale or task.tta) and (not takes_pictures or destination.suffix in ARRAY_SUFFIXES):
            raise UsageError("--scale and --tta are for pictures and videos, and not for arrays")
        models = [stack.enter_context(closing(Model(net, task, takes_pictures))) for net in nets]
        devices = stack.enter_context(closing(Devices(models)))

        shared = Run(devices, task, destination, classes, top, quality, codec, skip_existing)
        with (
            progress_bar(counts=False) as bars,
            closing(run_jobs(shared, files, RunProgress(bars, files), is_fixed_input=not names)) as jobs,
        ):
            reports = [_shown(report, as_json) for report in jobs]
    if as_json:
        with _beside_piped_output(reports):
            print_json(reports)
    failures = sum("error" in report for report in reports)
    if failures:
        remark(f"{failures} of {len(files)} files failed")
    return 1 if failures or unreadable else 0


def _find(
    names: Sequence[Path], recursive: bool, destination: Destination, stack: ExitStack
) -> tuple[list[Source], int]:
    def skip(path: Path, reason: str) -> None:
        remark(f"Skipped {path}: {reason}")

    def scratch() -> Path:
        return Path(stack.enter_context(TemporaryDirectory(prefix="vkncnn-")))

    finder = Finder(recursive, destination.folder, scratch, skip)
    files = destination.without_earlier_outputs(finder.find(names), skip)
    if not files:
        raise UsageError(f"{', '.join(map(str, names))} holds no picture, video, .npy or .npz to run on")
    return files, finder.unreadable


def _shown(report: Report, as_json: bool) -> Report:
    show_problems(report)
    if not as_json:
        with _beside_piped_output([report]):
            show_result(report)
    return report


def _beside_piped_output(reports: Iterable[Report]) -> Any:
    """Where standard output carries a file, the words about it go to standard error."""
    piped = any(report.get("output") == str(PIPE) for report in reports)
    return redirect_stdout(sys.stderr) if piped else nullcontext()
