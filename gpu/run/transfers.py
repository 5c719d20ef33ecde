"""The way of a run's inputs and sizes to the device, and of its outputs back."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...core.tensor.sizes import actual
from ...core.tensor.spec import Array
from ...core.tensor.trace import Actuals
from ..device.commands import Commands
from ..device.context import Scope
from ..device.driver import Handle
from ..device.memory import Span
from ..plan.memory_plan import aligned
from ..plan.program import Program, Storage, UniformValues, View
from .placed import RECEIPT_WORD, PlacedProgram
from .recording import Recording

_NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Arguments(NamedTuple):
    """All that differs from one run of an Executable to the next."""

    inputs: Mapping[int, Array | Span] = _NOTHING
    targets: Mapping[int, Span] = _NOTHING  # for the outputs that stay on the device
    actuals: Actuals = ()
    uniforms: UniformValues = _NOTHING
    lent: tuple[Span, ...] = ()  # for Program.caches


def staging_bytes(program: Program) -> int:
    """Return the host memory that inputs and outputs pass through, on a device that the host cannot reach."""
    outputs = {view.storage for view in program.outputs.values()}
    return sum(view.storage.nbytes for view in program.inputs.values()) + sum(each.nbytes for each in outputs)


def _used(view: View, actuals: Actuals) -> int:
    """Return the bytes of a view's storage that are in use in a run."""
    storage = view.storage
    return actual((storage.quads,), actuals)[0] * storage.format.quad_bytes


class Transfers:
    """One set of mapped buffers, with the commands before and after the dispatches that copy from and to them.

    With `may_work_in_place`, a blob that is mapped itself needs no such twin.
    """

    def __init__(self, placed: PlacedProgram, on_device: Collection[int], may_work_in_place: bool) -> None:
        self._placed = placed
        self._scope = Scope(placed.context)
        program = placed.program
        self._inputs = {blob: view for blob, view in program.inputs.items() if blob not in on_device}
        self._outputs = {blob: view for blob, view in program.outputs.items() if blob not in on_device}
        self._recorded_for: object = None
        self._commands: Commands | None = None
        self.in_place = False

        def twin(span: Span) -> Span:
            if not span.size or (span.mapped and may_work_in_place):
                self.in_place |= bool(span.size)
                return span
            return placed.staging.buffer(self._scope, span.size)

        def twins(views: Mapping[int, View]) -> dict[Storage, Span]:
            return {each: twin(placed.span(each)) for each in dict.fromkeys(view.storage for view in views.values())}

        try:
            self._uploads, self._downloads = twins(self._inputs), twins(self._outputs)
            self._flags = twin(placed.flags)
            if self._flags.size:  # a driver that executes nothing would leave old bytes, which look like losses
                self._flags.host[:] = 0
                self._flags.flush()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._scope.close()

    def upload(self, arguments: Arguments) -> None:
        """Write the host's inputs to mapped memory."""
        for blob, view in self._inputs.items():
            value, twin = arguments.inputs[blob], self._uploads[view.storage]
            assert isinstance(value, np.ndarray)
            numbers = twin.host.view(view.storage.format.host_type)[: aligned(value.size, 4)]
            if value.dtype == numbers.dtype:
                numbers[: value.size].reshape(value.shape)[...] = value
            else:
                with np.errstate(over="ignore"):
                    np.copyto(numbers[: value.size].reshape(value.shape), value, casting="unsafe")
            numbers[value.size :] = 0
            twin.part(0, numbers.nbytes).flush()

    def commands(self, recording: Recording, arguments: Arguments) -> tuple[Handle, Handle]:
        """Return the prologue and the epilogue. They are short, and recorded anew when sizes or VkMats change."""
        sources = {blob: span for blob, span in arguments.inputs.items() if isinstance(span, Span)}
        # The caches matter only through the recording, which has a buffer of grids of its own.
        purpose = recording, sources, arguments.targets, arguments.actuals, arguments.uniforms
        if purpose != self._recorded_for:
            self._recorded_for = None
            self._commands = commands = self._commands or Commands(self._scope)
            commands.reset()
            self._prologue = self._record_prologue(commands, recording, sources, arguments)
            self._epilogue = self._record_epilogue(commands, arguments)
            self._recorded_for = purpose
        return self._prologue, self._epilogue

    def _record_prologue(
        self, commands: Commands, recording: Recording, sources: Mapping[int, Span], arguments: Arguments
    ) -> Handle:
        placed, actuals = self._placed, np.array(arguments.actuals, np.float64)
        commands.begin()
        if placed.size_table.varies:
            placed.size_table.update(actuals, arguments.uniforms)
            commands.update(placed.sizes, placed.size_table.content)
        if recording.grids:
            commands.update(recording.grids, recording.grids_for(actuals))
        for blob, view in placed.program.inputs.items():
            span, used = placed.span(view.storage), _used(view, arguments.actuals)
            if source := sources.get(blob):
                commands.copy(source, span)
                commands.fill(span.part(source.size, used - source.size), 0)
            elif (twin := self._uploads[view.storage]) is not span:
                commands.copy(twin.part(0, used), span)
        return commands.end()

    def _record_epilogue(self, commands: Commands, arguments: Arguments) -> Handle:
        placed = self._placed
        commands.begin()
        for blob, target in arguments.targets.items():
            commands.copy(placed.span(placed.program.outputs[blob].storage).part(0, target.size), target)
        for storage, view in {view.storage: view for view in self._outputs.values()}.items():
            if (twin := self._downloads[storage]) is not (span := placed.span(storage)):
                commands.copy(span.part(0, _used(view, arguments.actuals)), twin)
        if self._flags is not placed.flags:
            commands.copy(placed.flags, self._flags)
        commands.barrier()
        commands.fill(placed.receipt, RECEIPT_WORD)
        return commands.end()

    def download(self, arguments: Arguments) -> tuple[dict[int, Array], Array]:
        """Return copies of the host's outputs, and the flags."""
        for twin in (*self._downloads.values(), self._flags):
            twin.invalidate()
        outputs = {blob: self._read(view, arguments.actuals) for blob, view in self._outputs.items()}
        if not self._flags.size:
            return outputs, np.zeros(0, np.uint32)
        return outputs, self._flags.host.view(np.uint32).copy()

    def _read(self, view: View, actuals: Actuals) -> Array:
        dtype, memory = view.storage.format.host_type, self._downloads[view.storage].host
        offset, *strides = (dtype.itemsize * each for each in actual((view.offset, *view.strides), actuals))
        return np.ndarray(actual(view.shape, actuals), dtype, memory, offset, strides).copy()
