"""The object through which lowerings add to a plan."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ...core.formats.datareader import release_pages
from ...core.graph import Graph
from ...core.option import Option, narrowed
from ...core.tensor.sizes import always, always_equal, capacity, formulas, roomiest, typical
from ...core.tensor.spec import Array, Shape
from . import views
from .binding import bind, page_count, page_quads, storage_of
from .concats import Slot
from .copies import transposing
from .packing import encode, fits_half, pad_to
from .program import Cache, Constant, Dispatch, Format, Storage, View
from .source import HALF_FORMATS
from .target import Choice, Target
from .traits import traits_of
from .values import Kernel, Known, Pending, Rows, Step, Unsupported, Value

MAX_STEPS = 16
MAX_OPERANDS = 10
MAX_QUADS = 1 << 29  # kernels index single numbers with 32-bit ints
IMAGE_WIDTH = 256
CACHE_LINE = 64
LEAST_SPACED_ROWS = 16


class Builder:
    """Collects dispatches. `layer` and `option` are those of the layer being lowered."""

    def __init__(
        self, graph: Graph, target: Target, given: Collection[int] = (), repeats: Mapping[int, int] | None = None
    ) -> None:
        self.graph = graph
        self.repeats = repeats or {}  # for a given KV cache that stores each head once, how often it is repeated
        self.caches: list[Cache] = []
        self._given = given
        self.target = target
        self.capabilities = target.capabilities
        self.traits = traits_of(target.capabilities)
        self.dispatches: list[Dispatch] = []
        self.slots: Mapping[int, Slot] = {}  # of the blobs that belong inside a Concat's result
        self.choices: list[Choice] = []
        self.multipliers: set[str] = set()  # those in use, which the device must check before the plan runs
        self.wide_layers = set(target.widened)
        self.fp32_results: Collection[int] = ()  # layers whose result is fp32, whatever their weights and scratch are
        self.wide_results: set[int] = set()  # those of them that are lowered, so that what is stored now is no scratch
        self.layer = 0
        self.input_types: Sequence[np.dtype] = ()
        self.option: Option = target.option
        self._wide_storages: set[Storage] = set()
        self._constants: dict[Hashable, Storage] = {}
        self._repacked: dict[Hashable, View] = {}

    def enter(self, layer: int) -> None:
        self.layer = layer
        self.option = self._option_of(layer)

    # What the device and the options allow

    def choose(self, family: str, sizes: Sequence[object], candidates: Sequence[str]) -> str:
        """Pick a kernel variant. The first candidate is the default, and the last is the most portable."""
        words = (str(typical(size) if isinstance(size, int) else size) for size in sizes)
        problem = f"{family} {' '.join(words)} {self.blob_format().glsl}"
        asked = (self.target.variants.get(problem), self.target.variants.get(family))
        chosen = next((name for name in asked if name and name in candidates), candidates[0])
        if self.layer in self.target.portable:
            chosen = candidates[-1]
        self.choices.append(Choice(family, problem, tuple(dict.fromkeys(candidates)), chosen, self.layer))
        return chosen

    def has_subgroup(self, *operations: str) -> bool:
        """Whether these classes of subgroup operation may be used, on a known subgroup size."""
        allowed = self.option.use_subgroup_ops and self.layer not in self.target.portable
        return (
            allowed
            and self.capabilities.subgroup_size > 0
            and all(
                name in self.capabilities.subgroup_operations and getattr(self.option, f"use_subgroup_{name}", True)
                for name in ("basic", *operations)
            )
        )

    def blob_format(self, layers: Sequence[int] = ()) -> Format:
        """Return the format for what these layers compute, or the current one: the widest that any asks for."""
        if len(layers) < 2:
            return self._format_of(layers[0] if layers else self.layer)
        formats = set(map(self._format_of, layers))
        return formats.pop() if len(formats) == 1 else Format.FP32

    def result_format(self) -> Format:
        """Return the format for a lowering that has to store its layer's result itself."""
        return Format.FP32 if self.layer in self.fp32_results else self.blob_format()

    def int8_format(self) -> Format:
        if self.option.use_int8_storage and self.capabilities.int8_storage:
            return Format.INT8
        return Format.INT8_PACKED if self.option.use_int8_packed else self.blob_format()

    # Memory

    def allocate(
        self, shape: Shape, axis: int, format: Format | None = None, *, image: bool = True, spaced: bool = False
    ) -> View:
        """Return new, unset memory whose quads run along `axis`. If `spaced`, there may be gaps between its rows."""
        format = format or self.blob_format()
        gap = self._row_gap(shape, axis, format) if spaced else 0
        storage = self._storage(views.packed_quads(shape, axis, gap), format)
        if format is Format.FP32 and self.layer in self.fp32_results:
            self._wide_storages.add(storage)
        if image and self.option.use_image_storage:
            storage.image_width = self._image_width(storage.capacity)
        return views.packed(storage, shape, axis, gap)

    def weights(
        self, name: Hashable, source: Array, quads: int, pack: Callable[[], Array], *, exact: bool = False
    ) -> Storage:
        """Return the layer's weights, which `pack` makes from `source` once for the Net. `name` tells layouts apart.

        They are kept in the layer's format, unless they must be `exact` or lie outside that format's range.
        """
        format = self.int8_format() if source.dtype == np.int8 else self.blob_format()
        if exact or (format in HALF_FORMATS and not fits_half(source)):
            format = Format.FP32

        def pack_and_release() -> Array:
            packed = encode(pack(), format)
            release_pages(source)
            return packed

        return self.constant((self.layer, name, format), quads, format, pack_and_release)

    def constant(self, key: Hashable | None, quads: int, format: Format, pack: Callable[[], Array]) -> Storage:
        """Return memory that holds the bytes which `pack` gives. The plans of a Net share it by its key."""
        if key is None or key not in self._constants:
            self._constants[key] = self._storage(int(quads), format, Constant(key, pack))
        return self._constants[key]

    def known(self, name: Hashable, array: Array) -> Known:
        """Make a Value of one of the layer's own arrays. It stays in fp32."""
        return Known(array, (self.layer, name))

    def is_given(self, blob: int) -> bool:
        """Whether a blob comes from outside this plan, and not in a VkMat."""
        return blob in self._given

    def cache(self, past: int, present: int, quads: int, layout: Any) -> Storage:
        """Return the memory of a KV cache, which holds the given blob `past` and is handed out as `present`."""
        format, page = layout.format, page_quads(layout.format, self.capabilities)
        self._check_size(quads, format)
        # Only the number of its pages is planned, so it grows without a new plan.
        storage = Storage(quads, format, lent=True, capacity=int(views.ceil_div(quads, page)) * page)
        self.caches.append(Cache(storage, past, present, layout))
        return storage

    # From any Value to memory

    def view(self, value: Value, format: Format | None = None) -> View:
        """Return the value in memory, in whatever layout is cheapest."""
        if isinstance(value, View):
            return value
        if isinstance(value, Known):
            return self._upload(value, len(value.shape) - 1)
        if value.stored is None:
            value.stored = self.store(value, format, spaced=True)
        return value.stored

    def packed(self, value: Value, axis: int) -> View:
        """Return the value with aligned quads along `axis`."""
        if isinstance(value, Known):
            return self._upload(value, axis)
        view = self.view(value)
        if views.is_packed(view, axis):
            return view
        format = self._copy_format(view)
        key = view.storage, axis, format, formulas((*view.shape, *view.strides, view.offset))
        if key not in self._repacked:
            self._repacked[key] = self.store(self.copy(view, axis), format, spaced=True)
        return self._repacked[key]

    def rows(self, value: Value, axis: int, shape: Shape | None = None) -> Rows:
        """Return the value as an operand that is read by row and quad, stretched to `shape`. Never copies."""
        view = self._upload(value, axis) if isinstance(value, Known) else self.view(value)
        return Rows(views.broadcast(view, shape) if shape else view, axis)

    def store(self, value: Pending, format: Format | None = None, *, image: bool = True, spaced: bool = False) -> View:
        """Run a pending kernel into new memory."""
        wide_result = value.layers[-1] in self.wide_results
        format = format or (Format.FP32 if wide_result else self.blob_format(value.layers))
        view = self.allocate(value.shape, value.axis, format, image=image, spaced=spaced)
        if wide_result or not self.wide_layers.isdisjoint(value.layers):
            self._wide_storages.add(view.storage)
        self._dispatch(value.kernel, value.steps, Rows(view, value.axis), value.layers)
        return view

    def write(self, destination: View, axis: int, value: Value, *, keep_tail: bool = True) -> None:
        """Put a value into a slice of memory that was allocated along `axis`.

        The lanes around the slice keep their values. Without `keep_tail`, those after it may be lost.
        """
        starts_a_quad = always(destination.offset % 4 == 0)
        shift = 0 if starts_a_quad else destination.offset % 4
        merges = not starts_a_quad or (keep_tail and not always(destination.shape[axis] % 4 == 0))
        in_place = isinstance(value, Pending) and value.stored is None and value.axis == axis and starts_a_quad
        if not (isinstance(value, Pending) and in_place and value.shape == destination.shape):
            source = self.rows(value, axis, destination.shape)._replace(shift=shift)
            value = self.pending(Kernel("elementwise"), destination.shape, axis, Step("{0}", (source,)))
            if starts_a_quad:
                value = self.copy(source.view, axis)
        self._dispatch(value.kernel, value.steps, Rows(destination, axis, shift), self._joined(value), merges)

    # Kernels

    def pending(self, kernel: Kernel, shape: Shape, axis: int, *steps: Step) -> Pending:
        """Return the blob that a kernel gives to `emit`."""
        return Pending(kernel, shape, axis, steps, (self.layer,))

    def launch(self, kernel: Kernel) -> None:
        """Run a kernel that has no `emit`, only `writes` and `threads`."""
        self._dispatch(kernel, (), None, (self.layer,))

    def copy(self, view: View, axis: int) -> Pending:
        """Return a copy of a view, with its quads along `axis`."""
        if kernel := transposing(view, axis):
            return self.pending(kernel, view.shape, axis)
        return self.pending(Kernel("elementwise"), view.shape, axis, Step("{0}", (Rows(view, axis),)))

    def apply(self, expression: str, *operands: Value | float) -> Pending:
        """Return an elementwise result, inside the kernel that computes an operand wherever that is possible.

        `expression` is GLSL over the vec4s {0}, {1}... The operands have one rank, and are broadcast.
        """
        blobs = [operand for operand in operands if isinstance(operand, View | Pending | Known)]
        shape = tuple(map(max, zip(*(blob.shape for blob in blobs), strict=True)))
        hosts = (blob for blob in blobs if isinstance(blob, Pending) and self._has_room(blob, shape, blobs))
        host = next(hosts, None)
        axis = host.axis if host else self.inner_axis(max(blobs, key=_weight_in_layout))
        arguments = tuple(
            None if operand is host
            else self.rows(operand, axis, shape) if isinstance(operand, View | Pending | Known)
            else 1.0 * operand
            for operand in operands
        )  # fmt: skip
        step = Step(expression, arguments)
        if host:
            return Pending(host.kernel, shape, axis, (*host.steps, step), self._joined(host))
        return self.pending(Kernel("elementwise"), shape, axis, step)

    # Shapes

    def inner_axis(self, value: Value) -> int:
        """Return the axis along which the value's quads run, or had best run."""
        if isinstance(value, Known):
            return len(value.shape) - 1
        return value.axis if isinstance(value, Pending) else views.inner_axis(value)

    def reshape(self, value: Value, shape: Shape) -> Value:
        """Give the numbers, in C order, a new shape. Copies only where strides cannot do it."""
        if always_equal(shape, value.shape):
            return value
        if isinstance(value, Known):
            return Known(value.array.reshape(shape), value.key and (value.key, shape))
        if isinstance(value, Pending) and value.stored is None:
            before, length = prod(value.shape[: value.axis]), value.shape[value.axis]
            for axis, size in enumerate(shape):
                if always_equal((size, prod(shape[:axis])), (length, before)):
                    return value.seen_as(shape, axis)
        view = self._stored_to_be_moved(value)
        if same := views.reshaped(view, shape):
            return same
        return views.dense(self.view(self.flattened(view), self._copy_format(view)).storage, shape)

    def flattened(self, view: View) -> Pending:
        """Return a view's numbers in C order, as one row."""
        sizes, strides = zip(*views.collapsed(view.shape, view.strides), strict=True)
        missing = max(0, 5 - len(sizes))
        if len(sizes) > 5:
            raise Unsupported("it would flatten more than five axes")
        source = View(view.storage, (1,) * missing + sizes, (0,) * missing + strides, view.offset)
        kernel = Kernel("flatten", {"x": source}, {"size": source.shape}, {"AXES": len(sizes)})
        return self.pending(kernel, (prod(sizes),), 0)

    def permute(self, value: Value, order: Sequence[int]) -> Value:
        """Reorder the axes, as numpy's transpose does. Never copies."""
        if isinstance(value, Known):
            return Known(value.array.transpose(order), value.key and (value.key, "permuted", tuple(order)))
        if isinstance(value, Pending) and value.stored is None:
            outer = [axis for axis in order if axis != value.axis and not always(value.shape[axis] == 1)]
            if outer == sorted(outer):
                shape = tuple(value.shape[axis] for axis in order)
                return value.seen_as(shape, list(order).index(value.axis))
        return views.permuted(self._stored_to_be_moved(value), order)

    def _stored_to_be_moved(self, value: Value) -> View:
        """What a layer has computed and only rearranges is as good as its result."""
        is_own = isinstance(value, Pending) and self.layer in value.layers
        return self.view(value, Format.FP32 if is_own and self.layer in self.fp32_results else None)

    def _option_of(self, layer: int) -> Option:
        return narrowed(self.target.option, self.graph.layers[layer].featmask)

    def _format_of(self, layer: int) -> Format:
        if layer in self.wide_layers:
            return Format.FP32
        option = self._option_of(layer)
        if option.use_bf16_storage or option.use_bf16_packed:
            return Format.BF16
        if option.use_fp16_storage and self.capabilities.fp16_storage:
            return Format.FP16
        return Format.FP16_PACKED if option.use_fp16_packed else Format.FP32

    def _copy_format(self, view: View) -> Format:
        return Format.FP32 if view.storage in self._wide_storages else self.blob_format()

    def _storage(self, quads: int, format: Format, constant: Constant | None = None) -> Storage:
        return Storage(quads, format, constant=constant, capacity=capacity(quads, self._check_size(quads, format)))

    def _check_size(self, quads: int, format: Format) -> int:
        """Refuse a storage that the device cannot have, and return the most quads that it can."""
        limit = min(MAX_QUADS, self.capabilities.max_allocation // format.quad_bytes)
        if quads == 0:
            raise Unsupported("one of its blobs is empty")
        if quads > limit:
            raise Unsupported("one of its blobs is larger than the device's largest allocation")
        return limit

    def _row_gap(self, shape: Shape, axis: int, format: Format) -> int:
        """Return the quads to leave after each row, so that rows which are read together do not evict each other."""
        period = self.traits.cache_period
        collides = period and typical(views.quads_of(shape[axis])) * format.quad_bytes % period == 0
        has_rows = collides and typical(prod(views.without(shape, axis))) >= LEAST_SPACED_ROWS
        return CACHE_LINE // format.quad_bytes if has_rows else 0

    def _image_width(self, quads: int) -> int:
        """Return a power of two, or 0 for a blob past the image limits."""
        limit = self.capabilities.max_image_size
        width = max(min(IMAGE_WIDTH, 1 << limit.bit_length() - 1), 1 << (views.ceil_div(quads, limit) - 1).bit_length())
        return width if width <= limit else 0

    def _upload(self, value: Known, axis: int) -> View:
        def pack() -> Array:
            return encode(pad_to(np.moveaxis(value.array, axis, -1), -1, 4), Format.FP32)

        key = value.key and (value.key, value.shape, axis)
        return views.packed(
            self.constant(key, views.packed_quads(value.shape, axis), Format.FP32, pack), value.shape, axis
        )

    def _joined(self, value: Pending) -> tuple[int, ...]:
        return value.layers if value.layers[-1] == self.layer else (*value.layers, self.layer)

    def _has_room(self, host: Pending, shape: Shape, blobs: Sequence[Value]) -> bool:
        """Whether a pending kernel can take one more step, which reads the other blobs."""
        if host.stored is not None or host.shape != shape or len(host.steps) >= MAX_STEPS:
            return False
        operands = [*host.kernel.reads.values(), *host.kernel.writes.values()]
        operands += [operand for step in host.steps for operand in step.operands if isinstance(operand, Rows)]
        pages = sum(page_count(storage_of(operand), self.capabilities) for operand in operands)
        pages += sum(
            views.ceil_div(4 * roomiest(prod(blob.shape)), self.capabilities.max_storage_range) for blob in blobs
        )
        limit = self.capabilities.max_storage_buffers
        if self.option.use_image_storage:
            limit = min(limit, self.capabilities.max_storage_images - 1)
        return pages <= limit and len(operands) + len(blobs) <= MAX_OPERANDS

    def _dispatch(
        self, kernel: Kernel, steps: Sequence[Step], result: Rows | None, layers: tuple[int, ...], merges: bool = False
    ) -> None:
        guard = self.target.option.use_fp16_overflow_guard
        after_rounding = bool(self.dispatches) and self.dispatches[-1].shader.flags
        self.dispatches.append(
            bind(
                kernel,
                steps,
                result,
                layers,
                self.capabilities,
                guard=guard,
                after_rounding=after_rounding,
                merges=merges,
            )
        )


def _weight_in_layout(value: Value) -> tuple[bool, int]:
    """The largest operand that already has a layout decides the result's."""
    return not isinstance(value, Known), typical(prod(value.shape))
