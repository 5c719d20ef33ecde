"""Writes blobs into the slots that concats.py finds for them."""

from ...core.tensor.spec import Shape
from . import views
from .builder import Builder
from .concats import CHANNELS, Slot
from .program import Access, Format, View
from .values import Pending, Value

# A kernel reads one part of a home and writes another, which it can do only through storage buffers.
FEWEST_BUFFERS = 16


def store_at_home(builder: Builder, slot: Slot, value: Pending) -> None:
    """Compute a blob into its slot, unless that has another layout or format."""
    is_wide = value.layers[-1] in builder.wide_results or not builder.wide_layers.isdisjoint(value.layers)
    if value.axis == CHANNELS and not is_wide:
        place = slot_view(builder, slot, value.shape, builder.blob_format(value.layers))
        if place:
            fill(builder, slot, place, 0, value)
            value.stored = place


def slot_view(builder: Builder, slot: Slot, shape: Shape, format: Format) -> View | None:
    """Return the memory of a slot for a blob of this shape, unless the device or the format rules it out."""
    has_buffers = builder.traits.reads is Access.BUFFER and builder.capabilities.max_storage_buffers >= FEWEST_BUFFERS
    if not has_buffers or builder.option.use_image_storage:
        return None
    home = slot.home
    home.view = home.view or builder.allocate(home.shape, CHANNELS, format, spaced=True)
    return (
        views.sliced(home.view, CHANNELS, slot.start, shape[CHANNELS]) if home.view.storage.format is format else None
    )


def fill(builder: Builder, slot: Slot, place: View, start: int, value: Value) -> None:
    """Write a value into a slot's memory from the channel `start` on, unless it is there already."""
    count = value.shape[CHANNELS]
    channels = range(slot.start + start, slot.start + start + count)
    if not slot.home.written.issuperset(channels):
        builder.write(views.sliced(place, CHANNELS, start, count), CHANNELS, value, keep_tail=False)
        slot.home.written.update(channels)
