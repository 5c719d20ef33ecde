"""One inference: the blobs that were fed, and those computed from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from typing_extensions import Self

from .arguments import also_named, checked_methods
from .backend import Job, Placement, Value
from .engine import Engine
from .errors import DeviceError, OutOfMemoryError, UsageError, misuse
from .feeding import as_value
from .option import Option, snapshot
from .picture_input import refuse_pil_image, settled
from .scheduler import Opening, Request, Schedule
from .tensor.allocator import Allocator
from .tensor.cache import EMPTY_CACHE, KVCache
from .tensor.cache_mat import CacheMat
from .tensor.mat import Mat
from .tensor.picture import Picture
from .tensor.spec import Array


@checked_methods
class Extractor:
    """Made by `Net.create_extractor`, for one thread. It has the options that the Net had at that moment."""

    _opening: Opening | None = None
    _expected: frozenset[Request] = frozenset()

    def __init__(self, engine: Engine | None = None, option: Option | None = None, owner: Any = None) -> None:
        if not isinstance(engine, Engine) or option is None:
            raise misuse("No constructor defined for Extractor; call Net.create_extractor()", TypeError)
        self._engine = engine
        self._option = snapshot(option)
        self._owner = owner  # a Net that nobody else holds would clear itself
        self._fed = set(engine.graph.cache_inputs)
        self._values: dict[int, Value] = dict.fromkeys(self._fed, EMPTY_CACHE)
        self._placements: dict[int, Placement] = {}
        self._asked: set[Request] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def __del__(self) -> None:
        self._end_round()

    def clear(self) -> None:
        """Forget every blob. `placement` still tells of the layers that ran."""
        self._end_round()
        self._fed = set(self._engine.graph.cache_inputs)
        self._values = dict.fromkeys(self._fed, EMPTY_CACHE)

    def set_light_mode(self, enable: bool) -> None:
        self._option.lightmode = enable

    def set_num_threads(self, num_threads: int) -> None:
        self._option.num_threads = num_threads

    def set_vulkan_compute(self, enable: bool) -> None:
        self._option.use_vulkan_compute = enable

    def set_blob_allocator(self, allocator: Allocator | None) -> None:
        self._option.blob_allocator = allocator

    def set_workspace_allocator(self, allocator: Allocator | None) -> None:
        self._option.workspace_allocator = allocator

    def set_kvcache_allocator(self, allocator: Allocator | None) -> None:
        self._option.kvcache_allocator = allocator

    def set_kvcache_max_seqlen_hint(self, max_seqlen_hint: int) -> None:
        self._option.kvcache_max_seqlen_hint = max_seqlen_hint

    def set_blob_vkallocator(self, allocator: Any) -> None:
        self._option.blob_vkallocator = allocator

    def set_workspace_vkallocator(self, allocator: Any) -> None:
        self._option.workspace_vkallocator = allocator

    def set_staging_vkallocator(self, allocator: Any) -> None:
        self._option.staging_vkallocator = allocator

    @also_named(blob_index="blob_name", **{"in": "value"})
    def input(self, blob_name: str | bytes | int, value: Any) -> int:
        """Feed a Mat, an array, a Picture or a VkMat to any blob, and discard the blobs that depend on it."""
        graph = self._engine.graph
        blob = graph.find_blob(blob_name)
        refuse_pil_image(value)
        if isinstance(value, Picture):
            value = self._engine.convert(settled(value, graph, blob), self._option)
            value = Mat(value, 0) if isinstance(value, np.ndarray) else value
        value = as_value(graph, blob, value)
        self._end_round()
        if len(self._values) > len(self._fed):
            for stale in graph.dependents(blob, self._fed):
                self._values.pop(stale, None)
        self._fed.add(blob)
        self._values[blob] = value
        return 0

    @also_named(blob_index="blob_name")
    def extract(
        self, blob_name: str | bytes | int, feat: Any = None, cmd: Any = None, *, type: int = 0, on_device: bool = False
    ) -> Any:
        """Compute a blob, and return `(0, Mat)`, or `(0, VkMat)` with `on_device`.

        Given a Mat or a VkMat as `feat`, fill that and return 0. With `type=1`, int8 stays int8.
        """
        if isinstance(feat, int):
            feat, type = None, feat
        elif isinstance(cmd, int):
            type = cmd
        if feat is not None and not isinstance(feat, Mat) and not hasattr(feat, "download"):
            raise UsageError(f"feat must be a Mat or a VkMat to fill, not a {feat.__class__.__name__}")
        blob = self._engine.graph.find_blob(blob_name)
        if on_device or hasattr(feat, "download"):
            result: Any = self._get(Request(blob, on_device=True))
        elif isinstance(value := self._get(Request(blob)), KVCache):
            result = CacheMat.of(value, self._option.blob_allocator)
        else:
            result = Mat._of_value(_as_array(value, keep_type=bool(type)), self._option.blob_allocator)
        if feat is None:
            return 0, result
        feat._become(result)
        return 0

    def placement(self) -> list[Placement]:
        """Return each layer that has run so far, with where it ran."""
        return [self._placements[index] for index in sorted(self._placements)]

    def _take(self, blobs: Sequence[int]) -> list[Array]:
        """Return arrays that share no memory with anything, and forget every blob, which saves copying most."""
        self._expected = frozenset(map(Request, blobs))
        arrays: list[Array] = []
        for blob in blobs:
            array = _as_array(self._get(Request(blob)), keep_type=False)
            placement = self._placements.get(self._engine.graph.blobs[blob].producer)
            # What came from the device is a copy already. A layer on numpy may have kept what it gave.
            is_own = placement and placement.device == "vulkan" and array is self._values[blob] and array.flags.owndata
            arrays.append(array if is_own and not any(array is other for other in arrays) else array.copy())
        self.clear()
        return arrays

    def _get(self, request: Request) -> Value:
        if self._opening is None:
            self._opening = (frozenset(self._fed), request)
        value = self._values.get(request.blob)
        if value is None or (request.on_device and isinstance(value, np.ndarray | KVCache)):
            self._compute(request, self._expected or self._engine.scheduler.predicted_requests(self._opening))
        self._asked.add(request)
        self._engine.check_weights()  # the value may be a view of them
        return self._values[request.blob]

    def _compute(self, request: Request, predicted: frozenset[Request]) -> None:
        scheduler = self._engine.scheduler
        known = frozenset(self._values)
        if request.blob in known:  # but on the host: a job without layers uploads it
            return self._run(scheduler.exactly(known, {request}))
        if not self._option.use_vulkan_compute and any(other.on_device for other in predicted):
            predicted = frozenset()
        schedule = scheduler.schedule(known, request, predicted, keep_all=not self._option.lightmode)
        try:
            return self._run(schedule)
        except Exception as error:
            # The fault may lie in work that nobody has asked for yet.
            plain = scheduler.exactly(known, {request})
            if isinstance(error, OutOfMemoryError):
                hopeless = plain == schedule
            else:
                hopeless = plain.layers == schedule.layers or isinstance(error, DeviceError)
            if hopeless:
                raise
        self._run(plain)

    def _run(self, schedule: Schedule) -> None:
        option = snapshot(self._option)
        if option.use_local_pool_allocator and option.workspace_allocator is None:
            option.workspace_allocator = self._engine.pool
        known = {blob: self._values[blob] for blob in schedule.reads}
        result = self._engine.run(Job(known, schedule.layers, schedule.wanted, option, schedule.on_device))
        self._values.update((blob, result.values[blob]) for blob in schedule.wanted)
        self._placements.update(result.placements)

    def _end_round(self) -> None:
        """Tell the Net what was asked for since the last input."""
        if self._opening is not None:
            if self._asked:
                self._engine.scheduler.remember(self._opening, frozenset(self._asked))
            self._opening, self._asked = None, set()


def _as_array(value: Value, keep_type: bool) -> Array:
    array = value if isinstance(value, np.ndarray) else value.download()
    return array.astype(np.float32) if array.dtype == np.int8 and not keep_type else array
