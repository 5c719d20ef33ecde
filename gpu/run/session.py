"""The Vulkan back end of a Net. Its methods stand in the order in which a run passes through them."""

import copy
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import Job, Placement, Result, Value
from ...core.errors import UsageError, warn
from ...core.graph import Graph
from ...core.option import Option
from ...core.plans import kinds_of, sizes_of
from ...core.tensor.cache import KVCache
from ...core.tensor.sizes import actual
from ...core.tensor.spec import Array, Spec
from ...core.tensor.trace import Actuals
from ...cpu.runner import NumpyBackend
from ..device import debug_files
from ..device.allocator import VkAllocator, VkStagingAllocator
from ..device.compiler import find_compiler
from ..device.context import Context, Scope
from ..device.device import VulkanDevice, get_gpu_device
from ..device.driver import vk
from ..device.memory import Span
from ..device.pipeline import PipelineCache
from ..device.vkmat import VkImageMat, VkMat
from ..plan.memory_plan import constants_of
from ..plan.target import Plan, Target
from .estimate import device_bytes, plan_stages
from .executable import Executable, Outcome, Resources
from .fallbacks import Fallbacks
from .kv_cache import CachePool, buffer_of
from .layer_state import LayerState, LayerWatcher
from .plan_text import plan_text
from .recovery import RECOVERABLE, Recovery, sessions
from .self_check import SelfCheck
from .stages import Part, Stage, StageCache, StageKey, plan_stage
from .transfers import Arguments
from .tuning import load_tuning
from .warm_up import compiling_ahead
from .weights import WeightStore

MAX_IDLE_BYTES = 512 << 20

_switches_of = attrgetter(*(each.name for each in fields(Option) if each.name.startswith("use_")))
# The options that name a part of a device: its class, and the device's own.
_OWNED_KINDS = {
    "blob_vkallocator": (VkAllocator, "blob_allocator"),
    "workspace_vkallocator": (VkAllocator, "blob_allocator"),
    "kvcache_vkallocator": (VkAllocator, "blob_allocator"),
    "staging_vkallocator": (VkStagingAllocator, "staging_allocator"),
    "pipeline_cache": (PipelineCache, "pipeline_cache"),
}


class Timing(NamedTuple):
    """One stage of a timed run."""

    plan: Plan
    seconds: Array  # the GPU's clock before the first dispatch, and after each


@dataclass
class _Run:
    """A job on its way through the stages."""

    job: Job
    values: dict[int, Value]
    parts: list[Part]  # what is left to do, last first
    layer_state: LayerState
    stages: set[Stage] = field(default_factory=set)  # those that it has used
    placements: dict[int, Placement] = field(default_factory=dict)


def _on_host(value: Value) -> Array:
    return value if isinstance(value, np.ndarray) else value.download()


def _actual_spec(spec: Spec, actuals: Actuals) -> Spec:
    sizes = actual(spec.batched, actuals)
    return Spec(sizes[1:], sizes[0], spec.dtype)


class VulkanBackend:
    """Runs what it can on the device and the rest on numpy.

    Threads take turns to plan, and on the device. One's transfers overlap another's work on the device.
    """

    def __init__(self, graph: Graph, device: VulkanDevice | int | None = None) -> None:
        self.device = device if isinstance(device, VulkanDevice) else get_gpu_device(device)
        find_compiler()
        self.device.context()
        self.graph = graph
        self.variants: Mapping[str, str] = {}  # by problem or by family; they win over the tuned ones
        self.fallbacks = Fallbacks(graph)
        self.self_check = SelfCheck()
        self.stages = StageCache(min(MAX_IDLE_BYTES, self.device.info().memory_bytes // 8))
        self.lock = threading.RLock()  # over the fallbacks, the stages and the weights
        self._layers = LayerWatcher(graph)
        self._tuned = load_tuning(self.device.capabilities)
        self._numpy = NumpyBackend(graph)
        self._weights: WeightStore | None = None
        self._caches = CachePool()
        sessions.add(self)

    def run(self, job: Job) -> Result:
        run = self._start(job)
        try:
            while run.parts:
                self._advance(run)
        finally:
            with self.lock:
                self.stages.trim(run.stages)
        return self._finish(run)

    def _start(self, job: Job) -> _Run:
        vk.check_process()
        known = {blob: VkMat.copy_of(v) if isinstance(v, VkImageMat) else v for blob, v in job.known.items()}
        parts = [Part(job.layers, job.wanted)] if job.layers else []
        return _Run(job, known, parts, self._layers.read(job.layers))

    def _advance(self, run: _Run) -> None:
        """Run one stage on the device, and then the layers that it leaves to numpy."""
        stage, outputs = self._run_on_device(run)
        run.values = outputs | run.values  # a blob that was fed keeps its value
        if stage.on_numpy:
            arrays = {blob: _on_host(run.values[blob]) for blob in stage.numpy_reads}
            run.values |= self._numpy.run(Job(arrays, stage.on_numpy, stage.numpy_gives, run.job.option)).values
        run.placements |= stage.placements
        run.parts[-1:] = stage.rest
        run.values = {blob: run.values[blob] for blob in stage.kept}

    def _run_on_device(self, run: _Run) -> tuple[Stage, dict[int, Value]]:
        """Find the stage, prepare it and replay it, until an attempt stands or recovery gives up."""
        recovery = Recovery(self, run.parts[-1])
        while True:
            try:
                with self.device.context() as context, ExitStack() as first_run:
                    with self.lock:
                        recovery.attempt(None)
                        key, stage, actuals, replaced = self._find_stage(context, run)
                        recovery.attempt(stage)
                        executable = self._prepare(context, run, key, stage, replaced, first_run)
                    outputs, outcome = self._replay(context, run, key, stage, executable, actuals)
            except RECOVERABLE as error:
                recovery.from_error(error)
                continue
            if recovery.accepts(outcome.flags if outcome else None):
                if run.job.timings is not None and outcome:
                    run.job.timings.append(Timing(stage.plan, outcome.seconds))
                return stage, outputs

    def _find_stage(self, context: Context, run: _Run) -> tuple[StageKey, Stage, Actuals, list[Stage]]:
        """Return the next stage with its key and this run's sizes, and, if it is new, the stages that it replaces."""
        job, part = run.job, run.parts[-1]
        specs, repeats, on_device = {}, {}, job.on_device.difference(run.values)
        for blob, value in sorted(run.values.items()):
            if isinstance(value, np.ndarray):
                specs[blob] = Spec.of(value)
                continue
            specs[blob] = value.spec
            if (count := getattr(value, "repeats", 1)) > 1:
                repeats[blob] = count
            if isinstance(value, VkMat) and value.lives_in(context):
                on_device |= {blob}
        key = StageKey(
            inputs=kinds_of(specs),
            part=part,
            on_device=on_device,
            repeats=tuple(repeats.items()),
            switches=_switches_of(job.option),
            layer_state=run.layer_state.key,
            resources=tuple([self._own(job.option, name) for name in _OWNED_KINDS]),
            variants=frozenset(self.variants.items()),
            fallbacks=self.fallbacks.count,
            timed=run.job.timings is not None,
        )
        sizes, replaced = sizes_of(specs), []
        while (found := self.stages.find(key, sizes)) is None:
            target = self._target(job.option)

            def planner(known: Mapping[int, Spec], target: Target = target) -> Stage:
                return plan_stage(self.graph, part, known, target, on_device, repeats)

            planned = self.stages.plan(context, key, specs, planner)
            if self.self_check.allows(planned.plan.plan.multipliers, context, self.device):
                replaced = self.stages.add(key, planned)
        ranged, actuals = found
        run.stages.add(ranged.plan)
        return key, ranged.plan, actuals, replaced

    def _prepare(
        self, context: Context, run: _Run, key: StageKey, stage: Stage, replaced: Sequence[Stage], first_run: ExitStack
    ) -> Executable | None:
        """Give a stage its pipelines, weights and memory, unless it has them. None if it has nothing for the device."""
        program = stage.plan.program
        if stage.executable and stage.executable.context is context:
            return stage.executable
        if not (program.outputs or program.caches):
            return None
        if context.switches.plans:
            debug_files.write("plan", "txt", plan_text(self.graph, stage.plan))
        resources = self._resources(context, run.job.option)
        shaders = dict.fromkeys(dispatch.shader for dispatch in program.dispatches)
        unseen = resources.pipelines.unseen(shaders)
        with Scope(context) as handover:
            try:
                resources.pipelines.get(context, shaders)
                cold = [each for each in program.dispatches if unseen and each.shader in unseen]
                first_run.enter_context(compiling_ahead(self.device, cold))
                # The weights stay on the device, while the memory of the replaced stages makes room.
                if replaced:
                    resources.weights.acquire(handover, constants_of(program), resources.staging)
            finally:
                for old in replaced:
                    old.close()
            stage.executable = Executable(context, program, resources, key.on_device, key.timed)
        return stage.executable

    def _replay(
        self, context: Context, run: _Run, key: StageKey, stage: Stage, executable: Executable | None, actuals: Actuals
    ) -> tuple[dict[int, Value], Outcome | None]:
        if executable is None:
            return {}, None
        program, specs = stage.plan.program, stage.plan.specs
        inputs: dict[int, Array | Span] = {}
        for blob in program.inputs:
            value = run.values[blob]
            inputs[blob] = value.span if blob in key.on_device and isinstance(value, VkMat) else _on_host(value)
        allocator = self._own(run.job.option, "blob_vkallocator")
        mats = {
            blob: VkMat.allocate(context, _actual_spec(specs[blob], actuals), allocator)
            for blob in key.on_device.intersection(program.outputs)
        }
        targets = {blob: mat.span for blob, mat in mats.items()}
        caches = self._extend_caches(context, run, stage.plan, actuals) if program.caches else {}
        lent = tuple([buffer_of(cache).span for cache in caches.values()])
        outcome = executable.run(Arguments(inputs, targets, actuals, run.layer_state.uniforms, lent))
        outputs: dict[int, Value] = {**caches, **mats}
        for blob, array in outcome.outputs.items():
            if array.dtype != specs[blob].dtype:
                with np.errstate(invalid="ignore"):
                    array = array.astype(specs[blob].dtype)
            outputs[blob] = array
        return outputs, outcome

    def _extend_caches(self, context: Context, run: _Run, plan: Plan, actuals: Actuals) -> dict[int, KVCache]:
        """Return the KV caches that a run of the plan completes, by their blobs."""
        option, caches = run.job.option, plan.program.caches
        requests = [
            (run.values[each.past], _actual_spec(plan.specs[each.present], actuals), each.layout) for each in caches
        ]
        allocator = self._own(option, "kvcache_vkallocator" if option.kvcache_vkallocator else "blob_vkallocator")
        extended = self._caches.extended(context, allocator, requests, option.kvcache_max_seqlen_hint)
        return {each.present: cache for each, cache in zip(caches, extended, strict=True)}

    def _finish(self, run: _Run) -> Result:
        values = {blob: run.values[blob] for blob in run.job.wanted}
        for blob in run.job.on_device:
            if not isinstance(values[blob], VkMat):
                values[blob] = VkMat.upload(_on_host(values[blob]), self._own(run.job.option, "blob_vkallocator"))
        # A filter may turn warnings into exceptions, so they wait until the work is done.
        for waiting in (self.self_check.warnings, self.fallbacks.warnings):
            while waiting:
                warning = waiting.pop(0)
                warn(str(warning), type(warning))
        return Result(values, run.placements)

    # What the phases share

    def _target(self, option: Option) -> Target:
        fallbacks = self.fallbacks
        # A variant that is forced on a family also wins over the tuned ones of that family's problems.
        tuned = {key: value for key, value in self._tuned.items() if key.partition(" ")[0] not in self.variants}
        option = copy.copy(option)
        option.use_vulkan_compute = True
        variants = {**tuned, **self.variants, **fallbacks.variants}
        return Target(
            self.device.capabilities,
            option,
            fallbacks.fp32_layers,
            fallbacks.portable_layers,
            fallbacks.numpy_layers,
            variants,
            self.self_check.turned_off,
        )

    def _resources(self, context: Context, option: Option) -> Resources:
        if self._weights is None or self._weights.context is not context:
            self._weights = WeightStore(context, self.device.weight_allocator)
        blobs = self._own(option, "workspace_vkallocator" if option.workspace_vkallocator else "blob_vkallocator")
        staging, pipelines = self._own(option, "staging_vkallocator"), self._own(option, "pipeline_cache")
        return Resources(blobs, staging, self._weights, pipelines)

    def _own(self, option: Option, name: str) -> Any:
        """Return the allocator or the cache that an option names, or else the device's."""
        chosen, (kind, default) = getattr(option, name), _OWNED_KINDS[name]
        if chosen is None:
            return getattr(self.device, default)
        if not isinstance(chosen, kind):
            raise UsageError(f"opt.{name} must be a {kind.__name__}, not a {type(chosen).__name__}")
        if getattr(chosen, "vkdev", None) is not self.device:
            raise UsageError(f"opt.{name} belongs to another VulkanDevice than the Net's")
        return chosen

    # Questions about a job that is not run

    def plan_stages(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> list[Stage]:
        return plan_stages(self.graph, Part(layers, wanted), known, self._target(option))

    def plans(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> list[Plan]:
        return [stage.plan for stage in self.plan_stages(known, layers, wanted, option)]

    def placements(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> dict[int, Placement]:
        stages = self.plan_stages(known, layers, wanted, option)
        return {index: placement for stage in stages for index, placement in stage.placements.items()}

    def estimate_memory(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> int:
        """Return the bytes of Vulkan memory that such a job holds, weights included."""
        return device_bytes(self.plan_stages(known, layers, wanted, option), self.device)

    def close(self) -> None:
        """Free the plans and the weights. A later run makes them again."""
        if not vk.forked:
            with self.lock:
                self.stages.discard(lambda key: True)
                self._weights = None
                self._caches.clear()
