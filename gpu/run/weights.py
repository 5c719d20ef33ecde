"""The weights of one Net on the device, uploaded once and kept while any of its plans needs them."""

from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from ..device import transfer
from ..device.allocator import VkAllocator
from ..device.context import Context, Scope
from ..device.memory import ALIGNMENT, Image, Span
from ..plan.memory_plan import ImageShape, aligned, viewed_bytes
from ..plan.program import Storage


def identity(storage: Storage) -> Hashable:
    """Return what is equal for the constants of different plans that hold the same bytes."""
    assert storage.constant
    if storage.constant.key is None:
        return storage
    return storage.constant.key, storage.nbytes, storage.image_width


@dataclass
class _Resident:
    place: Span | Image
    scope: Scope
    users: int = 0


class WeightStore:
    def __init__(self, context: Context, allocator: VkAllocator) -> None:
        self.context = context
        self._allocator = allocator
        self._residents: dict[Hashable, _Resident] = {}

    def acquire(self, scope: Scope, storages: Sequence[Storage], staging: VkAllocator) -> dict[Storage, Span | Image]:
        """Return the place of each constant, which stays there for the life of `scope`."""
        keys = {storage: identity(storage) for storage in storages}
        self._upload({key: each for each, key in keys.items() if key not in self._residents}, staging)
        for key in keys.values():
            self._residents[key].users += 1
            scope.on_close(partial(_release, self._residents, key))
        return {storage: self._residents[key].place for storage, key in keys.items()}

    def _upload(self, missing: dict[Hashable, Storage], staging: VkAllocator) -> None:
        """Make all of these resident, or none."""
        sizes = {
            key: aligned(viewed_bytes(each.nbytes, self.context.capabilities), ALIGNMENT)
            for key, each in missing.items()
        }
        upcoming = sum(sizes.values())
        arrived: dict[Hashable, _Resident] = {}
        with ExitStack() as on_failure:
            with transfer.uploading(self.context, staging, upcoming) as uploads:
                # Largest first: the host's passing copies are then at their largest while the device holds the least.
                for key in sorted(missing, key=lambda key: -sizes[key]):
                    scope = on_failure.enter_context(Scope(self.context))
                    arrived[key] = _Resident(self._place(scope, missing[key], uploads, upcoming), scope)
                    upcoming -= sizes[key]
            on_failure.pop_all()
        self._residents.update(arrived)

    def _place(self, scope: Scope, storage: Storage, uploads: transfer.Uploads, upcoming: int) -> Span | Image:
        assert storage.constant
        data = transfer.as_bytes(storage.constant.pack())
        assert data.size <= storage.nbytes, f"{storage.constant.key} is larger than its storage"
        if storage.image_width:
            image = self._allocator.image(scope, *ImageShape.of(storage))
            uploads.write_image(image, data)
            return image
        span = self._allocator.buffer(scope, viewed_bytes(storage.nbytes, self.context.capabilities), upcoming).part(
            0, storage.nbytes
        )
        uploads.write(span, data)
        return span


def _release(residents: dict[Hashable, _Resident], key: Hashable) -> None:
    residents[key].users -= 1
    if not residents[key].users:
        residents.pop(key).scope.close()
