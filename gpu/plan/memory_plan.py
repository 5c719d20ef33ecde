"""Where each storage of a program lives. Nothing here needs a device."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from .capabilities import Capabilities
from .program import Format, Program, Storage
from .traits import traits_of

Key = TypeVar("Key", bound=Hashable)
STEPS_PER_BUCKET = 16
LARGEST_ARENA = 1 << 30


class Life(NamedTuple):
    """The first and the last dispatch that need a storage. Inputs begin at -1, and outputs outlive them all."""

    first: int
    last: int


class ImageShape(NamedTuple):
    format: Format
    width: int
    height: int

    @classmethod
    def of(cls, storage: Storage) -> "ImageShape":
        return cls(storage.format, storage.image_width, max(1, -(-storage.capacity // storage.image_width)))

    @property
    def nbytes(self) -> int:
        return self.width * self.height * self.format.quad_bytes


def aligned(size: int, alignment: int) -> int:
    return -(-size // alignment) * alignment


def viewed_bytes(size: int, capabilities: Capabilities) -> int:
    """Return the range for a texel view of this many bytes, for which every buffer leaves room.

    lavapipe takes bits 8 to 15 of the range for a count of mip levels, and compiles a kernel anew when they are zero.
    """
    return size if size & 0xFF00 or not traits_of(capabilities).recompiles_for_round_sizes else size + 256


def lifetimes(program: Program) -> dict[Storage, Life]:
    """Return the life of every storage, constants included, in order of birth."""
    first = {view.storage: -1 for view in program.inputs.values()}
    last = dict(first)
    for step, dispatch in enumerate(program.dispatches):
        for binding in dispatch.bindings:
            first.setdefault(binding.storage, step)
            last[binding.storage] = step
    for view in program.outputs.values():
        first.setdefault(view.storage, -1)
        last[view.storage] = len(program.dispatches)
    return {storage: Life(step, last[storage]) for storage, step in first.items()}


def constants_of(program: Program) -> list[Storage]:
    return [storage for storage in lifetimes(program) if storage.constant]


def pack_arenas(
    sizes: Mapping[Key, int], lives: Mapping[Key, Life], arena_limit: int
) -> tuple[dict[Key, tuple[int, int]], list[int]]:
    """Return each key's arena and offset, and the arenas' sizes.

    Largest first, each goes to the lowest place that is free for all of its life. Only one that is larger than
    `arena_limit` makes an arena that large.
    """
    places: dict[Key, tuple[int, int]] = {}
    arenas: list[int] = []
    # Neighbours in time are found through buckets, so that a long chain takes linear time.
    buckets: defaultdict[int, list[tuple[int, int, int, int, int]]] = defaultdict(list)
    for key in sorted(sizes, key=sizes.__getitem__, reverse=True):
        size, (first, last) = sizes[key], lives[key]
        mine = [buckets[index] for index in range(first // STEPS_PER_BUCKET, last // STEPS_PER_BUCKET + 1)]
        taken = {other for bucket in mine for other in bucket if other[3] <= last and first <= other[4]}
        arena = offset = 0
        for other_arena, start, end, _, _ in sorted(taken):
            if other_arena > arena or (other_arena == arena and offset + size <= start):
                break
            if other_arena == arena:
                offset = max(offset, end)
                if offset + size > max(arena_limit, arenas[arena]):
                    arena, offset = arena + 1, 0
        if arena == len(arenas):
            arenas.append(0)
        arenas[arena] = max(arenas[arena], offset + size)
        places[key] = arena, offset
        for bucket in mine:
            bucket.append((arena, offset, offset + size, first, last))
    return places, arenas


def share_images(lives: Mapping[Storage, Life]) -> tuple[dict[Storage, int], list[ImageShape]]:
    """Return each storage's image, and the images. Storages of one format and width take turns in an image."""
    owners: dict[Storage, int] = {}
    shapes: list[ImageShape] = []
    busy_until: list[int] = []
    for storage in sorted(lives, key=lives.__getitem__):
        shape, (first, last) = ImageShape.of(storage), lives[storage]
        free = [index for index, other in enumerate(shapes) if busy_until[index] < first and other[:2] == shape[:2]]
        index = min(free, key=lambda index: abs(shapes[index].height - shape.height), default=len(shapes))
        if index == len(shapes):
            shapes.append(shape)
            busy_until.append(last)
        shapes[index] = shape._replace(height=max(shape.height, shapes[index].height))
        busy_until[index] = last
        owners[storage] = index
    return owners, shapes


def _off_powers_of_two(shape: ImageShape, limit: int) -> ImageShape:
    """lavapipe compiles a kernel anew for an image whose height is a power of two."""
    return shape._replace(height=min(max(3, shape.height + (shape.height.bit_count() == 1)), limit))


@dataclass
class MemoryPlan:
    """The memory of one program, apart from its constants and its KV caches."""

    lives: dict[Storage, Life]
    constants: list[Storage]
    arenas: list[int]
    places: dict[Storage, tuple[int, int]]  # arena and offset
    images: list[ImageShape]
    image_of: dict[Storage, int]
    sizes_offsets: list[int]  # of each Dispatch.sizes, in one uniform buffer
    sizes_bytes: int
    flag_bytes: int

    @property
    def nbytes(self) -> int:
        images = sum(image.nbytes for image in self.images)
        return sum(self.arenas) + images + self.sizes_bytes + self.flag_bytes


def _place_sizes(program: Program, alignment: int) -> tuple[list[int], int]:
    """Return each dispatch's offset in the uniform buffer, and its length. Equal sizes share their place."""
    places: dict[Hashable, int] = {}
    offsets, end = [], 0
    for dispatch in program.dispatches:
        offsets.append(places.setdefault((dispatch.sizes, dispatch.traced, dispatch.uniforms), end))
        if offsets[-1] == end:
            end += aligned(max(1, len(dispatch.sizes)), alignment)
    return offsets, end


def plan_memory(program: Program, capabilities: Capabilities, guard_bytes: int = 0) -> MemoryPlan:
    alignment = capabilities.offset_alignment
    everything = lifetimes(program)
    lives = {storage: life for storage, life in everything.items() if not (storage.constant or storage.lent)}
    # Whole cache lines keep one kernel's threads from sharing a line with another blob.
    step = max(alignment, 64)
    sizes = {
        storage: aligned(viewed_bytes(storage.nbytes, capabilities) + guard_bytes, step)
        for storage in lives
        if not storage.image_width
    }
    places, arenas = pack_arenas(sizes, lives, min(LARGEST_ARENA, capabilities.max_allocation))
    image_of, images = share_images({storage: life for storage, life in lives.items() if storage.image_width})
    if traits_of(capabilities).recompiles_for_round_sizes:
        images = [_off_powers_of_two(shape, capabilities.max_image_size) for shape in images]
    sizes_offsets, sizes_bytes = _place_sizes(program, alignment)
    constants = [storage for storage in everything if storage.constant]
    return MemoryPlan(
        lives, constants, arenas, places, images, image_of, sizes_offsets, sizes_bytes, program.flag_bytes
    )
