"""Layers and the blobs between them."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .blob import Blob
from .errors import FormatError, UsageError
from .formats.paramfile import decode
from .inference import checked_infer, describe
from .layer import Layer
from .tensor.mat import as_numbers
from .tensor.spec import Array, Spec

NAMES_IN_A_MESSAGE = 12


class Graph:
    """A loaded model. Its structure does not change once it is built."""

    def __init__(self, layers: Iterable[Layer] = (), blobs: Iterable[Blob] = ()) -> None:
        self.layers = list(layers)
        self.blobs = list(blobs)

    @cached_property
    def readers(self) -> list[list[int]]:
        """For each blob, the layers that read it."""
        readers: list[list[int]] = [[] for _ in self.blobs]
        for index, layer in enumerate(self.layers):
            for blob in layer.bottoms:
                readers[blob].append(index)
        return readers

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        """The blobs of the Input layers, and any that no layer makes."""
        declared = [blob for layer in self.layers if layer.type == "Input" for blob in layer.tops]
        loose = [index for index, blob in enumerate(self.blobs) if blob.producer < 0 and self.readers[index]]
        return (*declared, *loose)

    @cached_property
    def cache_inputs(self) -> frozenset[int]:
        """The inputs that are read only as KV caches. One that is not fed is empty."""

        def is_cache(blob: int, reader: Layer) -> bool:
            return blob in getattr(reader, "cache_bottoms", ())

        read = (blob for blob in self.inputs if self.readers[blob])
        return frozenset(blob for blob in read if all(is_cache(blob, self.layers[each]) for each in self.readers[blob]))

    @cached_property
    def outputs(self) -> tuple[int, ...]:
        """The blobs that no layer reads."""
        return tuple(index for index, blob in enumerate(self.blobs) if blob.producer >= 0 and not self.readers[index])

    @cached_property
    def order(self) -> tuple[int, ...]:
        """Every layer, in running order."""
        return self.in_running_order(range(len(self.layers)))

    @cached_property
    def _blobs_by_name(self) -> dict[str, int]:
        return {blob.name: index for index, blob in reversed(list(enumerate(self.blobs)))}

    def find_blob(self, key: str | bytes | int) -> int:
        """Return the index of a blob, given its name or index."""
        if isinstance(key, bytes):
            key = decode(key)
        if isinstance(key, str):
            if key not in self._blobs_by_name:
                raise UsageError(f"there is no blob named {key!r}. {self._suggest(key)}")
            return self._blobs_by_name[key]
        if not isinstance(key, int | np.integer) or not 0 <= key < len(self.blobs):
            raise UsageError(f"a blob is a name, or an index from 0 to {len(self.blobs) - 1}, not {key!r}")
        return int(key)

    def numbers_for(self, blob: int, given: Any) -> Array:
        """Return what a user feeds to a blob as an array, or say which blob it was meant for."""
        try:
            return as_numbers(given)
        except UsageError as error:
            raise UsageError(f"the value for {self.spell([blob])}: {error}") from None

    def _suggest(self, name: str) -> str:
        for layer in self.layers:
            if layer.name == name and layer.tops:
                return f"That is a layer's name; did you mean its output {self.spell(layer.tops)}?"
        close = difflib.get_close_matches(name, self._blobs_by_name, n=1)
        guess = f"Did you mean {close[0]!r}? " if close else ""
        return f"{guess}The model takes {self.spell(self.inputs)} and gives {self.spell(self.outputs)}"

    def spell(self, blobs: Sequence[int]) -> str:
        """List blobs for a message."""
        names = ", ".join(repr(self.blobs[blob].name) for blob in blobs[:NAMES_IN_A_MESSAGE]) or "nothing"
        return names + (f" and {len(blobs) - NAMES_IN_A_MESSAGE} more" if len(blobs) > NAMES_IN_A_MESSAGE else "")

    def computable(self, known_blobs: Iterable[int]) -> set[int]:
        """Return the blobs that are known or follow from those that are."""
        blobs = set(known_blobs)
        for index in self.order:
            layer = self.layers[index]
            if layer.type != "Input" and blobs.issuperset(layer.bottoms):
                blobs.update(layer.tops)
        return blobs

    def dependents(self, blob: int, barriers: Collection[int] = ()) -> set[int]:
        """Return the blobs that are computed from this one, without passing through `barriers`."""
        found: set[int] = set()
        pending = [blob]
        while pending:
            for reader in self.readers[pending.pop()]:
                fresh = [top for top in self.layers[reader].tops if top not in found and top not in barriers]
                found.update(fresh)
                pending += fresh
        return found

    def schedule(self, known_blobs: Collection[int], wanted_blobs: Iterable[int]) -> tuple[int, ...]:
        """Return the layers that compute the wanted blobs from the known ones, in running order.

        That is the file's order, but for a layer that stands before one that it reads.
        """
        needed: set[int] = set()
        missing: set[int] = set()
        pending = list(wanted_blobs)
        while pending:
            blob = pending.pop()
            producer = self.blobs[blob].producer
            if blob in known_blobs or producer in needed:
                continue
            if producer < 0 or self.layers[producer].type == "Input":
                missing.add(blob)
            else:
                needed.add(producer)
                pending.extend(self.layers[producer].bottoms)
        if missing:
            names = self.spell(sorted(missing))
            raise UsageError(f"no input was given for {names}; call input(name, value) for each before extract()")
        return self.in_running_order(needed)

    def in_running_order(self, layers: Collection[int]) -> tuple[int, ...]:
        """Sort layers so that each follows those that it reads. Raise FormatError if they form a cycle."""
        done: dict[int, None] = {}
        entered: set[int] = set()
        stack = sorted(layers, reverse=True)
        while stack:
            index = stack[-1]
            if index in done:  # several layers waited for it
                stack.pop()
                continue
            producers = (self.blobs[blob].producer for blob in self.layers[index].bottoms)
            waits_for = [producer for producer in producers if producer in layers and producer not in done]
            if not waits_for:
                done[stack.pop()] = None
            elif index in entered:
                raise FormatError(f"the graph has a cycle: {describe(self.layers[index])} depends on its own output")
            else:
                entered.add(index)
                stack.extend(waits_for)
        return tuple(done)

    def infer(self, layer_index: int, specs: Sequence[Spec]) -> list[Spec] | None:
        """Return what a layer makes of these inputs, or None if only running it tells."""
        return checked_infer(self.layers[layer_index], specs)
