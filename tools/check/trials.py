"""Which case runs in which mode with which kernel variant: the schedule of the conformance suite."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...core.option import Option
from ...core.tensor.spec import Array, Spec
from ...gpu.plan.capabilities import Capabilities, DeviceClass
from ...gpu.plan.planner import plan
from ...gpu.plan.precision import UNIFORM
from ...gpu.plan.target import Plan, Target
from ..shared.recipe import FP32
from .cases import Case, all_cases
from .cases.model import Model
from .coverage import runs_on_vulkan

# The significant bits of fp16 and bf16.
HALF_BITS, BFLOAT_BITS = 11, 8


@dataclass(frozen=True)
class Mode:
    """Options, and the device that they are planned for."""

    changes: Mapping[str, bool] = field(default_factory=dict)  # to the options of fp32
    tolerance: float = 1e-3  # as a share of the largest expected value
    bits: int = 0  # not 0: inputs are rounded to so many bits, so that storing them changes nothing
    # A graph's inputs and outputs are dense fp32 buffers in any mode. A DeepCopy on each side of the layer
    # makes it read and write blobs as it would deep inside a network.
    inner: bool = True
    device_class: DeviceClass | None = None
    minimal: bool = False  # only the limits and features that Vulkan guarantees, with staging and flushes

    @property
    def options(self) -> dict[str, bool]:
        return {**FP32, "use_vulkan_compute": True, **self.changes}

    def capabilities(self, real: Capabilities) -> Capabilities:
        if self.minimal:  # the driver's quirks still bind
            return Capabilities(driver_id=real.driver_id)
        return replace(real, device_class=self.device_class or real.device_class)


FP16 = {"use_fp16_packed": True, "use_fp16_storage": True}
MODES = {
    "fp32-edge": Mode(inner=False),
    "fp32": Mode(),
    "no-subgroups": Mode({"use_subgroup_ops": False, "use_int8_storage": False, "use_int8_packed": False}),
    "images": Mode({"use_image_storage": True}),
    "fp16-packed": Mode({"use_fp16_packed": True, "use_int8_storage": False}, 1e-2, HALF_BITS),
    "fp16-storage": Mode(FP16, 1e-2, HALF_BITS),
    "fp16-images": Mode({**FP16, "use_image_storage": True}, 1e-2, HALF_BITS),
    "fp16-arithmetic": Mode({**FP16, "use_fp16_arithmetic": True, "use_int8_arithmetic": True}, 2e-2, HALF_BITS),
    "bf16": Mode({"use_bf16_storage": True}, 5e-2, BFLOAT_BITS),
    "discrete": Mode(device_class="discrete"),
    "discrete-fp16": Mode(FP16, 1e-2, HALF_BITS, device_class="discrete"),
    "integrated-fp16-arithmetic": Mode(
        {**FP16, "use_fp16_arithmetic": True}, 2e-2, HALF_BITS, device_class="integrated"
    ),
    "minimal": Mode(minimal=True),
}
# Short of the full suite, these are the modes that run every case.
THOROUGH_MODES = ("fp32-edge", "fp32")


class Coverage(Enum):
    SHORT = "short"  # every layer type, every mode and every variant, each at least once
    PAIRWISE = "pairwise"  # every pair of these, and every case in fp32
    FULL = "full"  # every case in every mode with every variant


Variant = tuple[str, str]  # a family of kernels, and the one to force


class Trial(NamedTuple):
    case: str
    mode: str
    variant: Variant | None = None


def groups() -> dict[str, list[str]]:
    """Return the names of the cases of each layer type that runs on Vulkan, under names such as `padding-Padding`."""
    names = defaultdict(list)
    for name, case in all_cases().items():
        if runs_on_vulkan(case.type):
            names[name.rpartition("-")[0]].append(name)
    return dict(names)


def build(case: Case, mode: Mode) -> Model:
    """Return the model that tries a case in a mode."""
    model = Model.of(case, through="DeepCopy" if mode.inner else "")
    if mode.bits:
        model.inputs = {name: _rounded(x, mode.bits) for name, x in model.inputs.items()}
    return model


def _rounded(x: Array, bits: int) -> Array:
    if x.dtype != np.float32:
        return x
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.rint(fraction * 2**bits), exponent - bits)


def planned(model: Model, mode: Mode, real: Capabilities, variants: Mapping[str, str] | None = None) -> Plan:
    """Return what a device of these capabilities would run. It needs no device."""
    graph = model.load().graph
    known = {graph.find_blob(name): Spec.of(x) for name, x in model.inputs.items()}
    wanted = frozenset(map(graph.find_blob, model.outputs))
    option = Option()
    for name, value in mode.options.items():
        setattr(option, name, value)
    target = Target(mode.capabilities(real), option, variants={**UNIFORM, **(variants or {})})
    return plan(graph, graph.schedule(known, wanted), known, wanted, target)


def schedule(real: Capabilities, coverage: Coverage) -> Iterator[Trial]:
    """Yield the trials for a device. The same device always gets the same ones."""
    covered: set[tuple[Variant, str]] = set()
    for number, (group, names) in enumerate(groups().items()):
        for name, mode in _pairs(number, names, coverage):
            yield Trial(name, mode)
            choices = planned(build(all_cases()[name], MODES[mode]), MODES[mode], real).choices
            # There are hundreds of tiles, which differ only in their defines.
            choices = [choice for choice in choices if choice.family != "tile" or coverage is Coverage.FULL]
            partners = {Coverage.SHORT: [""], Coverage.PAIRWISE: [group, mode], Coverage.FULL: [f"{name} {mode}"]}
            defaults = {(choice.family, choice.chosen) for choice in choices}
            others = {
                (choice.family, other) for choice in choices for other in choice.candidates if other != choice.chosen
            }
            covered.update((variant, partner) for variant in defaults - others for partner in partners[coverage])
            for variant in sorted(others):
                if pairs := {(variant, partner) for partner in partners[coverage]} - covered:
                    covered |= pairs
                    yield Trial(name, mode, variant)


def _pairs(number: int, names: list[str], coverage: Coverage) -> Iterator[tuple[str, str]]:
    """Yield the cases and modes for one layer type. The modes that take one case each take different ones."""
    on_device = [name for name in names if not all_cases()[name].host_only]
    for turn, mode in enumerate(MODES):
        if coverage is Coverage.SHORT and turn != number % len(MODES):
            continue
        if coverage is Coverage.FULL or (coverage is Coverage.PAIRWISE and mode in THOROUGH_MODES):
            yield from ((name, mode) for name in names)
        elif on_device:
            yield on_device[turn * len(on_device) // len(MODES)], mode
