"""The Vulkan back end of a Net."""

import copy
import threading
import weakref
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import Job, Placement, Result, Value
from ...core.errors import DeviceError, OutOfMemoryError, UsageError
from ...core.graph import Graph
from ...core.inference import describe
from ...core.option import Option
from ...core.tensor.spec import Array, Spec
from ...cpu.runner import NumpyBackend
from ..device.allocator import VkAllocator, VkStagingAllocator
from ..device.compiler import find_compiler
from ..device.context import ClosedError, Context
from ..device.device import VulkanDevice, get_gpu_device
from ..device.driver import DeviceLostError, vk
from ..device.memory import Span, megabytes
from ..device.pipeline import PipelineCache, PipelineError
from ..device.vkmat import VkImageMat, VkMat
from ..plan.memory_plan import plan_memory
from ..plan.target import Plan, Target
from .executable import Executable, Outcome, Resources, staging_bytes
from .fallbacks import Lessons
from .stages import Part, Stage, StageCache, plan_stage
from .tuning import load_tuning
from .warm_up import compiling_ahead
from .weights import WeightStore, identity

MAX_IDLE_BYTES = 512 << 20
LAYERS_NAMED = 8

_switches_of = attrgetter(*(each.name for each in fields(Option) if each.name.startswith("use_")))
_layer_switches_of = attrgetter("featmask", "support_vulkan")
# The options that name a part of a device: its class, and the device's own.
_OWNED_KINDS = {
    "blob_vkallocator": (VkAllocator, "blob_allocator"),
    "workspace_vkallocator": (VkAllocator, "blob_allocator"),
    "staging_vkallocator": (VkStagingAllocator, "staging_allocator"),
    "pipeline_cache": (PipelineCache, "pipeline_cache"),
}
_backends: "weakref.WeakSet[VulkanBackend]" = weakref.WeakSet()


class Timing(NamedTuple):
    """One stage of a timed run."""

    plan: Plan
    seconds: Array  # the GPU's clock before the first dispatch, and after each


@dataclass
class _Run:
    """A job on its way through the stages."""

    job: Job
    values: dict[int, Value]
    parts: list[Part]  # last first
    timings: list[Timing] | None
    layer_switches: int  # a hash of what a user may change on the layers between runs
    keys: set[Hashable] = field(default_factory=set)
    stage: Stage | None = None  # the one at work


def _spec(value: Value) -> Spec:
    return Spec.of(value) if isinstance(value, np.ndarray) else value.spec


def _on_host(value: Value) -> Array:
    return value if isinstance(value, np.ndarray) else value.download()


class VulkanBackend:
    """Runs what it can on the device and the rest on numpy. Threads take turns on the device."""

    def __init__(self, graph: Graph, device: VulkanDevice | int | None = None) -> None:
        self.device = device if isinstance(device, VulkanDevice) else get_gpu_device(device)
        find_compiler()
        self.device.context()
        self.graph = graph
        self.variants: Mapping[str, str] = {}  # by problem or by family; they win over the tuned ones
        self.lessons = Lessons(graph)
        self.stages = StageCache(min(MAX_IDLE_BYTES, self.device.info().memory_bytes // 8))
        self._tuned = load_tuning(self.device.capabilities)
        self._numpy = NumpyBackend(graph)
        self._weights: WeightStore | None = None
        self._lock = threading.RLock()
        _backends.add(self)

    def run(self, job: Job, timings: list[Timing] | None = None) -> Result:
        """With `timings`, the dispatches run one at a time, and each stage adds its times to the list."""
        vk.check_process()
        known = {blob: VkMat.copy_of(v) if isinstance(v, VkImageMat) else v for blob, v in job.known.items()}
        parts = [Part(job.layers, job.wanted)] if job.layers else []
        run = _Run(job, known, parts, timings, hash(tuple(map(_layer_switches_of, self.graph.layers))))
        result = Result()
        try:
            while run.parts:
                stage, outputs = self._run_with_recovery(run)
                run.values = outputs | run.values  # a blob that was fed keeps its value
                if stage.on_numpy:
                    arrays = {blob: _on_host(run.values[blob]) for blob in stage.numpy_reads}
                    run.values |= self._numpy.run(Job(arrays, stage.on_numpy, stage.numpy_gives, job.option)).values
                result.placements |= stage.placements
                run.parts[-1:] = stage.rest
                run.values = {blob: run.values[blob] for blob in stage.kept}
        finally:
            with self._lock:
                self.stages.trim(run.keys)
        for blob in job.wanted:
            value = run.values[blob]
            if blob in job.on_device and not isinstance(value, VkMat):
                value = VkMat.upload(_on_host(value), self._own(job.option, "blob_vkallocator"))
            result.values[blob] = value
        self.lessons.warn()
        return result

    def _run_with_recovery(self, run: _Run) -> tuple[Stage, dict[int, Value]]:
        """Run the next stage. After a lost device, or a lack of memory, there is one more try."""
        lost = starved = False
        with self._lock:
            while True:
                try:
                    with self.device.context() as context:
                        return self._run_until_clean(context, run)
                except ClosedError:
                    continue  # by destroy_gpu_instance() in another thread
                except DeviceLostError as error:
                    in_flight = self._name_layers(run)
                    self.close()
                    if lost:
                        raise DeviceError(f"the Vulkan device failed twice, {in_flight}: {error}") from error
                    lost = True
                except MemoryError as error:
                    _free_cached_plans(self)
                    if starved:
                        raise self._out_of_memory(run, error) from error
                    starved = True

    def _run_until_clean(self, context: Context, run: _Run) -> tuple[Stage, dict[int, Value]]:
        """Plan again for as long as a shader does not compile or a blob overflows fp16."""
        outdated = []
        while True:
            key, stage, resident = self._stage(context, run)
            program = stage.plan.program
            try:
                outputs, outcome = self._execute(context, run, stage, resident)
            except PipelineError as error:
                self.lessons.learn_from_failures(program, error.failures)
            else:
                if outcome is None or not self.lessons.learn_from_flags(program, outcome.flags):
                    break
            outdated.append(key)
        # Only now, so that the new plan took over their weights.
        for key in outdated:
            self.stages.discard(key)
        if run.timings is not None and outcome:
            run.timings.append(Timing(stage.plan, outcome.seconds))
        return stage, outputs

    def _stage(self, context: Context, run: _Run) -> tuple[Hashable, Stage, frozenset[int]]:
        """Return the next stage, its key, and the blobs that it takes from or leaves on the device."""
        job, option = run.job, run.job.option
        specs = {blob: _spec(value) for blob, value in run.values.items()}
        resident = job.on_device.difference(specs).union(
            blob for blob, value in run.values.items() if isinstance(value, VkMat) and value.lives_in(context)
        )
        key = (
            frozenset(specs.items()),
            run.parts[-1],
            resident,
            _switches_of(option),
            run.layer_switches,
            tuple(self._own(option, name) for name in _OWNED_KINDS),
            frozenset(self.variants.items()),
            self.lessons.count,
            run.timings is None,
        )
        run.keys.add(key)
        run.stage = None
        if (stage := self.stages.get(key)) is None:
            stage = plan_stage(self.graph, run.parts[-1], specs, self._target(option), job.on_device)
            self.stages.put(key, stage)
        run.stage = stage
        return key, stage, resident

    def _target(self, option: Option) -> Target:
        lessons = self.lessons
        # A variant that is forced on a family also wins over the tuned ones of that family's problems.
        tuned = {key: value for key, value in self._tuned.items() if key.partition(" ")[0] not in self.variants}
        option = copy.copy(option)
        option.use_vulkan_compute = True
        variants = tuned | dict(self.variants)
        return Target(self.device.capabilities, option, lessons.widened, lessons.portable, lessons.refused, variants)

    def _execute(
        self, context: Context, run: _Run, stage: Stage, resident: frozenset[int]
    ) -> tuple[dict[int, Value], Outcome | None]:
        program = stage.plan.program
        if not program.outputs:
            return {}, None
        if stage.executable and stage.executable.context is context:
            return self._replay(stage.executable, stage.plan.specs, run, resident)
        resources = self._resources(context, run.job.option)
        shaders = dict.fromkeys(dispatch.shader for dispatch in program.dispatches)
        unseen = resources.pipelines.unseen(shaders)
        resources.pipelines.get(context, shaders)
        with compiling_ahead(self.device, [each for each in program.dispatches if unseen and each.shader in unseen]):
            stage.executable = Executable(context, program, resources, resident, timed=run.timings is not None)
            return self._replay(stage.executable, stage.plan.specs, run, resident)

    def _replay(
        self, executable: Executable, specs: Mapping[int, Spec], run: _Run, resident: frozenset[int]
    ) -> tuple[dict[int, Value], Outcome]:
        context, program, option = executable.context, executable.program, run.job.option
        inputs: dict[int, Array | Span] = {}
        for blob in program.inputs:
            value = run.values[blob]
            inputs[blob] = value.span if blob in resident and isinstance(value, VkMat) else _on_host(value)
        allocator = self._own(option, "blob_vkallocator")
        mats = {blob: VkMat.allocate(context, specs[blob], allocator) for blob in resident.intersection(specs)}
        outcome = executable.run(inputs, {blob: mat.span for blob, mat in mats.items()})
        with np.errstate(invalid="ignore"):
            arrays = {blob: array.astype(specs[blob].dtype, copy=False) for blob, array in outcome.outputs.items()}
        return {**arrays, **mats}, outcome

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

    def _name_layers(self, run: _Run) -> str:
        executable = run.stage.executable if run.stage else None
        in_flight = executable.layers_in_flight if executable else ()
        layers = in_flight or (run.stage.plan.layers if run.stage else run.parts[-1].layers)
        names = ", ".join(describe(self.graph.layers[index]) for index in layers[:LAYERS_NAMED])
        if len(layers) > LAYERS_NAMED:
            names += f" and {len(layers) - LAYERS_NAMED} more, up to {describe(self.graph.layers[layers[-1]])}"
        return f"while {'running' if in_flight else 'preparing'} {names}"

    def _out_of_memory(self, run: _Run, error: MemoryError) -> OutOfMemoryError:
        needs = f"needs {megabytes(self._bytes_of([run.stage]))}" if run.stage else "cannot be planned"
        with self.device.context() as context:
            available = megabytes(context.available_bytes())
        return OutOfMemoryError(
            f"out of memory: this run {needs}, and {self.device.info().device_name()} has {available} available. "
            f"Use a smaller input, or tiles. The cause: {error or 'the host is out of memory'}"
        )

    def plan_stages(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> list[Stage]:
        """Plan a job without running it. The list ends early at a layer whose shapes only a run can tell."""
        specs, stages, target = dict(known), [], self._target(option)
        parts = [Part(layers, wanted)] if layers else []
        while parts:
            stage = plan_stage(self.graph, parts.pop(), specs, target, frozenset())
            stages.append(stage)
            specs |= stage.plan.specs
            for index in stage.on_numpy:
                layer = self.graph.layers[index]
                outputs = self.graph.infer(index, [specs[blob] for blob in layer.bottoms])
                specs = dict(zip(layer.tops, outputs or (), strict=False)) | specs
            if not stage.kept.issubset(specs):
                break
            specs = {blob: specs[blob] for blob in stage.kept}
            parts += stage.rest
        return stages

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
        return self._bytes_of(self.plan_stages(known, layers, wanted, option))

    def _bytes_of(self, stages: list[Stage]) -> int:
        programs = [stage.plan.program for stage in stages]
        memories = [plan_memory(program, self.device.capabilities) for program in programs]
        weights = {identity(storage): storage.nbytes for memory in memories for storage in memory.constants}
        staging = 0 if self.device.blob_allocator.maps_buffers else sum(map(staging_bytes, programs))
        return sum(weights.values()) + sum(memory.nbytes for memory in memories) + staging

    def close(self) -> None:
        """Free the plans and the weights. A later run makes them again."""
        if not vk.forked:
            with self._lock:
                self.stages.clear()
                self._weights = None


def _free_cached_plans(starved: VulkanBackend) -> None:
    """Free the plans of every Net on the device that is not in the middle of a run."""
    for backend in list(_backends):
        if backend.device is starved.device and backend._lock.acquire(blocking=False):
            try:
                backend.close()
            finally:
                backend._lock.release()
