"""The numpy back end: checks a job's shapes, fuses its layers once for a range of sizes, and runs the steps."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..core.backend import Job, Placement, Result, Value
from ..core.errors import OutOfMemoryError
from ..core.graph import Graph, describe
from ..core.option import Option, narrowed
from ..core.plans import PlanCache, Room, kinds_of, plan_for_one_size, plan_for_range, range_around, sizes_of
from ..core.tensor.cache import KVCache
from ..core.tensor.spec import Array, Spec
from .fusion import Fuser, Step
from .kernels.blocks import BlockWeights
from .kernels.dense import BlockDense, Dense
from .kernels.threads import BAND_VALUES, allow_threads, running
from .layers.attention import on_host, spec_of

MAX_PLANS = 32
# The largest block whose release still teaches glibc to keep freed memory.
HEAP_PRIMER_BYTES = 31 << 20
# A band holds its input, its patches and its products.
SCRATCH_BYTES_A_THREAD = 3 * 4 * BAND_VALUES


class Plan(NamedTuple):
    steps: list[Step]
    expiring: list[list[int]]  # for each step, the blobs that nothing reads after it
    unchecked: frozenset[int]  # layers whose inputs only running can tell
    origins: dict[int, int]  # the blob that each output of a Split stands for
    specs: dict[int, Spec]
    placements: dict[int, Placement]


@cache
def prime_heap() -> None:
    """Make freed blobs serve the next ones.

    glibc gives large blocks back to the system at once, so that every blob would fault its pages in anew, until it
    has seen a still larger block freed. This shows it one. The block is never touched, and other allocators ignore it.
    """
    np.empty(HEAP_PRIMER_BYTES, np.uint8)


def make_plan(
    graph: Graph, fuser: Fuser, order: tuple[int, ...], wanted: frozenset[int], known: Mapping[int, Spec]
) -> Plan:
    specs, unchecked = dict(known), set()
    given = set(specs)
    for index in order:
        layer = graph.layers[index]
        if not all(blob in specs for blob in layer.bottoms):
            unchecked.add(index)
        elif outputs := graph.infer(index, [specs[blob] for blob in layer.bottoms]):
            specs.update((blob, spec) for blob, spec in zip(layer.tops, outputs, strict=True) if blob not in given)
    steps, origins = fuser.steps(order, specs, given, wanted)

    kept = {origins.get(blob, blob) for blob in wanted}
    last_use = {blob: position for position, step in enumerate(steps) for blob in (*step.bottoms, *step.tops)}
    expiring: list[list[int]] = [[] for _ in steps]
    for blob in last_use.keys() - kept:
        expiring[last_use[blob]].append(blob)
    placements = {index: Placement(graph.layers[index].name, graph.layers[index].type, "cpu") for index in order}
    return Plan(steps, expiring, frozenset(unchecked), origins, specs, placements)


class NumpyBackend:
    """Runs jobs from any number of threads. All that a run changes is its own."""

    def __init__(self, graph: Graph, device: object = None) -> None:
        self._graph = graph
        self.close()

    def run(self, job: Job) -> Result:
        prime_heap()
        values = {blob: x if isinstance(x, np.ndarray | KVCache) else x.download() for blob, x in job.known.items()}
        with running(job.option):
            plan = self._plan({blob: spec_of(values[blob]) for blob in sorted(values)}, job.layers, job.wanted)
            self._run_steps(plan, values, job.option)
        results = {blob: values[plan.origins.get(blob, blob)] for blob in job.wanted}
        return Result({blob: _unshared(value, job) for blob, value in results.items()}, dict(plan.placements))

    def estimate_memory(
        self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int], option: Option
    ) -> int:
        plan = make_plan(self._graph, self._fuser, layers, wanted, known)
        sizes = {blob: prod(spec.batched) * spec.dtype.itemsize for blob, spec in plan.specs.items()}
        live = peak = sum(sizes[blob] for blob in known)
        for step, expiring in zip(plan.steps, plan.expiring, strict=True):
            live += sum(sizes.get(blob, 0) for blob in step.tops)
            peak = max(peak, live)
            live -= sum(sizes.get(blob, 0) for blob in expiring if blob not in known)
        peak = max(peak, live + sum(sizes.get(blob, 0) for blob in wanted))
        weights = sum(4 * array.size for index in layers for array in _arrays(vars(self._graph.layers[index]).values()))
        return peak + weights + max(option.num_threads, 1) * SCRATCH_BYTES_A_THREAD

    def close(self) -> None:
        """Forget the plans and the weights that were folded for them."""
        self._fuser = Fuser(self._graph)
        self.plans: PlanCache[Plan] = PlanCache()

    def _plan(self, known: Mapping[int, Spec], layers: tuple[int, ...], wanted: frozenset[int]) -> Plan:
        """Return a plan that serves these sizes. Its guards have then checked every layer's shapes."""
        plans, key, now = self.plans, (kinds_of(known), layers, wanted), sizes_of(known)
        if found := plans.find(key, now):
            return found[0].plan
        planner = partial(make_plan, self._graph, self._fuser, layers, wanted)
        sizes = range_around(now, plans.history(key), Room())
        ranged = plan_for_range(planner, known, sizes) or plan_for_one_size(planner, known)
        plans.add(key, ranged)
        for oldest in plans.by_last_use()[MAX_PLANS:]:
            plans.remove(*oldest)
        return ranged.plan

    def _run_steps(self, plan: Plan, values: dict[int, Any], option: Option) -> None:
        """A decoder has hundreds of short steps, so this loop makes as few calls as it can."""
        layers, value_of = self._graph.layers, values.__getitem__
        for (chain, bottoms, tops, run, takes_caches), expiring in zip(plan.steps, plan.expiring, strict=True):
            inputs, layer = [*map(value_of, bottoms)], layers[chain[0]]
            if chain[0] in plan.unchecked:
                self._graph.infer(chain[0], [spec_of(value) for value in inputs])
            if not takes_caches and KVCache in map(type, inputs):
                inputs = list(map(on_host, inputs))
            try:
                outputs = _run_narrowed(run, inputs, option, layer.featmask) if layer.featmask else run(inputs, option)
            except MemoryError as error:
                raise OutOfMemoryError(f"{describe(layer)} ran out of memory: {error}") from None
            for position, blob in enumerate(tops):
                if blob not in values:  # a blob that was fed keeps its value
                    values[blob] = outputs[position]
            for blob in expiring:
                del values[blob]


def _run_narrowed(
    run: Callable[..., Sequence[Any]], inputs: Sequence[Any], option: Option, featmask: int
) -> Sequence[Any]:
    own = narrowed(option, featmask)
    allow_threads(own.num_threads)
    outputs = run(inputs, own)
    allow_threads(option.num_threads)
    return outputs


def _unshared(value: Value, job: Job) -> Value:
    """Copy a result that is a view of an input or of weights, which are read-only."""
    if not isinstance(value, np.ndarray):
        return value
    inputs = (known for known in job.known.values() if isinstance(known, np.ndarray))
    shared = not value.flags.writeable or any(np.may_share_memory(value, known) for known in inputs)
    return value.copy("K") if shared else value


def _arrays(attributes: Iterable[object]) -> Iterator[Array]:
    """Find the weights among a layer's attributes."""
    for attribute in attributes:
        if isinstance(attribute, np.ndarray):
            yield attribute
        elif isinstance(attribute, Dense | BlockDense):
            yield from _arrays([attribute.weight])
        elif isinstance(attribute, BlockWeights):  # counted by their bytes, as they stay packed
            yield from (attribute.packed.ravel()[::4], attribute.scales)
        elif isinstance(attribute, list | tuple):
            yield from _arrays(attribute)
