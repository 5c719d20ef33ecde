"""Make a software device compile on two cores.

lavapipe turns a kernel into machine code at its first dispatch, on the one thread of its queue, and keeps the code in
a cache on disk. So while a first run works through its kernels from the front, a second logical device dispatches
empty grids of them from the back, and the run finds those in the cache.
"""

import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from ...core.errors import DeviceError
from ..device.device import VulkanDevice
from ..device.parallel import core_count, helpers, taken
from ..device.switches import Switches
from ..plan.program import Dispatch, Program, Storage
from ..plan.traits import traits_of
from .executable import Executable, Resources
from .transfers import Arguments
from .weights import WeightStore

FEWEST_KERNELS = 3

logger = logging.getLogger(__name__)


def _empty(dispatch: Dispatch) -> Program:
    """Return a program that has the driver compile a dispatch's kernel, for the same formats, and runs nothing."""
    bindings = tuple(
        binding._replace(storage=Storage(1, binding.storage.format, binding.storage.image_width), first_quad=0, quads=1)
        for binding in dispatch.bindings
    )
    idle = Dispatch(dispatch.shader, bindings, dispatch.sizes, 0, dispatch.layers, dispatch.variant, 0, 0)
    return Program(dispatches=[idle])


def _help(index: int, pending: deque[Dispatch]) -> None:
    try:
        with closing(VulkanDevice(index, Switches())) as device, device.context() as context:
            weights = WeightStore(context, device.blob_allocator)
            resources = Resources(device.blob_allocator, device.staging_allocator, weights, device.pipeline_cache)
            for dispatch in taken(pending):
                with closing(Executable(context, _empty(dispatch), resources)) as executable:
                    executable.run(Arguments())
                device.pipeline_cache.clear()
                context.collect()
    except DeviceError as error:
        logger.info("kernels are not compiled ahead: %s", error)


def _helps(device: VulkanDevice) -> bool:
    has_cache = os.environ.get("MESA_SHADER_CACHE_DISABLE", "false") in ("false", "0")
    is_plain = device.switches == Switches()
    return traits_of(device.capabilities).compiles_at_first_dispatch and has_cache and is_plain and core_count() > 1


@contextmanager
def compiling_ahead(device: VulkanDevice, cold: Sequence[Dispatch]) -> Iterator[None]:
    """Have the kernels of these dispatches compiled, last first, for as long as the block lasts."""
    # The machine code depends on the formats of the texels too.
    kernels = {(each.shader, *(binding.storage.format for binding in each.bindings)): each for each in cold}
    pending = deque(list(kernels.values())[:0:-1])
    # Just one helper, as each needs some 30 MiB for a compiler of its own.
    count = int(len(kernels) >= FEWEST_KERNELS and _helps(device))
    with helpers(count, lambda: _help(device.index, pending), pending.clear):
        yield
