"""A loaded graph with its back ends: what the Extractors of one Net share."""

import os
import threading
import weakref
from collections.abc import Mapping
from typing import Any

from .backend import BACKENDS, Backend, DeviceName, Job, Result, Value
from .errors import DeviceError, FallbackWarning, OutOfMemoryError, UsageError, warn
from .formats.sources import MappedFile
from .graph import Graph
from .option import Option
from .picture_input import PictureConverter
from .scheduler import Scheduler
from .tensor.allocator import PoolAllocator
from .tensor.picture import Picture
from .tensor.spec import Spec

_engines: "weakref.WeakSet[Engine]" = weakref.WeakSet()


class Engine:
    """Hands jobs to numpy or to Vulkan. Any number of threads may use it."""

    def __init__(self, graph: Graph, device: Any = None, mapped: MappedFile | None = None) -> None:
        self.graph = graph
        self.device = device
        self.mapped = mapped
        self.scheduler = Scheduler(graph)
        self.pool = PoolAllocator()
        self.closed = False
        self._backends: dict[DeviceName, Backend] = {}
        self._pictures: PictureConverter | None = None
        self._why_no_vulkan = ""
        self._lock = threading.RLock()
        _engines.add(self)

    def backend(self, option: Option) -> tuple[DeviceName, Backend]:
        """Return the back end that these options lead to, which is numpy if Vulkan cannot be had."""
        with self._lock:
            if self.closed:
                raise UsageError("the Net was cleared, closed or loaded again; make a new Extractor from a loaded Net")
            if option.use_vulkan_compute and not self._why_no_vulkan:
                try:
                    return "vulkan", self._open("vulkan", self.device)
                except OutOfMemoryError:
                    raise
                except DeviceError as error:
                    self._why_no_vulkan = str(error)
                    warn(f"the model runs on numpy, because Vulkan cannot be used: {error}", FallbackWarning)
            return "cpu", self._open("cpu", None)

    def _open(self, name: DeviceName, device: Any) -> Backend:
        if name not in self._backends:
            self._backends[name] = BACKENDS[name](self.graph, device)
        return self._backends[name]

    def run(self, job: Job) -> Result:
        self.check_weights()
        name, backend = self.backend(job.option)
        if name == "cpu":
            self._check_for_numpy(job)
        try:
            result = backend.run(job)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            self.pool.clear()
            raise OutOfMemoryError(f"the host ran out of memory: {error}") from None
        self.check_weights()
        if name == "cpu" and job.option.use_vulkan_compute:
            reason = self._why_no_vulkan
            result.placements = {index: step._replace(reason=reason) for index, step in result.placements.items()}
        return result

    def convert(self, picture: Picture, option: Option) -> Value:
        """Return a picture's numbers, computed where these options lead."""
        if self.backend(option)[0] == "cpu":
            return picture.download()
        with self._lock:
            pictures = self._pictures = self._pictures or PictureConverter(self.device)
        return pictures.convert(picture, option)

    def _check_for_numpy(self, job: Job) -> None:
        if job.on_device:
            why = self._why_no_vulkan if job.option.use_vulkan_compute else "use_vulkan_compute is off"
            raise DeviceError(f"a blob cannot be extracted on the device: {why}")

    def estimate_memory(self, known: Mapping[int, Spec], wanted: frozenset[int], option: Option) -> int:
        self.check_weights()
        return self.backend(option)[1].estimate_memory(known, self.graph.schedule(known, wanted), wanted, option)

    def check_weights(self) -> None:
        if self.mapped:
            self.mapped.check()

    def use_device(self, device: Any) -> None:
        with self._lock:
            if device is not self.device:
                self.device, self._why_no_vulkan, self._pictures = device, "", None
                if backend := self._backends.pop("vulkan", None):
                    backend.close()

    def close(self) -> None:
        with self._lock:
            self.closed = True
            backends, self._backends = self._backends, {}
            pictures, self._pictures = self._pictures, None
        if pictures:
            pictures.close()
        for backend in backends.values():
            backend.close()
        self.pool.clear()


def _renew_locks() -> None:
    """A thread that held a lock does not exist in a forked child, and would never release it."""
    for engine in _engines:
        engine._lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)
