"""What a Net learns from failed compilations and from fp16 overflows."""

import logging
from collections.abc import Mapping

import numpy as np

from ...core.errors import FallbackWarning, PrecisionWarning, warn
from ...core.graph import Graph
from ...core.inference import describe
from ...core.tensor.spec import Array
from ..plan.program import FLAG_INFINITE, FLAG_OVERFLOW, Program, Shader

logger = logging.getLogger(__name__)


class Lessons:
    """Each set only grows, so a loop that learns and plans again comes to an end."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.widened: frozenset[int] = frozenset()
        self.portable: frozenset[int] = frozenset()
        self.refused: Mapping[int, str] = {}
        self.count = 0  # plans that were made at a lower count are out of date
        self._warnings: list[Warning] = []

    def learn_from_failures(self, program: Program, failures: Mapping[Shader, str]) -> None:
        """Move the layers of failed shaders to their portable kernels, or from those to numpy."""
        portable, refused = set(self.portable), dict(self.refused)
        for dispatch in program.dispatches:
            if (message := failures.get(dispatch.shader)) is None:
                continue
            if self.portable.issuperset(dispatch.layers):
                refused.update(dict.fromkeys(dispatch.layers, f"its kernel did not compile: {message}"))
            else:
                logger.warning("%s tries its portable kernel: %s", self._name(dispatch.layers[0]), message)
                portable.update(dispatch.layers)
        if newly := sorted(refused.keys() - self.refused.keys()):
            self._warnings.append(FallbackWarning(f"{self._names(newly)} on numpy, because {refused[newly[0]]}"))
        self.portable, self.refused = frozenset(portable), refused
        self.count += 1

    def learn_from_flags(self, program: Program, flags: Array) -> bool:
        """Widen the layers that overflowed fp16. Return whether there were any, so that the run must be repeated."""
        if not flags[FLAG_OVERFLOW::2].any():
            return False
        # An overflow turns what follows into infinities, which hide further overflows. So those layers widen too.
        overflowed = set(np.flatnonzero(flags[FLAG_OVERFLOW::2]).tolist())
        flagged = overflowed.union(np.flatnonzero(flags[FLAG_INFINITE::2]).tolist())
        layers = {layer for each in program.dispatches if each.layers[-1] in flagged for layer in each.layers}
        if not self.widened:
            first = next(each.layers[-1] for each in program.dispatches if each.layers[-1] in overflowed)
            self._warnings.append(
                PrecisionWarning(
                    f"{self._name(first)} made values beyond the range of fp16. The run was repeated with the blobs "
                    "concerned in fp32, and this Net keeps them so."
                )
            )
        if self.widened.issuperset(layers):
            self.refused = {**self.refused, **dict.fromkeys(overflowed, "it overflows fp16")}
        self.widened |= layers
        self.count += 1
        return True

    def warn(self) -> None:
        """Issue the warnings. A filter may turn them into exceptions, so this waits until the work is done."""
        while self._warnings:
            warning = self._warnings.pop(0)
            warn(str(warning), type(warning))

    def _name(self, layer: int) -> str:
        return describe(self._graph.layers[layer])

    def _names(self, layers: list[int]) -> str:
        return self._name(layers[0]) + (f" and {len(layers) - 1} more run" if len(layers) > 1 else " runs")
