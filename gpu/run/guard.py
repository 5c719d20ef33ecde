"""The fp16 guard: finds in what a run recorded that fp16 has lost something.

A dispatch leaves a record (shaders/include/overflow.glsl): three flags, which every value can raise, and up to 30
pairs of quads of its result before rounding. The two of a pair hold the same lanes of rows that lie far apart.
So the guard reads a kilobyte a dispatch, and never a blob.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.graph import Graph
from ...core.tensor.spec import Array
from ...cpu.layers.arithmetic import Binary, BinaryOp
from ...cpu.layers.movement import Movement
from ...cpu.layers.normalization import MVN, AffineNorm
from ...cpu.layers.plumbing import MemoryData
from ...cpu.layers.reduction import Softmax
from ...cpu.layers.resampling import Interp
from ..plan.accessors import HALF_FORMATS
from ..plan.precision import SMALL_BLOB
from ..plan.program import Program, Storage

SIDE_QUADS = 32
# A driver may flush whatever is below 2^-14. In a blob whose peak is below this, that would be several percent.
FAINT = 2.0**-10
# Spreads are shares of the values' size. fp16 rounds by about 2e-4 of that size, and a layer that makes the spread
# so many times larger does the same to the error: this is half a percent for each rounding on the way.
MAGNIFICATION = 24.0
LIVELY = 2.0**-5  # a spread that fp16 keeps well
LOST = 2.0**-9  # a few steps of fp16; one step of an 8-bit picture is twice as much
NOISE = 2.0**-20  # a few steps of fp32, so no spread at all
LARGE_OFFSET = 16.0  # more than a bias of a trained layer
SCREEN_ERROR = 4e-6  # of a squared spread that is summed in fp32

OVERFLOWS = "made values beyond the range of fp16"
IS_FAINT = "made values too faint for fp16"
TURNS_FAR = "took the sine of angles too large for the fp16 before them"
IS_FLAT = "made values whose spread fp16 loses against their mean"


class Loss(NamedTuple):
    layer: int  # where it began
    what: str
    layers: frozenset[int]  # those that must run in fp32


class Guard:
    """Judges the runs of one program. A step is the index of a dispatch."""

    def __init__(self, graph: Graph, program: Program) -> None:
        self._graph = graph
        self._dispatches = dispatches = program.dispatches
        self._writers: defaultdict[Storage, list[int]] = defaultdict(list)
        self._readers: defaultdict[Storage, list[int]] = defaultdict(list)
        self._read: list[list[Storage]] = [[] for _ in dispatches]
        self._written: list[list[Storage]] = [[] for _ in dispatches]
        for step, dispatch in enumerate(dispatches):
            for binding in dispatch.bindings:
                (self._writers if binding.writes else self._readers)[binding.storage].append(step)
                (self._written if binding.writes else self._read)[step].append(binding.storage)
        self._inputs = {view.storage for view in program.inputs.values()}
        self._outputs = {view.storage for view in program.outputs.values()}

        steps = [step for step, dispatch in enumerate(dispatches) if dispatch.shader.flags]
        self._scratch = {step for step in range(len(dispatches)) if self._is_scratch(step)}
        # The steps that round a blob, or a copy or projection of one, to fp16.
        self._rounding = np.array([step for step in steps if self._rounds(step) and self._is_plain(step)], np.intp)
        self._before_centring = self._ancestors([step for step in steps if self._centres(step)])
        self._unrounded = unrounded = self._unrounded_steps()
        self._first_roundings = {step for step in self._rounding.tolist() if unrounded.issuperset(self._previous(step))}
        self._spread_matters = np.isin(self._rounding, [*self._before_centring, *self._first_roundings])
        edges = [(source, step) for step in steps if self._can_cancel(step) for source in self._sources(step)]
        self._before, self._after = np.array(edges, np.intp).reshape(-1, 2).T

    def judge(self, records: Array) -> Loss | None:
        """Take a run's records as 32-bit words, and return the first kind of loss that they show."""
        samples = records.view(np.float32).reshape(-1, 2, SIDE_QUADS, 4)[: len(self._dispatches)]
        if samples[:, 0, 0, 0].any():
            return self._overflow(samples)
        if samples[:, 0, -1, 0].any() and (loss := self._large_angle(samples)):
            return loss
        if not self._rounding.size:
            return None
        with np.errstate(all="ignore"):
            energies, spreads = _screen(samples)
            if not (energies.any() or records.any()):  # the squares of very faint values are zero too
                return None
            return self._faint(samples, energies) or self._flat(samples, energies, spreads)

    # The losses

    def _overflow(self, samples: Array) -> Loss:
        # An overflow turns what follows into infinities, which hide further overflows. So those layers widen too.
        overflowed, infinite = (np.flatnonzero(samples[:, side, 0, 0]).tolist() for side in (0, 1))
        return self._loss(overflowed[0], OVERFLOWS, overflowed + infinite)

    def _large_angle(self, samples: Array) -> Loss | None:
        """An angle's error is that of everything before it, times its size. This also clears the flags."""
        steps = np.flatnonzero(samples[:, 0, -1, 0]).tolist()
        samples[:, 0, -1] = 0
        spoilt = [
            step for step in steps if not self._unrounded.issuperset(self._previous(step)) or self._reads_half(step)
        ]
        return self._loss(spoilt[0], TURNS_FAR, self._ancestors(spoilt)) if spoilt else None

    def _faint(self, samples: Array, energies: Array) -> Loss | None:
        suspects = self._rounding[energies[self._rounding] < samples[0].size * FAINT**2]
        if not suspects.size:
            return None
        peaks = np.abs(samples[suspects]).max(axis=(1, 2, 3))
        for step in suspects[(peaks > 0) & (peaks < FAINT)].tolist():
            # The samples of a sharp softmax miss its few large values.
            if not isinstance(self._graph.layers[self._dispatches[step].layers[-1]], Softmax):
                # What follows may have been flushed to nothing but zeros.
                return self._loss(step, IS_FAINT, suspects[(peaks < FAINT) & (suspects >= step)].tolist())
        return None

    def _flat(self, samples: Array, energies: Array, spreads: Array) -> Loss | None:
        """A flat blob, such as the features of a blue sky, does no harm until a layer takes its mean away."""
        is_flat = spreads < (2 / MAGNIFICATION) ** 2
        if not is_flat.any():
            return None
        may_matter = self._spread_matters | (energies[self._rounding] > LARGE_OFFSET**2 * SIDE_QUADS)
        rounding = self._rounding[may_matter & (spreads[self._rounding] < LOST**2 + SCREEN_ERROR)]
        culprit = next((step for step in rounding.tolist() if self._loses_its_spread(samples, step)), None)
        if culprit is None:
            least = np.maximum(MAGNIFICATION**2 * (spreads[self._before] - SCREEN_ERROR), LIVELY**2)
            suspects = dict.fromkeys(self._after[spreads[self._after] > least].tolist())
            step = next((step for step in suspects if self._magnifies(samples, step)), None)
            if step is None:
                return None
            culprit = self._loudest(samples, self._sources(step))
        connected = self._reach(culprit, is_flat)
        return self._loss(culprit, IS_FLAT, connected)

    def _loses_its_spread(self, samples: Array, step: int) -> bool:
        """Whether rounding leaves a blob constant, so that no later step can show that its spread mattered.

        It counts before a layer that takes a mean away, on a large offset, and where the data came that way.
        Otherwise it is a spread that faded, and which the model ignores.
        """
        if not NOISE < _widest_spread(samples[step]) < LOST:
            return False
        if step in self._before_centring or np.abs(samples[step]).max() > LARGE_OFFSET:
            return True
        sources = self._sources(step)
        return step in self._first_roundings and all(_widest_spread(samples[source]) < LOST for source in sources)

    def _magnifies(self, samples: Array, step: int) -> bool:
        """Whether a step made much of a small spread that had been rounded, and an output shows it.

        All pairs of the source must be close and most of the result's apart. Where samples merely fall on other parts
        of a picture, that is not so.
        """
        source = self._loudest(samples, self._sources(step))
        if _widest_spread(samples[source]) <= NOISE or step in self._unrounded:
            return False
        least = max(MAGNIFICATION * _mean_spread(samples[source]), LIVELY)
        has_rows = samples[step, 1].any() or not samples[source, 1].any()
        if _usual_spread(samples[step]) < least or not (has_rows or _lane_spread(samples[source]) < LIVELY):
            return False
        outputs = [writer for storage in self._outputs for writer in self._writers[storage] if writer >= step]
        return any(_mean_spread(samples[writer]) > least for writer in outputs)

    def _loss(self, first: int, what: str, steps: Iterable[int]) -> Loss:
        """The readers widen too: to use an fp16 multiplier, they would round the blob again."""
        steps = {each for step in steps for each in (step, *self._next(step))}
        layers = frozenset(layer for step in steps for layer in self._dispatches[step].layers)
        return Loss(self._dispatches[first].layers[-1], what, layers)

    # The program's structure

    def _rounds(self, step: int) -> bool:
        return any(storage.format in HALF_FORMATS for storage in self._written[step])

    def _reads_half(self, step: int) -> bool:
        return any(storage.format in HALF_FORMATS for storage in self._read[step])

    def _previous(self, step: int) -> list[int]:
        return [writer for storage in self._read[step] for writer in self._writers[storage] if writer < step]

    def _next(self, step: int) -> list[int]:
        return [reader for storage in self._written[step] for reader in self._readers[storage] if reader > step]

    def _is_scratch(self, step: int) -> bool:
        """Whether only the step's own layer reads it. The copy of an input is no scratch: it stands for the input."""
        layer = self._dispatches[step].layers[-1]
        is_private = all(self._dispatches[reader].layers[0] == layer for reader in self._next(step))
        return is_private and self._outputs.isdisjoint(self._written[step]) and bool(self._previous(step))

    def _is_plain(self, step: int) -> bool:
        """Whether the samples are like the blob. Most of a Winograd transform of a smooth picture is nearly zero."""
        if step not in self._scratch:
            return True
        is_first = self._scratch.isdisjoint(self._previous(step))
        return is_first and not self._dispatches[step].shader.name.startswith("winograd")

    def _sources(self, step: int) -> list[int]:
        """Return the steps that made the blobs which a step reads, directly or through its layer's scratch memory."""
        seen: dict[int, None] = {}
        waiting = self._previous(step)
        while waiting:
            if (source := waiting.pop()) not in seen:
                seen[source] = None
                waiting += self._previous(source) if source in self._scratch else ()
        return [source for source in seen if source not in self._scratch]

    def _can_cancel(self, step: int) -> bool:
        """Whether a step's spread comes from its sources' alone, and not from a new order, an input or a table."""
        if step in self._scratch or not self._inputs.isdisjoint(self._read[step]):
            return False
        graph = self._graph
        layers = [graph.layers[index] for index in self._dispatches[step].layers]
        makers = (graph.layers[graph.blobs[blob].producer] for layer in layers for blob in layer.bottoms)
        adds_table = any(isinstance(maker, MemoryData) and maker.data.size > SMALL_BLOB for maker in makers)
        return not adds_table and not all(isinstance(layer, Movement | Interp) for layer in layers)

    def _centres(self, step: int) -> bool:
        layers = (self._graph.layers[index] for index in self._dispatches[step].layers)
        return any(
            isinstance(layer, AffineNorm | MVN)
            or (isinstance(layer, BinaryOp) and layer.op_type in (Binary.SUB, Binary.RSUB) and not layer.with_scalar)
            for layer in layers
        )

    def _unrounded_steps(self) -> set[int]:
        """Return the steps into which nothing in fp16 goes, neither a blob nor weights, and which make none."""
        found: set[int] = set()
        for step in range(len(self._dispatches)):
            if not (self._reads_half(step) or self._rounds(step)) and found.issuperset(self._previous(step)):
                found.add(step)
        return found

    def _ancestors(self, steps: list[int]) -> set[int]:
        """Return the steps and all that they depend on."""
        seen, waiting = set(steps), list(steps)
        while waiting:
            fresh = set(self._previous(waiting.pop())) - seen
            seen |= fresh
            waiting += fresh
        return seen

    def _reach(self, step: int, is_flat: Array) -> set[int]:
        """Return the stretch of flat blobs around a step, with their scratch memory."""
        seen, waiting = {step}, [step]
        while waiting:
            step = waiting.pop()
            neighbours = {*self._previous(step), *self._next(step)} - seen
            waiting += [each for each in neighbours if is_flat[each] or each in self._scratch]
            seen.update(waiting)
        return seen

    @staticmethod
    def _loudest(samples: Array, steps: list[int]) -> int:
        return max(steps, key=lambda step: np.abs(samples[step]).max())


def _screen(samples: Array) -> tuple[Array, Array]:
    """Return each record's sum of squares, and roughly the square of its `_mean_spread`. Every run pays for this."""
    records = samples.reshape(len(samples), -1)
    first, second = records[:, : 4 * SIDE_QUADS], records[:, 4 * SIDE_QUADS :]
    energies = np.einsum("ij,ij->i", records, records)
    across_rows = np.einsum("ij,ij->i", first, second)
    across_lanes = np.einsum("ij,ij->i", records[:, ::2], records[:, 1::2])
    return energies, 1 - 2 * np.maximum(across_rows, across_lanes) / energies


# The spreads of one record. A blob is flat if its rows are alike, as for an offset in each channel, or its lanes are.


def _pairings(record: Array) -> list[tuple[Array, Array]]:
    """Return the record as pairs across rows and across lanes, each as two arrays with a row for each place."""
    record = record[:, record.any(axis=(0, 2))].astype(np.float64)
    by_place = record.transpose(1, 0, 2).reshape(-1, 8)
    pairings = [(record[0], record[1])] if record[1].any() else []
    # The zeros after a row of two lanes are no values.
    return [*pairings, (by_place[:, ::2], by_place[:, 1::2])] if record[..., 2].any() else pairings


def _spread(a: Array, b: Array, axis: int | None = None) -> Array:
    return np.sqrt(np.square(a - b).sum(axis) / (np.square(a) + np.square(b)).sum(axis))


def _mean_spread(record: Array) -> float:
    return min((float(_spread(a, b)) for a, b in _pairings(record)), default=1.0)


def _lane_spread(record: Array) -> float:
    return float(_spread(record[..., ::2], record[..., 1::2]))


def _usual_spread(record: Array) -> float:
    """Return a spread that two thirds of the pairs reach."""
    if not record.any():
        return 0.0
    return min((float(np.quantile(_spread(a, b, axis=1), 1 / 3)) for a, b in _pairings(record)), default=1.0)


def _widest_spread(record: Array) -> float:
    """Return the largest difference in a pair, as a share of the largest value. Alike to the last bit is not flat."""
    spreads = [float(np.abs(a - b).max() / np.abs(record).max()) for a, b in _pairings(record)]
    return min((spread for spread in spreads if spread > NOISE), default=0.0 if spreads else 1.0)
