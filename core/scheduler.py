"""Decide what one extract computes, so that several extracts cost one pass."""

from typing import NamedTuple

from .graph import Graph

REMEMBERED = 64


class Request(NamedTuple):
    blob: int
    on_device: bool = False


class Schedule(NamedTuple):
    layers: tuple[int, ...]
    reads: tuple[int, ...]  # the known blobs that the layers read
    wanted: frozenset[int]
    on_device: frozenset[int]


# The blobs that an Extractor was fed, and the first thing that it was asked for.
Opening = tuple[frozenset[int], Request]


class Scheduler:
    """Remembers what was asked for after each opening, and the schedules that came of it.

    Threads share it without a lock: a lost update costs only a schedule that is worked out again.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._predictions: dict[Opening, frozenset[Request]] = {}
        self._schedules: dict[tuple[object, ...], Schedule] = {}

    def predicted_requests(self, opening: Opening) -> frozenset[Request]:
        """Return the blobs last extracted after the same inputs and first request."""
        return self._predictions.get(opening, frozenset())

    def remember(self, opening: Opening, requests: frozenset[Request]) -> None:
        if len(self._predictions) >= REMEMBERED and opening not in self._predictions:
            self._predictions.clear()
        self._predictions[opening] = requests

    def schedule(
        self, known: frozenset[int], request: Request, predicted: frozenset[Request], keep_all: bool
    ) -> Schedule:
        """Return the work for a request, with that for the requests that are likely to follow."""
        key = (known, request, predicted, keep_all)
        schedule = self._schedules.get(key)
        if schedule is None:
            if len(self._schedules) >= REMEMBERED:
                self._schedules.clear()
            schedule = self._schedules[key] = self._anticipate(known, request, predicted, keep_all)
        return schedule

    def exactly(self, known: frozenset[int], requests: set[Request]) -> Schedule:
        """Return the work for these requests and no more."""
        wanted = frozenset(request.blob for request in requests)
        layers = self._graph.schedule(known, wanted)
        reads = {blob for index in layers for blob in self._graph.layers[index].bottoms} | wanted
        on_device = frozenset(request.blob for request in requests if request.on_device)
        return Schedule(layers, tuple(sorted(reads & known)), wanted, on_device)

    def _anticipate(
        self, known: frozenset[int], request: Request, predicted: frozenset[Request], keep_all: bool
    ) -> Schedule:
        graph = self._graph
        likely: set[Request] = set()
        if request in predicted:
            likely = set(predicted)
        elif not graph.readers[request.blob]:
            likely = {Request(blob, request.on_device) for blob in graph.outputs}
        if keep_all or likely <= {request}:
            likely = set()
        else:
            possible = graph.computable(known) - known
            likely = {other for other in likely if other.blob in possible}
        schedule = self.exactly(known, likely | {request})
        if request in predicted and not keep_all:
            return schedule
        # With no prediction to go by, keep what the rest of the graph would need, so that no layer runs twice.
        running = set(schedule.layers)
        made = (blob for index in running for blob in graph.layers[index].tops if blob not in known)
        kept = (blob for blob in made if keep_all or not running.issuperset(graph.readers[blob]))
        return schedule._replace(wanted=schedule.wanted.union(kept))
