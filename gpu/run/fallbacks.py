"""What a Net falls back to after a driver refused a pipeline, or fp16 lost something."""

import logging
from collections import defaultdict
from collections.abc import Mapping

from ...core.errors import FallbackWarning, PrecisionWarning
from ...core.graph import Graph
from ...core.inference import describe
from ..plan.program import Dispatch, Format, Program, Shader
from ..plan.target import Choice, Plan
from .guard import OVERFLOWS, Loss

# Each try costs a plan and a compilation, and a problem can have dozens of variants that differ only in their tile.
MOST_VARIANTS_TRIED = 3
NARROW_FORMATS = (Format.FP16, Format.FP16_PACKED, Format.BF16)

logger = logging.getLogger(__name__)


class Fallbacks:
    """Each step is for good and there are only so many, so a loop that falls back and plans again comes to an end."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.variants: Mapping[str, str] = {}  # by problem, in place of those that the driver refused
        self.fp32_layers: frozenset[int] = frozenset()
        self.portable_layers: frozenset[int] = frozenset()
        self.numpy_layers: Mapping[int, str] = {}  # with the reason
        self.refusals = 0  # how often the driver has refused pipelines
        self.count = 0  # plans that were made at a lower count are out of date
        self._refused_variants: defaultdict[str, set[str]] = defaultdict(set)
        self._losses: set[str] = set()
        self.warnings: list[Warning] = []

    def learn_from_failures(self, plan: Plan, failures: Mapping[Shader, str]) -> None:
        """Take the layers of refused shaders one step down: the next variant, fp32, the portable kernels, numpy."""
        variants, fp32, portable = dict(self.variants), set(self.fp32_layers), set(self.portable_layers)
        on_numpy: dict[int, str] = {}
        for dispatch in plan.program.dispatches:
            if (message := failures.get(dispatch.shader)) is None:
                continue
            if variant := self._next_variant(plan, dispatch):
                variants.update([variant])
                step = f"the variant {variant[1]}"
            elif not self.fp32_layers.issuperset(layers := _narrow_layers(plan.program, dispatch)):
                fp32.update(layers)
                step = "fp32 storage"
            elif not self.portable_layers.issuperset(dispatch.layers):
                portable.update(dispatch.layers)
                step = "its portable kernel"
            else:
                on_numpy.update(dict.fromkeys(dispatch.layers, f"its kernel did not compile: {message}"))
                continue
            logger.warning("%s tries %s: %s", self._name(dispatch.layers[0]), step, message)
        if newly := sorted(on_numpy):
            self.warnings.append(FallbackWarning(f"{self._names(newly)} on numpy, because {on_numpy[newly[0]]}"))
        self.variants, self.fp32_layers, self.portable_layers = variants, frozenset(fp32), frozenset(portable)
        self.numpy_layers = {**self.numpy_layers, **on_numpy}
        self.refusals += 1
        self.count += 1

    def learn_from_loss(self, loss: Loss | None) -> bool:
        """Keep the layers of a loss in fp32. Return whether that changes anything, so that the run must be repeated."""
        if loss is None:
            return False
        if not self.fp32_layers.issuperset(loss.layers):
            self.fp32_layers |= loss.layers
        elif loss.what == OVERFLOWS:
            self.numpy_layers = {**self.numpy_layers, loss.layer: "it overflows fp16"}
        else:
            return False
        if loss.what not in self._losses:
            self._losses.add(loss.what)
            outcome = "The run was repeated with the blobs concerned in fp32, and this Net keeps them so."
            self.warnings.append(PrecisionWarning(f"{self._name(loss.layer)} {loss.what}. {outcome}"))
        self.count += 1
        return True

    def _next_variant(self, plan: Plan, dispatch: Dispatch) -> tuple[str, str] | None:
        """Return a problem that led to the dispatch and a variant that is left for it, if there is one."""
        if self.portable_layers.issuperset(dispatch.layers):
            return None
        # The latest choice is the narrowest: another tile keeps the multiplier.
        choices = [choice for choice in reversed(plan.choices) if choice.layer in dispatch.layers]
        for choice in sorted(choices, key=lambda choice: not _names_it(choice, dispatch)):
            refused = self._refused_variants[choice.problem]
            left = [name for name in choice.candidates if name not in refused and name != choice.chosen]
            if left and len(refused | {choice.chosen}) < MOST_VARIANTS_TRIED:
                refused.add(choice.chosen)
                return choice.problem, left[0]
        return None

    def _name(self, layer: int) -> str:
        return describe(self._graph.layers[layer])

    def _names(self, layers: list[int]) -> str:
        return self._name(layers[0]) + (f" and {len(layers) - 1} more run" if len(layers) > 1 else " runs")


def _names_it(choice: Choice, dispatch: Dispatch) -> bool:
    return choice.family in dispatch.variant or choice.chosen in dispatch.variant


def _narrow_layers(program: Program, dispatch: Dispatch) -> set[int]:
    """Return the layers that decide on the 16-bit operands of a dispatch: its own, and those that write them."""
    narrow = {binding.storage for binding in dispatch.bindings if binding.storage.format in NARROW_FORMATS}
    writers = (
        each for each in program.dispatches if any(bound.writes and bound.storage in narrow for bound in each.bindings)
    )
    return {layer for each in (dispatch, *writers) for layer in each.layers} if narrow else set()
