"""What happens when an attempt at a stage fails: a lost device, no memory, a refused kernel, or a loss in fp16."""

import threading
import weakref
from typing import Protocol

from ...core.errors import DeviceError, OutOfMemoryError
from ...core.graph import Graph
from ...core.inference import describe
from ...core.tensor.spec import Array
from ..device.context import ClosedError
from ..device.device import VulkanDevice
from ..device.driver import DeviceLostError
from ..device.memory import megabytes
from ..device.pipeline import PipelineError
from .estimate import device_bytes
from .fallbacks import Fallbacks
from .guard import Guard
from .stages import Part, Stage, StageCache

LAYERS_NAMED = 8
RECOVERABLE = (ClosedError, DeviceLostError, MemoryError, PipelineError)


class Session(Protocol):
    """What recovery needs of a VulkanBackend."""

    graph: Graph
    device: VulkanDevice
    fallbacks: Fallbacks
    stages: StageCache
    lock: threading.RLock

    def close(self) -> None: ...


sessions: "weakref.WeakSet[Session]" = weakref.WeakSet()


class Recovery:
    """Follows the attempts at one stage. A lost device and a lack of memory each get one more try.

    Fallbacks only grow, so the attempts that they cause come to an end too.
    """

    def __init__(self, session: Session, part: Part) -> None:
        self._session = session
        self._part = part
        self._was_lost = self._was_starved = False
        self._fallbacks_at_start = self._fallbacks = session.fallbacks.count
        self._stage: Stage | None = None

    def attempt(self, stage: Stage | None) -> None:
        """Note the stage that is tried next. It is None until it is planned."""
        self._stage, self._fallbacks = stage, self._session.fallbacks.count

    def from_error(self, error: BaseException) -> None:
        """Prepare another attempt after one of RECOVERABLE, or else raise."""
        session = self._session
        if isinstance(error, PipelineError):
            with session.lock:
                if self._stage and self._is_up_to_date():
                    session.fallbacks.learn_from_failures(self._stage.plan, error.failures)
        elif isinstance(error, DeviceLostError):
            in_flight = self._name_layers()
            session.close()
            if self._was_lost:
                raise DeviceError(f"the Vulkan device failed twice, {in_flight}: {error}") from error
            self._was_lost = True
        elif isinstance(error, MemoryError):
            _free_cached_plans(session)
            if self._was_starved:
                raise self._out_of_memory(error) from error
            self._was_starved = True
        # A ClosedError needs nothing: another thread closed the device or the plan, and both are made again.

    def accepts(self, flags: Array | None) -> bool:
        """Whether an attempt that left these records stands. If not, the layers concerned have fallen back."""
        session, fallbacks = self._session, self._session.fallbacks
        with session.lock:
            assert self._stage
            if not self._is_up_to_date():
                return False
            if flags is not None and flags.size:
                self._stage.guard = self._stage.guard or Guard(session.graph, self._stage.plan.program)
                if fallbacks.learn_from_loss(self._stage.guard.judge(flags)):
                    return False
            if fallbacks.count != self._fallbacks_at_start:
                # Only now, so that the new plan took over their weights.
                session.stages.discard(lambda key: key.fallbacks != fallbacks.count)
        return True

    def _is_up_to_date(self) -> bool:
        """Another thread may have learnt the same from the same plan."""
        return self._fallbacks == self._session.fallbacks.count

    def _name_layers(self) -> str:
        stage, graph = self._stage, self._session.graph
        in_flight = stage.executable.layers_in_flight if stage and stage.executable else ()
        layers = in_flight or (stage.plan.layers if stage else self._part.layers)
        names = ", ".join(describe(graph.layers[index]) for index in layers[:LAYERS_NAMED])
        if len(layers) > LAYERS_NAMED:
            names += f" and {len(layers) - LAYERS_NAMED} more, up to {describe(graph.layers[layers[-1]])}"
        return f"while {'running' if in_flight else 'preparing'} {names}"

    def _out_of_memory(self, error: MemoryError) -> OutOfMemoryError:
        device = self._session.device
        needs = f"needs {megabytes(device_bytes([self._stage], device))}" if self._stage else "cannot be planned"
        with device.context() as context:
            available = megabytes(context.available_bytes())
        return OutOfMemoryError(
            f"out of memory: this run {needs}, and {device.info().device_name()} has {available} available. "
            f"Use a smaller input, or tiles. The cause: {error or 'the host is out of memory'}"
        )


def _free_cached_plans(starved: Session) -> None:
    """Free the plans of this Net, and of every other on the device that is not in the middle of planning."""
    starved.close()
    for session in list(sessions):
        if session.device is starved.device and session.lock.acquire(blocking=False):
            try:
                session.close()
            finally:
                session.lock.release()
