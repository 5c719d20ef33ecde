"""`vkncnn run`: a model's result for each picture or array."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from ....core.errors import Error, UsageError
from ...shared.console import (
    describe_error,
    format_shape,
    print_json,
    print_table,
    printable,
    progress_bar,
    remark,
    say,
)
from ...shared.files import ARRAY_SUFFIXES, write_arrays
from ...shared.inputs import Conversion, named_inputs, wanted_blobs
from ...shared.pictures import Picture, is_picture_name, picture_format, write_picture
from ...shared.recipe import Recipe
from .. import options
from ..prediction import Predictor, Scores

LABEL_FILES = ("labels.txt", "synset_words.txt")


@click.command()
@options.model_argument
@click.argument("sources", nargs=-1, type=click.Path(exists=True, path_type=Path), metavar="INPUT...")
@click.option("-o", "--output", type=click.Path(), help="A file, or a folder.  [default: NAME_out.png or .npz here]")
@click.option("--format", "suffix", metavar="SUFFIX", help="What to write into a folder: png, jpg, npy, npz...")
@options.input_option
@options.extract_option
@options.picture_options
@click.option("--output-range", type=options.RANGE, help="The values of black and white.  [default: as in the input]")
@click.option("--tile", type=click.IntRange(0), metavar="N", help="A tile's side, or 0 for none.  [default: by memory]")
@click.option("--overlap", type=click.IntRange(0), metavar="N", help="Pixels around a tile.  [default: as needed]")
@click.option("--labels", type=options.FILE, help="A class a line.  [default: labels.txt or synset_words.txt by MODEL]")
@click.option("--top", type=click.IntRange(1), default=5, metavar="N", show_default=True, help="Classes to print.")
@click.option("--batch-index", type=click.IntRange(0, 4), metavar="AXIS", help="The batch axis of array inputs.")
@options.recipe_options("auto")
@options.json_option
def run(
    model: Path,
    sources: Sequence[Path],
    output: str | None,
    suffix: str | None,
    named_files: Sequence[tuple[str, Path]],
    extract: Sequence[str],
    conversion: Conversion,
    labels: Path | None,
    top: int,
    recipe: Callable[[Path], Recipe],
    as_json: bool,
    **settings: Any,
) -> int:
    """Run a model on pictures, folders, .npy or .npz files.

    A classifier's best labels are printed, an image-to-image model's picture is written, and so are the arrays of
    any other model.

    \b
    Examples:
      vkncnn run upscaler.param photos/ -o large/
      vkncnn run squeezenet.param cat.png --channels bgr --mean 104,117,123
    """
    if not sources and not named_files:
        raise UsageError("give an INPUT: a picture, a folder, a .npy or a .npz")
    files = _listed(sources)
    plan = recipe(model)
    labels = labels or next((path for name in LABEL_FILES if (path := model.with_name(name)).is_file()), None)
    names = labels.read_text("utf-8-sig", "replace").splitlines() if labels else []
    keep = [*files, *(path for _, path in named_files), plan.param, plan.weight_file, *([labels] if labels else [])]
    destination = Destination.of(output, suffix, files, any(source.is_dir() for source in sources), keep)

    reports, failures = [], 0
    with plan.load() as net, progress_bar() as bars:
        fixed = named_inputs(net.graph, named_files, conversion)
        wanted = wanted_blobs(net.graph, extract)
        predictor = Predictor(net, wanted, fixed, conversion, has_labels=bool(names), **settings)
        file_bar = bars.add_task("files", total=len(files), visible=len(files) > 1)
        tile_bar = bars.add_task("", visible=False)
        for file in files or [named_files[0][1]]:
            bars.reset(tile_bar, description=printable(file.name), visible=False)
            try:
                result = predictor.predict(
                    file if files else None,
                    as_arrays=destination.suffix in ARRAY_SUFFIXES,
                    progress=lambda done, total: bars.update(tile_bar, completed=done, total=total, visible=True),
                )
                report = _deliver(result, file, destination, names, top)
            except (Error, OSError, MemoryError) as error:
                if len(files) <= 1:
                    raise
                failures += 1
                report = {"error": describe_error(error)}
            reports.append({"input": str(file), **report})
            _show(reports[-1], quiet=as_json)
            bars.advance(file_bar)
    if as_json:
        print_json(reports)
    if failures:
        remark(f"{failures} of {len(files)} files failed")
    return 1 if failures else 0


def _listed(sources: Iterable[Path]) -> list[Path]:
    files = []
    for source in sources:
        found = [path for path in sorted(source.iterdir()) if _is_input(path)] if source.is_dir() else [source]
        if not found:
            raise UsageError(f"{source} holds no picture, .npy or .npz")
        files += found
    return list(dict.fromkeys(files))


def _is_input(path: Path) -> bool:
    known = is_picture_name(path) or path.suffix.lower() in ARRAY_SUFFIXES
    return known and path.is_file() and not path.name.startswith(".")


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name and link of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


@dataclass
class Destination:
    """Names the outputs, so that none takes the place of an input or of another output."""

    file: Path | None
    folder: Path | None
    suffix: str | None
    stems: dict[Path, str]
    inputs: set[tuple[int, int]]

    @classmethod
    def of(
        cls, output: str | None, suffix: str | None, files: Sequence[Path], from_folder: bool, keep: Iterable[Path]
    ) -> "Destination":
        path = Path(output) if output else None
        is_file = path is not None and bool(path.suffix) and not path.is_dir() and not str(output).endswith(os.sep)
        if is_file and (len(files) > 1 or from_folder):
            raise UsageError(f"a folder or several inputs need a folder for --output; for one of that name: {output}/")
        if path and not is_file and path.exists() and not path.is_dir():
            raise UsageError(f"{path} is a file, and has no suffix that says what to write")
        suffix = path.suffix.lower() if path and is_file else suffix and "." + suffix.lower().lstrip(".")
        if suffix and suffix not in ARRAY_SUFFIXES:
            picture_format(path if path and is_file else Path(f"*{suffix}"))
        destination = cls(
            path if is_file else None,
            None if is_file else path,
            suffix,
            _stems(files),
            {_identity(each) for each in keep if each.exists()},
        )
        if destination.file:
            destination.path_for(destination.file, "")
        return destination

    @property
    def was_asked_for(self) -> bool:
        return bool(self.file or self.folder or self.suffix)

    def path_for(self, source: Path, usual_suffix: str) -> Path:
        stem, suffix = self.stems.get(source, source.stem), self.suffix or usual_suffix
        path = self.file or (self.folder / f"{stem}{suffix}" if self.folder else Path(f"{stem}_out{suffix}"))
        if path.exists() and _identity(path) in self.inputs:
            raise UsageError(f"{path} is an input, and is never overwritten; choose another --output")
        return path


def _stems(files: Sequence[Path]) -> dict[Path, str]:
    """Return a name of its own for each file: its stem, or else its whole name, or else that with a number."""
    counts = Counter(file.stem.casefold() for file in files)
    stems: dict[Path, str] = {}
    used: set[str] = set()
    for file in files:
        stem = base = file.stem if counts[file.stem.casefold()] == 1 else file.name
        number = 1
        while stem.casefold() in used:
            number += 1
            stem = f"{base}_{number}"
        used.add(stem.casefold())
        stems[file] = stem
    return stems


def _deliver(result: Any, source: Path, destination: Destination, labels: Sequence[str], top: int) -> dict[str, Any]:
    if isinstance(result, Picture):
        path = destination.path_for(source, ".png")
        write_picture(path, result)
        return {"output": str(path), "width": result.colour.shape[2], "height": result.colour.shape[1]}
    report: dict[str, Any] = {}
    if isinstance(result, Scores):
        report["top"] = result.best(top, labels)
        if not destination.was_asked_for:
            return report
        result = {result.name: result.values}
    path = destination.path_for(source, ".npz")
    shapes = {name: array.shape for name, array in result.items()}
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        raise UsageError(f"the result ({_spell(shapes)}) is no picture; write it to a .npy or a .npz")
    write_arrays(path, result)
    return report | {"output": str(path), "shapes": shapes}


def _spell(shapes: dict[str, Any]) -> str:
    return ", ".join(f"{name} {format_shape(shape)}" for name, shape in shapes.items())


def _show(report: dict[str, Any], quiet: bool) -> None:
    source = report["input"]
    if "error" in report:
        remark(f"Error: {report['error']}" if source in report["error"] else f"Error: {source}: {report['error']}")
    if quiet:
        return
    if "top" in report:
        say(source)
        rows = [(f"{entry['score']:.4f}", entry["class"], entry["label"] or "") for entry in report["top"]]
        print_table([">score", ">class", "label" if rows[0][2] else ""], rows)
    if "output" in report:
        what = _spell(report["shapes"]) if "shapes" in report else f"{report['width']}x{report['height']}"
        say(f"{source} -> {report['output']} ({what})")
