"""Before a device first uses a multiplier, a small product on it is compared with numpy's.

Drivers offer matrix units and packed arithmetic that they get wrong, and say nothing. A verdict is kept on disk for
one device, driver, compiler and kernel text.
"""

from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...core.backend import Job
from ...core.builder import build_graph, load_blocks
from ...core.errors import DriverWarning
from ...core.formats.paramfile import parse
from ...core.formats.random_weights import RandomModelBin
from ...core.graph import Graph
from ...core.option import Option
from ...core.tensor.spec import Array, Spec
from ...cpu.runner import NumpyBackend
from ..device import disk_cache
from ..device.compiler import find_compiler
from ..device.context import Context
from ..device.device import VulkanDevice
from ..device.driver import DeviceLostError
from ..device.pipeline import PipelineError
from ..kernels.gemm_multipliers import DOT, INT8_MATRIX, MATRIX, PACKED, SCALAR
from ..plan.planner import plan
from ..plan.precision import UNIFORM
from ..plan.target import Plan, Target
from .executable import Executable, Resources
from .transfers import Arguments
from .weights import WeightStore

# Several steps along k, of which the last is short, and a result that ends inside a tile both ways.
INPUT_SHAPE = (1, 24, 12, 13)
PARAM = """7767517
3 3
Input in 0 1 in
DeepCopy copy 1 1 in stored
Convolution product 1 1 stored out 0=42 1=3 4=1 5=1 6=9072 8={int8_scale_term}
"""
IN, OUT = 0, 2
PRODUCT = 2  # the layer
PASSED = b"passed"


class Setting(NamedTuple):
    """What makes the planner use a multiplier, and the error that it may have, as a share of the largest result."""

    fp16: bool
    int8: bool
    tolerance: float


SETTINGS = {
    SCALAR.name: Setting(fp16=False, int8=False, tolerance=1e-4),
    PACKED.name: Setting(fp16=True, int8=False, tolerance=1e-2),
    MATRIX.name: Setting(fp16=True, int8=False, tolerance=2e-3),
    DOT.name: Setting(fp16=False, int8=True, tolerance=1e-4),
    INT8_MATRIX.name: Setting(fp16=False, int8=True, tolerance=1e-4),
}


class Verdict(NamedTuple):
    usable: bool
    fault: str = ""  # completes "the multiplier"; a usable one has a fault if the portable kernel shares it


class SelfCheck:
    """What one Net knows of its device's multipliers."""

    def __init__(self) -> None:
        self.verdicts: dict[str, Verdict] = {}
        self.warnings: list[Warning] = []

    @property
    def turned_off(self) -> frozenset[str]:
        return frozenset(name for name, verdict in self.verdicts.items() if not verdict.usable)

    def allows(self, multipliers: Collection[str], context: Context, device: VulkanDevice) -> bool:
        """Check those of the multipliers that are new, and tell whether all may be used."""
        for name in sorted(set(multipliers).difference(self.verdicts)):
            try:
                self._note(name, _verdict(name, context, device), context)
            except DeviceLostError:
                self._note(name, Verdict(False, "made the driver reset the device"), context)
                raise
        return self.turned_off.isdisjoint(multipliers)

    def _note(self, name: str, verdict: Verdict, context: Context) -> None:
        self.verdicts[name] = verdict
        if verdict.fault:
            outcome = "Do not trust this device's results" if verdict.usable else "It is off, which costs some speed"
            report = "Please report this with the output of `vkncnn probe --conformance`."
            device = f"{context.info.device_name()} ({context.info.driver_name or 'unnamed driver'})"
            self.warnings.append(
                DriverWarning(f"on {device}, the {name} multiplier {verdict.fault}. {outcome}. {report}")
            )


def _verdict(name: str, context: Context, device: VulkanDevice) -> Verdict:
    kernel = find_compiler().fingerprint('\n#include "gemm_staged.comp"')
    cache_name = f"multipliers/{context.info.capabilities.identity}-{kernel}-{name}"
    if (stored := disk_cache.load(cache_name)) is not None:
        return Verdict(True) if stored == PASSED else Verdict(False, stored.decode())

    trial = _Trial(name, context, device)
    try:
        error = trial.error_of_multiplier()
    except PipelineError as refusal:  # not stored: the user may install a newer compiler, or free some memory
        return Verdict(False, f"does not compile: {str(refusal).splitlines()[0]}")
    if error <= trial.setting.tolerance:
        disk_cache.store(cache_name, PASSED)
        return Verdict(True)
    fault = f"got a small product wrong, by {error:.1e} of its largest value"
    if not trial.error_of_portable_kernel() <= trial.setting.tolerance:
        return Verdict(True, f"{fault}, and so did the portable kernel")
    disk_cache.store(cache_name, fault.encode())
    return Verdict(False, fault)


class _Trial:
    def __init__(self, name: str, context: Context, device: VulkanDevice) -> None:
        self.name, self.context = name, context
        weights = WeightStore(context, device.blob_allocator)
        self.resources = Resources(device.blob_allocator, device.staging_allocator, weights, device.pipeline_cache)
        self.setting = setting = SETTINGS[name]
        self.graph, self.given, self.expected = _problem(setting.int8)
        option = Option(use_vulkan_compute=True, use_fp16_packed=setting.fp16, use_fp16_storage=setting.fp16)
        option.use_fp16_arithmetic, option.use_winograd_convolution = name == PACKED.name, False
        self.target = Target(context.capabilities, option, variants={**UNIFORM, "gemm": name})

    def error_of_multiplier(self) -> float:
        """A driver may refuse one tile and take the next."""
        *others, last = next(each.candidates for each in self._plan(self.target).choices if each.family == "tile")
        for tile in others:
            try:
                return self._error_with_tile(tile)
            except PipelineError:
                continue
        return self._error_with_tile(last)

    def error_of_portable_kernel(self) -> float:
        try:
            return self._error(self._plan(replace(self.target, portable=frozenset([PRODUCT]))))
        except PipelineError:
            return 0.0  # which leaves the blame with the multiplier

    def _error_with_tile(self, tile: str) -> float:
        planned = self._plan(replace(self.target, variants={**self.target.variants, "tile": tile}))
        assert planned.multipliers == {self.name}
        return self._error(planned)

    def _plan(self, target: Target) -> Plan:
        known: Mapping[int, Spec] = {IN: Spec.of(self.given)}
        wanted = frozenset([OUT])
        return plan(self.graph, self.graph.schedule(known, wanted), known, wanted, target)

    def _error(self, planned: Plan) -> float:
        with closing(Executable(self.context, planned.program, self.resources)) as executable:
            got = executable.run(Arguments({IN: self.given})).outputs[OUT]
        with np.errstate(all="ignore"):
            return float(np.abs(got - self.expected).max() / np.abs(self.expected).max())


@cache
def _problem(int8: bool) -> tuple[Graph, Array, Array]:
    """Return the graph, its input and numpy's result."""
    graph = build_graph(parse(PARAM.format(int8_scale_term=int(int8)), "the self-check"), {}, [])
    load_blocks(graph, RandomModelBin(), "the self-check")
    given = np.random.default_rng(0).uniform(-1, 1, INPUT_SHAPE).astype(np.float16).astype(np.float32)
    wanted = frozenset([OUT])
    expected = NumpyBackend(graph).run(Job({IN: given}, graph.schedule([IN], wanted), wanted, Option())).values[OUT]
    return graph, given, np.array(expected)
