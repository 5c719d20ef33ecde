"""Time every kernel variant that a model could use on this device, and check its result."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...core.errors import DeviceError, FallbackWarning
from ...core.net import Net
from ...core.tensor.spec import Array
from ...gpu.plan.target import Choice
from ...gpu.run.profile import job_for
from ...gpu.run.session import Timing, VulkanBackend
from ..check.differences import Yardstick
from ..shared.recipe import Recipe
from ..shared.shapes import specs_of

# A variant must beat the default by more than the noise.
WINNING_RATIO = 0.95


@dataclass
class Contest:
    """The variants of one problem, which several layers may share."""

    problem: str
    candidates: tuple[str, ...]  # the default comes first
    layers: set[int] = field(default_factory=set)
    seconds: dict[str, float] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def winner(self) -> str | None:
        default = self.candidates[0]
        return min(
            self.seconds,
            key=lambda variant: self.seconds[variant] * (WINNING_RATIO if variant == default else 1),
            default=None,
        )


class Tuner:
    """Problems of different layers are tried together, so a model runs once for each rank of candidate."""

    def __init__(self, recipe: Recipe, inputs: Mapping[int, Array], wanted: Sequence[int], runs: int) -> None:
        self._recipe, self._inputs, self._wanted, self._runs = recipe, inputs, wanted, runs
        self.contests: dict[str, Contest] = {}

    @property
    def winners(self) -> dict[str, str]:
        return {problem: contest.winner for problem, contest in self.contests.items() if contest.winner}

    def tune(self, progress: Callable[[int, int], None]) -> None:
        """`progress` gets the trials done, and those known so far: a winner can bring new problems with it."""
        done = 0
        while heat := self._next_heat():
            ranks = max(len(contest.candidates) for contest in heat)
            expected = self._reference(heat)
            for rank in range(ranks):
                progress(done + rank, done + ranks)
                self._trial([(each, each.candidates[rank]) for each in heat if rank < len(each.candidates)], expected)
            done += ranks
            self.contests |= {contest.problem: contest for contest in heat}

    def _load(self, variants: Mapping[str, str]) -> tuple[Net, VulkanBackend]:
        """Return a new Net, which has learnt nothing from the failures of earlier variants."""
        net = self._recipe.load()
        backend = net.backend()
        if not isinstance(backend, VulkanBackend) or not backend.device.capabilities.timestamps:
            raise DeviceError("tuning needs a Vulkan device that has timestamps")
        backend.variants = variants
        return net, backend

    def _next_heat(self) -> list[Contest]:
        """Return open problems that share no layer. Of a layer's choices, the first decides what the others are."""
        net, backend = self._load(self.winners)
        with net:
            job = job_for(net, self._inputs, self._wanted)
            plans = backend.plans(specs_of(self._inputs), job.layers, job.wanted, job.option)
        choices: dict[str, list[Choice]] = defaultdict(list)
        for choice in (choice for plan in plans for choice in plan.choices):
            if choice.problem not in self.contests and len(set(choice.candidates)) > 1:
                choices[choice.problem].append(choice)
        heat, busy = [], set[int]()
        for problem, alike in choices.items():
            layers = {choice.layer for choice in alike}
            if busy.isdisjoint(layers):
                heat.append(Contest(problem, tuple(dict.fromkeys(alike[0].candidates)), layers))
            busy |= layers
        return heat

    def _reference(self, heat: Sequence[Contest]) -> dict[str, Array]:
        with replace(self._recipe, device="cpu").load() as net:
            return net(self._inputs, outputs=_results_of(net, heat))

    def _trial(self, entries: Sequence[tuple[Contest, str]], expected: Mapping[str, Array]) -> None:
        net, backend = self._load(self.winners | {contest.problem: variant for contest, variant in entries})
        with net, warnings.catch_warnings():
            warnings.simplefilter("error", FallbackWarning)
            try:
                got = net(self._inputs, outputs=_results_of(net, [contest for contest, _ in entries]))
                yardstick = Yardstick.of(net)
                error = yardstick.worst(got, {name: expected[name] for name in got})
                fault = "" if error <= yardstick.tolerance else f"wrong by {error:.1e}"
                seconds = {} if fault else self._seconds_by_layers(net)
                if backend.fallbacks.refusals:
                    fault = "does not compile"
            except FallbackWarning:
                fault = "does not compile"
        if fault and len(entries) > 1:
            self._trial(entries[: len(entries) // 2], expected)
            self._trial(entries[len(entries) // 2 :], expected)
            return
        for contest, variant in entries:
            if fault:
                contest.faults[variant] = fault
            else:
                own = (time for layers, time in seconds.items() if not contest.layers.isdisjoint(layers))
                contest.seconds[variant] = sum(own)

    def _seconds_by_layers(self, net: Net) -> dict[tuple[int, ...], float]:
        """Time an ordinary, fused run. Other programs only ever add time, so each dispatch counts at its best."""
        job = job_for(net, self._inputs, self._wanted)
        samples: list[list[Timing]] = [[] for _ in range(self._runs + 1)]
        for timings in samples:
            net._loaded().run(replace(job, timings=timings))
        seconds: dict[tuple[int, ...], float] = defaultdict(float)
        for stage in zip(*samples, strict=True):
            for index, dispatch in enumerate(stage[0].plan.program.dispatches):
                seconds[dispatch.layers] += float(min(run.seconds[index + 1] - run.seconds[index] for run in stage))
        return seconds


def _results_of(net: Net, contests: Sequence[Contest]) -> list[int]:
    return sorted({blob for contest in contests for index in contest.layers for blob in net.graph.layers[index].tops})
