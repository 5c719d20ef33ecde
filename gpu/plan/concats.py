"""Room for a Concat's parts inside its result, set aside before they are computed.

A part with one reader stays pending, and the Concat has it computed into place. A part with several readers is stored
before the Concat is reached, and would be copied: in a dense block, once for every later Concat. Such parts get a slot
in one blob, their home. Concats whose parts already lie side by side there are views of it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...core.graph import Graph
from ...core.tensor.sizes import always_equal, is_fixed
from ...core.tensor.spec import Shape, Spec
from ...cpu.layers.plumbing import Split
from ...cpu.layers.rearranging import ShuffleChannel
from ...cpu.layers.slicing import Concat, Slice
from . import views
from .program import View

CHANNELS = 1
MOST_PARTS = 128  # bounds the work on Concats of Concats


@dataclass(eq=False)
class Home:
    """A channels-last blob that holds `parts` in order. It is allocated when the first of them is written."""

    parts: tuple[int, ...]
    starts: tuple[int, ...]  # the first channel of each part, and the end
    shape: Shape
    view: View | None = None
    written: set[int] = field(default_factory=set)  # channels


class Slot(NamedTuple):
    home: Home
    start: int


def find_slots(
    graph: Graph, layers: Sequence[int], specs: Mapping[int, Spec], given: Collection[int], wide: Collection[int]
) -> dict[int, Slot]:
    """Return the slots of blobs. The layers in `wide` keep another format than their parts, and so get none."""
    made_of: dict[int, tuple[int, ...]] = {}  # for a blob that only hands on or joins others
    slices: dict[int, Slice] = {}  # by their first top
    joined = []
    for index in layers:
        layer = graph.layers[index]
        if type(layer) not in (Split, Slice, Concat) or any(blob in given for blob in layer.tops):
            continue
        if isinstance(layer, Split):
            made_of |= dict.fromkeys(layer.tops, made_of.get(layer.bottoms[0], (layer.bottoms[0],)))
        elif isinstance(layer, Slice) and _add_up(layer.tops, layer.bottoms[0], specs):
            slices[layer.tops[0]] = layer
        elif isinstance(layer, Concat) and index not in wide and _add_up(layer.bottoms, layer.tops[0], specs):
            parts = _unsliced([part for blob in layer.bottoms for part in made_of.get(blob, (blob,))], slices, made_of)
            is_shuffled = any(isinstance(graph.layers[each], ShuffleChannel) for each in graph.readers[layer.tops[0]])
            fills_quads = all(specs[part].shape[0] % 4 == 0 for part in parts[:-1])
            if len(parts) <= MOST_PARTS and fills_quads and not is_shuffled:
                made_of[layer.tops[0]] = parts
                joined.append(layer.tops[0])

    slots: dict[int, Slot] = {}
    places: dict[int, tuple[Home, int]] = {}  # each part's first home, and its position there
    for blob in reversed(joined):  # the last Concat of a dense block holds all the others
        parts = made_of[blob]
        home, first = places.get(parts[0], (None, 0))
        if home is None or home.parts[first : first + len(parts)] != parts:
            starts = (0, *accumulate(specs[part].shape[0] for part in parts))
            home, first = Home(parts, starts, specs[blob].batched), 0
            for position, part in enumerate(parts):
                places.setdefault(part, (home, position))
        slots[blob] = Slot(home, home.starts[first])
    for part, (home, position) in places.items():
        if [type(graph.layers[index]) for index in graph.readers[part]] != [Concat]:
            slots[part] = Slot(home, home.starts[position])
    return slots


def _add_up(parts: Sequence[int], whole: int, specs: Mapping[int, Spec]) -> bool:
    """Whether several blobs of floats differ from another only in that they share out its channels."""
    found = [specs.get(blob) for blob in (whole, *parts)]
    shapes = [spec.batched for spec in found if spec and spec.dtype == np.float32 and len(spec.shape) > 1]
    if len(parts) < 2 or len(shapes) < len(found) or not all(is_fixed(shape[CHANNELS]) for shape in shapes):
        return False
    pixels = views.without(shapes[0], CHANNELS)
    return sum(shape[CHANNELS] for shape in shapes[1:]) == shapes[0][CHANNELS] and all(
        always_equal(views.without(shape, CHANNELS), pixels) for shape in shapes[1:]
    )


def _unsliced(parts: list[int], slices: Mapping[int, Slice], made_of: Mapping[int, tuple[int, ...]]) -> tuple[int, ...]:
    """Put a Slice's input in the place of all its outputs, wherever they follow each other."""
    for position in reversed(range(len(parts))):
        layer = slices.get(parts[position])
        if layer and parts[position : position + len(layer.tops)] == list(layer.tops):
            parts[position : position + len(layer.tops)] = made_of.get(layer.bottoms[0], layer.bottoms[:1])
    return tuple(parts)
