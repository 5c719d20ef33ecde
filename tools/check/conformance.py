"""Check a Vulkan device against numpy, with NaN in new memory, guard bytes, and validation if it is installed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

from ...core.errors import DriverWarning, Error, FallbackWarning, PrecisionWarning
from ...gpu.device.device import VulkanDevice, get_gpu_info
from ...gpu.device.instance import has_validation_layer, validation_messages
from ...gpu.device.switches import Switches
from ...gpu.plan.precision import UNIFORM
from ...gpu.plan.traits import MAX_LOOPS, traits_of
from ...gpu.run.guard import OVERFLOWS
from ...gpu.run.session import VulkanBackend
from .cases import all_cases
from .cases.model import Model, Run, difference
from .trials import MODES, Coverage, Mode, Trial, Variant, build, schedule

# In a discontinuous layer, so many of the values may fall on the other side of a step.
FORGIVEN = 0.03
# A run that recovers on numpy, in fp32 or with another multiplier would hide the fault.
RECOVERIES = (FallbackWarning, PrecisionWarning, DriverWarning)


class Outcome(NamedTuple):
    case: str
    mode: str  # with the forced kernel variant, if there is one
    error: float  # as a share of the largest expected value
    problem: str  # empty for a pass


@dataclass
class Report:
    validated: bool  # whether the validation layer watched
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.problem]

    @property
    def passed(self) -> bool:
        return bool(self.outcomes) and not self.failures


class Examiner:
    """Runs models on one physical device, which it opens once for each device that the modes pretend it is."""

    def __init__(self, index: int | None = None) -> None:
        self.index = index
        self.capabilities = Switches.from_environment().capabilities_of(get_gpu_info(index))
        self.validated = has_validation_layer()
        self._devices: dict[Switches, VulkanDevice] = {}

    def run(self, trial: Trial) -> Outcome:
        case, mode = all_cases()[trial.case], MODES[trial.mode]
        forgiven = FORGIVEN if case.discontinuous else 0
        error, problem = self.compare(build(case, mode), mode, trial.variant, forgiven, bool(case.host_only))
        return Outcome(trial.case, f"{trial.mode} {'='.join(trial.variant or ())}".strip(), error, problem)

    def compare(
        self, model: Model, mode: Mode, variant: Variant | None = None, forgiven: float = 0, host_only: bool = False
    ) -> tuple[float, str]:
        """Return how far the device is from numpy, and what is wrong, if anything."""
        expected = model.run().outputs
        validation_messages.clear()
        try:
            (got, placements), chosen = self._on_device(model, mode, variant)
        except (Error, *RECOVERIES) as failure:
            if isinstance(failure, PrecisionWarning) and OVERFLOWS not in str(failure):
                # The guard objects to the case's data, such as a large offset. The fp16 kernels must still be right.
                unguarded = replace(mode, changes={**mode.changes, "use_fp16_overflow_guard": False})
                return self.compare(model, unguarded, variant, forgiven, host_only)
            return float("inf"), f"{type(failure).__name__}: {failure}"
        pairs = list(zip(got, expected, strict=True))
        error = max(difference(ours, theirs, forgiven) for ours, theirs in pairs)
        fallbacks = [step for step in placements if step.device != "vulkan" and step.type != "Input"]
        if validation_messages:
            return error, f"validation: {validation_messages[0]}"
        if variant and variant not in chosen:
            return error, "another variant ran in its place"
        if fallbacks and not host_only:
            return error, f"{fallbacks[0].type} ran on numpy: {fallbacks[0].reason}"
        if host_only and not fallbacks and traits_of(self.capabilities).max_loops == MAX_LOOPS:  # others can do more
            return error, "the case is marked host_only, but ran on Vulkan"
        if any(ours.dtype != theirs.dtype for ours, theirs in pairs):
            return error, "the result has another type than numpy's"
        return error, "" if error <= mode.tolerance else f"differs from numpy by more than {mode.tolerance:g}"

    def close(self) -> None:
        while self._devices:
            self._devices.popitem()[1].close()

    def _on_device(self, model: Model, mode: Mode, variant: Variant | None) -> tuple[Run, set[Variant]]:
        """Return the run, and the variants of the plans that made it."""
        capabilities = mode.capabilities(self.capabilities)
        switches = Switches(self.validated, poison=True, guards=True, staging=mode.minimal, capabilities=capabilities)
        if switches not in self._devices:
            self._devices[switches] = VulkanDevice(self.index, switches)
        with warnings.catch_warnings():
            for category in RECOVERIES:
                warnings.simplefilter("error", category)
            net = model.load(self._devices[switches], **mode.options)
            try:
                backend = cast(VulkanBackend, net.backend())
                backend.variants = UNIFORM | dict([variant] if variant else [])
                run = model.run_on(net)
                return run, {(each.family, each.chosen) for stage in backend.stages for each in stage.plan.choices}
            finally:
                net.clear()


def run_conformance(
    device: int | None = None, progress: Callable[[Outcome], None] | None = None, coverage: Coverage = Coverage.SHORT
) -> Report:
    """Run the suite on a device, by default the best one. `progress` is told of each outcome."""
    examiner = Examiner(device)
    report = Report(examiner.validated)
    try:
        for trial in schedule(examiner.capabilities, coverage):
            report.outcomes.append(examiner.run(trial))
            if progress:
                progress(report.outcomes[-1])
    finally:
        examiner.close()
    return report
