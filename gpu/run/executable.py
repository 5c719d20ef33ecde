"""A Program on a device: recorded once, and replayed for every run at any of its sizes."""

import threading
import time
from collections.abc import Collection
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.tensor.spec import Array
from ..device.context import ClosedError, Context, Scope
from ..device.driver import DeviceLostError, vk
from ..device.memory import Span
from ..plan.pace import Timed
from ..plan.program import Program
from .placed import RECEIPT_WORD, PlacedProgram, Resources
from .recording import Recording
from .transfers import Arguments, Transfers

__all__ = ["Executable", "Outcome", "Resources"]

# Each has its own KV caches. The beams of a search take turns.
MAX_RECORDINGS = 8


class Outcome(NamedTuple):
    outputs: dict[int, Array]  # copies of the outputs that go to the host
    flags: Array  # the guard's records, as 32-bit words
    seconds: Array  # when timed: the GPU's clock before the first dispatch, and after each


@dataclass
class _Lane:
    """A set of transfer buffers, for one run at a time."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    transfers: Transfers | None = None


class Executable:
    """Build it and run it inside `with context:`. Any number of threads may run it.

    The inputs and outputs in `on_device` come from and go to spans of device memory. The others are host arrays.
    """

    def __init__(
        self,
        context: Context,
        program: Program,
        resources: Resources,
        on_device: Collection[int] = (),
        timed: bool = False,
    ) -> None:
        self.context = context
        self.program = program
        self.layers_in_flight: tuple[int, ...] = ()  # when the device was lost
        self._on_device = on_device
        self._scope = Scope(context)
        self._recordings: dict[tuple[Span, ...], Recording] = {}  # by their lent spans, oldest first
        self._budget = context.pace.first_budget
        self._device_turn = threading.RLock()
        # With two lanes, one run's inputs and outputs can be on their way while the device works on another.
        self._lanes = _Lane(), _Lane()
        self._closed = False
        try:
            self._placed = PlacedProgram(self._scope, program, resources, timed)
            self.pipelines, self.nbytes = self._placed.pipelines, self._placed.memory.nbytes
            self._fence = self._scope.create("Fence")
        except BaseException:
            self.close()
            raise

    def run(self, arguments: Arguments) -> Outcome:
        """Run on these inputs. The outputs that stay on the device are copied to their targets."""
        lane = self._lanes[self._lanes[0].lock.locked()]
        try:
            with lane.lock:
                if self._closed:
                    raise ClosedError("the plan was dropped by another thread")
                return self._run_through(self._transfers_of(lane), arguments)
        finally:
            if self._closed:
                self.close()

    def _transfers_of(self, lane: _Lane) -> Transfers:
        """The host works on mapped blobs in place only until runs first overlap."""
        may_work_in_place = lane is self._lanes[0] and self._lanes[1].transfers is None
        if lane.transfers and lane.transfers.in_place and not may_work_in_place:
            lane.transfers.close()
            lane.transfers = None
        if lane.transfers is None:
            with self._device_turn if may_work_in_place else nullcontext():
                lane.transfers = Transfers(self._placed, self._on_device, may_work_in_place)
        return lane.transfers

    def _run_through(self, transfers: Transfers, arguments: Arguments) -> Outcome:
        with self._device_turn if transfers.in_place else nullcontext():
            transfers.upload(arguments)
            with self._device_turn:
                self._submit(self._recording(arguments.lent), transfers, arguments)
                if self._placed.checks:
                    self._placed.checks.verify()
                seconds = self._read_clock()
            return Outcome(*transfers.download(arguments), seconds)

    def _recording(self, lent: tuple[Span, ...]) -> Recording:
        recording = self._recordings.pop(lent, None)
        if recording and recording.budget != self._budget:
            recording.close()
            recording = None
        if recording is None:
            if len(self._recordings) >= MAX_RECORDINGS:
                self._recordings.pop(next(iter(self._recordings))).close()
            recording = Recording(self._placed, lent, self._budget)
        self._recordings[lent] = recording
        return recording

    def _submit(self, recording: Recording, transfers: Transfers, arguments: Arguments) -> None:
        """A lost device may still signal its fences, so every submission ends by writing a receipt."""
        prologue, epilogue = transfers.commands(recording, arguments)
        receipt, submissions = self._placed.receipt, recording.submissions
        word, measured = receipt.host.view(np.uint32), []
        for submission in submissions:
            before = [prologue] if submission is submissions[0] else []
            after = [epilogue] if submission is submissions[-1] else []
            try:
                word[0] = 0
                receipt.flush()
                start = time.perf_counter()
                self.context.execute([*before, submission.commands, *after], self._fence)
                measured.append(time.perf_counter() - start)
                receipt.invalidate()
                if word[0] != RECEIPT_WORD:
                    raise DeviceLostError("the device reported work as done that it did not finish")
            except DeviceLostError:
                dispatches = (self.program.dispatches[step] for step in submission.dispatches)
                self.layers_in_flight = tuple(sorted({layer for dispatch in dispatches for layer in dispatch.layers}))
                self.context.pace.note_loss(submission.seconds)
                raise
        # One short submission leaves nothing to cut anew.
        if len(submissions) > 1 or measured[0] > self.context.switches.submission_seconds:
            timed = list(map(Timed, recording.estimated_seconds(arguments.actuals), measured))
            self._budget = self.context.pace.next_budget(self._budget, timed)

    def _read_clock(self) -> Array:
        if not self._placed.queries:
            return np.zeros(0)
        info, ticks = self.context.info, np.zeros(len(self.program.dispatches) + 1, np.uint64)
        flags = vk.QUERY_RESULT_64_BIT | vk.QUERY_RESULT_WAIT_BIT
        memory = vk.ffi.from_buffer(ticks)
        vk.GetQueryPoolResults(self.context.handle, self._placed.queries, 0, ticks.size, ticks.nbytes, memory, 8, flags)
        return ((ticks - ticks[0]) & np.uint64((1 << info.timestamp_bits) - 1)) * info.timestamp_seconds

    def close(self) -> None:
        """Free it now, or else as soon as the last run in another thread has ended."""
        self._closed = True
        with ExitStack() as held:
            for lane in self._lanes:
                if not lane.lock.acquire(blocking=False):
                    return
                held.callback(lane.lock.release)
            for lane in self._lanes:
                if lane.transfers:
                    lane.transfers.close()
            while self._recordings:
                self._recordings.popitem()[1].close()
            self._scope.close()
            self.pipelines = []
