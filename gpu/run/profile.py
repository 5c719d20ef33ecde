"""Where the time of a run goes, by the GPU's own clock."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arguments import checked, checked_methods
from ...core.backend import Job
from ...core.errors import DeviceError, UsageError
from ...core.feeding import as_value
from ...core.net import Net
from ...core.option import snapshot
from ...core.stored import Stored
from .session import Timing, VulkanBackend


@dataclass(frozen=True)
class DispatchTime(Stored):
    layers: tuple[str, ...]  # by name, fused ones included
    types: tuple[str, ...]
    variant: str
    groups: int
    seconds: float
    flops: int
    traffic: int  # bytes read and written

    @property
    def gflops(self) -> float:
        return self.flops / self.seconds / 1e9 if self.seconds else 0.0

    @property
    def gigabytes_per_second(self) -> float:
        return self.traffic / self.seconds / 1e9 if self.seconds else 0.0


@checked_methods
@dataclass(frozen=True)
class Profile(Stored):
    device: str
    dispatches: tuple[DispatchTime, ...]  # in running order
    on_numpy: tuple[str, ...]  # layers whose time is not counted

    @property
    def seconds(self) -> float:
        return sum(dispatch.seconds for dispatch in self.dispatches)

    def trace(self) -> dict[str, Any]:
        """Return the dispatches, end to end, in the Trace Event format that Perfetto opens."""
        events: list[dict[str, Any]] = [{"ph": "M", "name": "process_name", "pid": 1, "args": {"name": self.device}}]
        start = 0.0
        for each in self.dispatches:
            details = {"layers": each.layers, "GFLOPS": each.gflops, "GB/s": each.gigabytes_per_second}
            times = {"ts": start, "dur": each.seconds * 1e6}
            name = f"{each.layers[0]} ({each.variant})"
            events.append({"ph": "X", "name": name, "cat": each.types[0], "pid": 1, "tid": 1, **times, "args": details})
            start += each.seconds * 1e6
        return {"traceEvents": events, "displayTimeUnit": "ms"}

    def save_trace(self, path: str | os.PathLike[str]) -> None:
        try:
            Path(path).write_text(json.dumps(self.trace()), encoding="utf-8")
        except OSError as error:
            raise UsageError(f"cannot write {path}: {error.strerror}") from error

    def __str__(self) -> str:
        lines = [f"{'ms':>9} {'GFLOPS':>7} {'GB/s':>6}  {'kernel':28} layers"]
        lines += [
            f"{each.seconds * 1e3:9.3f} {each.gflops:7.1f} {each.gigabytes_per_second:6.1f}  "
            f"{each.variant:28} {', '.join(each.layers)}"
            for each in self.dispatches
        ]
        lines.append(f"{self.seconds * 1e3:9.3f} in {len(self.dispatches)} dispatches on {self.device}")
        return "\n".join(lines + [f"Not timed, on numpy: {', '.join(self.on_numpy)}"] * bool(self.on_numpy))


def job_for(net: Net, inputs: Any, outputs: Any = None) -> Job:
    """Return the job of a call: `inputs` is the one input, a list in the model's order, or a dict by name."""
    given = net._by_blob(inputs if isinstance(inputs, list | tuple) else [inputs], {})
    known = {blob: as_value(net.graph, blob, value) for blob, value in given.items()}
    wanted = frozenset(net._wanted(outputs))
    return Job(known, net.graph.schedule(known, wanted), wanted, snapshot(net.opt))


@checked
def profile(net: Net, inputs: Any, outputs: Any = None, *, runs: int = 5) -> Profile:
    """Time each dispatch on its own, and take the median of `runs` after one that warms up."""
    backend = net.backend()
    if not isinstance(backend, VulkanBackend):
        raise UsageError('only a Net that runs on Vulkan can be profiled; load it with device="vulkan"')
    if not backend.device.info().capabilities.timestamps:
        raise DeviceError(f"{backend.device.info().device_name()} has no timestamps")
    if runs < 1:
        raise UsageError(f"runs must be at least 1, not {runs}")
    job = job_for(net, inputs, outputs)
    samples: list[list[Timing]] = [[] for _ in range(runs + 1)]
    for timings in samples:
        placements = net._loaded().run(replace(job, timings=timings)).placements
    dispatches = []
    for stage in zip(*samples[1:], strict=True):
        medians = np.median([np.diff(timing.seconds) for timing in stage], axis=0).tolist()
        for each, seconds in zip(stage[0].plan.program.dispatches, medians, strict=True):
            layers = [net.graph.layers[index] for index in each.layers]
            names, types = tuple(layer.name for layer in layers), tuple(layer.type for layer in layers)
            dispatches.append(DispatchTime(names, types, each.variant, each.groups, seconds, each.flops, each.traffic))
    on_numpy = tuple(placement.name for placement in placements.values() if placement.device == "cpu")
    return Profile(backend.device.info().device_name(), tuple(dispatches), on_numpy)
