"""Turn files, shapes and the picture options into a model's inputs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...core.errors import ShapeError, UsageError, warn
from ...core.graph import Graph
from ...core.picture_input import stated_shape
from ...core.tensor.spec import Array, Shape, Spec
from ..media.picture_reader import PictureReader
from .files import ARRAY_SUFFIXES, read_arrays
from .preprocessing import Preprocessing
from .shapes import infer_specs

Conversion = Preprocessing
WRONG_HINT = "the shape that the model states does not suit it, so give another with --shape"


def find_blob(graph: Graph, name: str) -> int:
    """Look a blob up by name, or else by index: binary param files have no names."""
    is_index = name.isdecimal() and all(blob.name != name for blob in graph.blobs)
    return graph.find_blob(int(name) if is_index else name)


def wanted_blobs(graph: Graph, names: Sequence[str]) -> list[int]:
    return list(dict.fromkeys(find_blob(graph, name) for name in names)) or list(graph.outputs)


def open_input(graph: Graph, taken: Mapping[int, object]) -> int:
    """Return the one input that has no value yet."""
    free = [blob for blob in graph.inputs if blob not in taken]
    if len(free) != 1:
        raise UsageError(
            f"the model takes {graph.spell(graph.inputs)}, and {len(free)} of these have no value; "
            "name each with --input NAME=FILE, or give a .npz whose arrays have those names"
        )
    return free[0]


def read_input(
    graph: Graph, path: Path, preprocessing: Preprocessing, taken: Mapping[int, Array], blob: int | None = None
) -> dict[int, Array]:
    """Return what a file gives to `blob`, or to the input that is not taken, or to those that a .npz names."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        blob = open_input(graph, taken) if blob is None else blob
        return {blob: np.asarray(preprocessing.picture(_first_frame(path), graph, blob))}
    arrays = read_arrays(path)
    names = {blob.name for blob in graph.blobs}
    if len(arrays) == 1 and (blob is not None or not names.issuperset(arrays)):
        return {open_input(graph, taken) if blob is None else blob: arrays.popitem()[1]}
    if blob is not None:
        raise UsageError(f"{path} holds {len(arrays)} arrays, and --input takes one")
    return {find_blob(graph, name): array for name, array in arrays.items()}


def _first_frame(path: Path) -> Array:
    def note(text: str) -> None:
        warn(f"{path}: {text}", UserWarning)

    with path.open("rb") as file:
        reader = PictureReader(file, path, note)
        if reader.count > 1:
            note(f"only the first of its {reader.count} frames is used")
        return next(reader.frames()).pixels


def named_inputs(graph: Graph, files: Sequence[tuple[str, Path]], preprocessing: Preprocessing) -> dict[int, Array]:
    inputs: dict[int, Array] = {}
    for name, path in files:
        inputs |= read_input(graph, path, preprocessing, inputs, find_blob(graph, name))
    return inputs


def input_shapes(graph: Graph, given: Sequence[tuple[str, Shape]], taken: Sequence[int] = ()) -> dict[int, Shape]:
    """Return the shapes from --shape, and from the file's hints for the other inputs that have one."""
    shapes = {find_blob(graph, name): shape for name, shape in given if name}
    free = [blob for blob in graph.inputs if blob not in shapes and blob not in taken]
    unnamed = [shape for name, shape in given if not name]
    if len(unnamed) > len(free):
        raise UsageError(f"there are more shapes than inputs; the model takes {graph.spell(graph.inputs)}")
    hinted = {blob: shape for blob in free if (shape := stated_shape(graph, blob))}
    return hinted | dict(zip(free, unnamed, strict=False)) | shapes


def random_inputs(
    graph: Graph, given: Sequence[tuple[str, Shape]], wanted: Sequence[int], taken: Sequence[int] = ()
) -> dict[int, Array]:
    """Return seeded numbers from 0 to 1 for the inputs that are not taken, in shapes that the layers accept."""
    shapes = input_shapes(graph, given, taken)
    if not graph.computable([*shapes, *taken]).issuperset(wanted):
        missing = [blob for blob in graph.inputs if blob not in shapes and blob not in taken]
        raise UsageError(f"the model states no shape for {graph.spell(missing)}; give one, as in --shape 3x224x224")
    try:
        infer_specs(graph, {blob: Spec(shape) for blob, shape in shapes.items()}, graph.computable(shapes))
    except ShapeError as error:
        raise ShapeError(error if given else f"{WRONG_HINT}: {error}") from None
    random = np.random.default_rng(0)
    return {blob: random.random(shape, np.float32) for blob, shape in shapes.items()}
