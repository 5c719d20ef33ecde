"""Turn files, shapes and the picture options into a model's inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from typing_extensions import Self

from ...core.errors import ShapeError, UsageError
from ...core.graph import Graph
from ...core.tensor.spec import Array, Shape, Spec
from .files import ARRAY_SUFFIXES, read_arrays
from .pictures import WHITE, Picture, read_picture, resized
from .shapes import infer_specs

# For each channel order, where its channels lie in grey, RGB or RGBA. Each is its own inverse.
CHANNEL_ORDERS = {"rgb": [0, 1, 2], "bgr": [2, 1, 0], "grey": [0], "rgba": [0, 1, 2, 3], "bgra": [2, 1, 0, 3]}
USUAL_ORDERS = {3: "rgb", 1: "grey", 4: "rgba"}
WRONG_HINT = "the shape that the model states does not suit it, so give another with --shape"


@dataclass(frozen=True)
class Conversion:
    """How pixels from 0 to 255 become a model's numbers: (pixel - mean) * norm, in the model's channel order."""

    size: tuple[int, int] | None = None  # height, width
    mean: tuple[float, ...] = (0.0,)
    norm: tuple[float, ...] = (1 / WHITE,)
    channels: str | None = None

    def for_blob(self, graph: Graph, blob: int, size: Shape, *, use_hint: bool) -> Self:
        """Settle what was left open, from the file's shape hint and from what the layers accept."""
        hint = hinted_shape(graph, blob)
        chosen = self.size or ((hint[1], hint[2]) if use_hint and len(hint) == 3 and hint[0] in USUAL_ORDERS else None)
        channels = self.channels or USUAL_ORDERS[_channel_count(graph, blob, chosen or size)]
        for name, values in (("mean", self.mean), ("norm", self.norm)):
            if len(values) not in (1, len(CHANNEL_ORDERS[channels])):
                raise UsageError(f"--{name} has {len(values)} values, which does not suit {channels} channels")
        return replace(self, size=chosen, channels=channels)

    @property
    def order(self) -> list[int]:
        return CHANNEL_ORDERS[self.channels or "rgb"]

    def pixels(self, picture: Picture) -> Array:
        planes = picture.planes(len(self.order))
        return planes if self.size is None else np.stack([resized(plane, *self.size) for plane in planes])

    def normalized(self, pixels: Array) -> Array:
        return (pixels[self.order] - _per_channel(self.mean)) * _per_channel(self.norm)

    def restored(self, values: Array, value_range: tuple[float, float] | None) -> Array:
        """Return the pixels of an output. Without a range, it is scaled as the input was, or from 0 to 1 if a mask."""
        like_input = len(values) == len(self.order)
        if like_input and value_range is None:
            pixels = values / _per_channel(self.norm) + _per_channel(self.mean)
        else:
            low, high = value_range or (0, 1)
            pixels = (values - low) * np.float32(WHITE / (high - low))
        return pixels[self.order] if like_input else pixels


def _per_channel(values: Sequence[float]) -> Array:
    return np.array(values, np.float32).reshape(-1, 1, 1)


def _channel_count(graph: Graph, blob: int, size: Shape) -> int:
    hint = hinted_shape(graph, blob)
    counts = [hint[0], *USUAL_ORDERS] if len(hint) == 3 and hint[0] in USUAL_ORDERS else [*USUAL_ORDERS]
    reached = graph.computable({blob})

    def depth(count: int) -> int:
        """Return how many layers accept such a picture: a wrong size fails later than wrong channels do."""
        specs: dict[int, Spec] = {}
        try:
            infer_specs(graph, {blob: Spec((count, *size))}, reached, specs)
        except ShapeError:
            return len(specs)
        return len(graph.blobs)

    return max(counts, key=depth)


def hinted_shape(graph: Graph, blob: int) -> Shape:
    """Return the shape that the param file states for an input, or () if it states none."""
    producer = graph.blobs[blob].producer
    stated = getattr(graph.layers[producer], "shape", ()) if producer >= 0 else ()
    if stated and min(stated) > 0:
        return stated
    hint = graph.blobs[blob].shape
    return {1: (hint.w,), 2: (hint.h, hint.w), 3: (hint.c, hint.h, hint.w), 4: (hint.c, hint.d, hint.h, hint.w)}.get(
        hint.dims, ()
    )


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
    graph: Graph, path: Path, conversion: Conversion, taken: Mapping[int, Array], blob: int | None = None
) -> dict[int, Array]:
    """Return what a file gives to `blob`, or to the input that is not taken, or to those that a .npz names."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        blob = open_input(graph, taken) if blob is None else blob
        return {blob: picture_input(graph, blob, read_picture(path), conversion)[0]}
    arrays = read_arrays(path)
    names = {blob.name for blob in graph.blobs}
    if len(arrays) == 1 and (blob is not None or not names.issuperset(arrays)):
        return {open_input(graph, taken) if blob is None else blob: arrays.popitem()[1]}
    if blob is not None:
        raise UsageError(f"{path} holds {len(arrays)} arrays, and --input takes one")
    return {find_blob(graph, name): array for name, array in arrays.items()}


def picture_input(graph: Graph, blob: int, picture: Picture, conversion: Conversion) -> tuple[Array, Conversion]:
    conversion = conversion.for_blob(graph, blob, picture.colour.shape[1:], use_hint=True)
    return conversion.normalized(conversion.pixels(picture)), conversion


def named_inputs(graph: Graph, files: Sequence[tuple[str, Path]], conversion: Conversion) -> dict[int, Array]:
    inputs: dict[int, Array] = {}
    for name, path in files:
        inputs |= read_input(graph, path, conversion, inputs, find_blob(graph, name))
    return inputs


def input_shapes(graph: Graph, given: Sequence[tuple[str, Shape]], taken: Sequence[int] = ()) -> dict[int, Shape]:
    """Return the shapes from --shape, and from the file's hints for the other inputs that have one."""
    shapes = {find_blob(graph, name): shape for name, shape in given if name}
    free = [blob for blob in graph.inputs if blob not in shapes and blob not in taken]
    unnamed = [shape for name, shape in given if not name]
    if len(unnamed) > len(free):
        raise UsageError(f"there are more shapes than inputs; the model takes {graph.spell(graph.inputs)}")
    hinted = {blob: shape for blob in free if (shape := hinted_shape(graph, blob))}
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
