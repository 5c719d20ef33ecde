"""Make a software device compile on every core.

lavapipe turns a kernel into machine code at its first dispatch, on the one thread of its queue, and keeps the code in
a cache on disk. So while a first run works through its kernels from the front, other logical devices dispatch empty
grids of them from the back, and the run finds those in the cache.
"""

import logging
import os
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ..core.errors import DeviceError
from .device import VulkanDevice
from .executable import Executable, Resources
from .parallel import core_count
from .program import Dispatch, Program, Storage
from .switches import Switches
from .weights import WeightStore

MAX_HELPERS = 3  # each needs memory for a compiler of its own
KERNELS_A_HELPER = 3

logger = logging.getLogger(__name__)


def _empty(dispatch: Dispatch) -> Program:
    """Return a program that has the driver compile a dispatch's kernel, for the same formats, and runs nothing."""
    bindings = tuple(
        binding._replace(storage=Storage(1, binding.storage.format, binding.storage.image_width), first_quad=0, quads=1)
        for binding in dispatch.bindings
    )
    idle = Dispatch(dispatch.shader, bindings, dispatch.sizes, 0, dispatch.layers, dispatch.variant, 0, 0)
    return Program(dispatches=[idle], flag_count=64 * dispatch.shader.flags)


def _help(index: int, pending: deque[Dispatch]) -> None:
    try:
        device = VulkanDevice(index, Switches())
        with device.context() as context:
            try:
                weights = WeightStore(context, device.blob_allocator)
                resources = Resources(device.blob_allocator, device.staging_allocator, weights, device.pipeline_cache)
                with suppress(IndexError):
                    while True:
                        Executable(context, _empty(pending.pop()), resources).run({}, {})
            finally:
                device.close()
    except DeviceError as error:
        logger.info("kernels are not compiled ahead: %s", error)


@contextmanager
def compiling_ahead(device: VulkanDevice, cold: Sequence[Dispatch]) -> Iterator[None]:
    """Have the kernels of these dispatches compiled, last first, for as long as the block lasts."""
    pending = deque(cold[1:])
    helps = device.capabilities.device_class == "software" and device.switches == Switches()
    if os.environ.get("MESA_SHADER_CACHE_DISABLE", "false") not in ("false", "0"):
        helps = False
    helpers = []
    try:
        with suppress(RuntimeError):  # no more threads can be started
            for _ in range(helps * min(MAX_HELPERS, core_count() - 1, len(cold) // KERNELS_A_HELPER)):
                helper = threading.Thread(target=_help, args=(device.index, pending), name="vkncnn-warm-up")
                helper.start()
                helpers.append(helper)
        yield
    finally:
        pending.clear()
        for helper in helpers:
            helper.join()
