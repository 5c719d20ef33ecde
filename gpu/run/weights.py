"""The weights of one Net on the device, uploaded once and kept while any of its plans needs them."""

from collections.abc import Hashable, Sequence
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
        missing = {
            key: aligned(viewed_bytes(each.nbytes), ALIGNMENT)
            for each, key in keys.items()
            if key not in self._residents
        }
        upcoming = sum(missing.values())
        places = {}
        # Largest first: the host's passing copies are then at their largest while the device holds the least.
        for storage in sorted(storages, key=lambda storage: -storage.nbytes):
            key = keys[storage]
            if key not in self._residents:
                self._residents[key] = self._upload(storage, staging, upcoming)
                upcoming -= missing.get(key, 0)
            resident = self._residents[key]
            resident.users += 1
            scope.on_close(partial(_release, self._residents, key))
            places[storage] = resident.place
        return places

    def _upload(self, storage: Storage, staging: VkAllocator, upcoming: int) -> _Resident:
        assert storage.constant
        scope = Scope(self.context)
        try:
            data = transfer.as_bytes(storage.constant.pack())
            assert data.size <= storage.nbytes, f"{storage.constant.key} is larger than its storage"
            if storage.image_width:
                image = self._allocator.image(scope, *ImageShape.of(storage))
                transfer.write_image(self.context, image, data, staging)
                return _Resident(image, scope)
            span = self._allocator.buffer(scope, viewed_bytes(storage.nbytes), upcoming).part(0, storage.nbytes)
            transfer.write(span, data, staging)
            return _Resident(span, scope)
        except BaseException:
            scope.close()
            raise


def _release(residents: dict[Hashable, _Resident], key: Hashable) -> None:
    residents[key].users -= 1
    if not residents[key].users:
        residents.pop(key).scope.close()
