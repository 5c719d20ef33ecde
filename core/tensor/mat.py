"""ncnn's tensor, over numpy memory."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from ..arguments import checked, checked_methods, show
from ..errors import MatIndexError, RankError, ShapeError, UsageError, misuse
from ..stored import State, Stored
from . import layout, pixels
from .allocator import Allocator
from .interchange import DLPACK_CPU, as_array, to_dlpack
from .pixels import ROI, TARGET
from .spec import Array, Shape

NO_BATCH = 233  # ncnn's batch_index for an array that has no batch axis
NOTHING = np.empty((1,), np.float32)


def _holds_numbers(source: Any) -> bool:
    try:
        return isinstance(source, Mat) or as_numbers(source) is not None
    except UsageError:
        return False


class _SizeProperty(property):
    """A Mat's sizes are those of its memory. ncnn lets a program assign them, and then reads out of bounds."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, mat: Any, value: Any) -> None:
        raise misuse(f"a Mat's {self.name} cannot be assigned; use reshape or create", AttributeError)


if TYPE_CHECKING:  # a type checker knows what a property gives only under that name
    size_property = property
else:
    size_property = _SizeProperty
Numbers = Annotated[Any, _holds_numbers, "a Mat or an array of real numbers"]


@checked_methods
class Mat(Stored):
    """Up to four axes (w, h, d, c) and a batch (n).

    `Mat(w, h, c)` allocates zeros, `Mat(array)` shares the array's memory, and `Mat(mat)` shares the other's.
    """

    PixelType = pixels.PixelType

    # (n, *shape). Sizes are read from it, so they cannot disagree with the memory.
    _data: Array = NOTHING
    _has_memory = False
    elempack = 0
    allocator: Allocator | None = None
    refcount: int | None = None

    def __init__(self, *args: Any, **named: Any) -> None:
        args = (*(named.pop(key) for key in ("array", "m") if key in named), *args)
        if not args and not named:
            return
        if not args or isinstance(args[0], int | np.integer | tuple):
            self.create(*args, **named)
        elif isinstance(args[0], Mat):
            if len(args) + len(named) > 1:
                raise misuse("Mat(m) takes no further arguments", TypeError)
            self._become(args[0])
        else:
            self._wrap(*args, **named)

    @checked
    def _wrap(self, array: Numbers, batch_index: int = NO_BATCH) -> None:
        data = as_numbers(array)
        if batch_index == NO_BATCH:
            data = np.atleast_1d(data)[np.newaxis]
        elif -data.ndim <= batch_index < data.ndim:
            data = np.moveaxis(data, batch_index, 0)
        else:
            raise RankError(f"batch_index {batch_index} is out of range for an array of the shape {data.shape}")
        if not 1 <= data.ndim - 1 <= layout.MAX_RANK:
            raise RankError(
                f"a Mat has 1 to 4 axes besides its batch, not {data.ndim - 1}; name a batch axis with batch_index"
            )
        self._data, self._has_memory, self.elempack = data, True, 1

    def _become(self, other: "Mat") -> None:
        other._share_with(self)

    def _share_with(self, other: "Mat") -> None:
        other.__dict__ = dict(self.__dict__)

    def _store(self) -> State:
        return {
            "data": self._data if self._has_memory else None,
            "shape": self._data.shape,
            "elempack": self.elempack,
            "allocator": self.allocator,
            "refcount": self.refcount,
            "members": {name: value for name, value in vars(self).items() if not hasattr(type(self), name)},
        }

    def _migrate(self, state: Any, version: int) -> State:
        vars(self).update(state)
        return self._store()

    def _restore(self, state: State) -> None:
        self._has_memory = state["data"] is not None
        self._data = state["data"] if self._has_memory else np.broadcast_to(NOTHING, state["shape"])
        self.elempack, self.allocator, self.refcount = state["elempack"], state["allocator"], state["refcount"]
        vars(self).update(state["members"])

    def _allocate(self, batched: Shape, dtype: np.dtype[Any], elempack: int, allocator: Allocator | None) -> None:
        self._data = layout.allocate_blob(batched, dtype, allocator)
        self._has_memory, self.elempack, self.allocator, self.refcount = True, elempack, allocator, 1

    def _view(self, data: Array) -> "Mat":
        view = Mat(self)
        view._data, view.refcount = data, None
        return view

    @staticmethod
    def _of_value(value: Array, allocator: Allocator | None = None, elempack: int = 1) -> "Mat":
        """Copy a blob's value, whose first axis is the batch, into a Mat of its own."""
        mat = Mat()
        if value.size:
            mat._allocate(value.shape, value.dtype, elempack, allocator)
            mat._data[...] = value
        return mat

    @staticmethod
    def _of_shape(batched: Shape) -> "Mat":
        """Return a Mat that has sizes and no memory."""
        mat = Mat()
        mat._data, mat.elempack = np.broadcast_to(NOTHING, batched), 1
        return mat

    def _value(self) -> Array:
        """Return the numbers as a blob's value: unpacked, with the batch as the first axis."""
        return layout.unpack(self._data) if self._has_memory else np.empty((1, 0), np.float32)

    def _numbers(self, write: bool = False) -> Array:
        """Return the memory itself, with one more axis if it is packed."""
        if not self._has_memory:
            raise UsageError("this Mat is empty")
        if write and not self._data.flags.writeable:
            self.clone_from(self)
        return self._data[layout.LANES] if self._data.dtype.names else layout.unpack(self._data)

    @property
    def _extent(self) -> Array:
        """An array of the data's shape and type. A KV cache has one without downloading its numbers."""
        return self._data

    @size_property
    def dims(self) -> int:
        return self._extent.ndim - 1

    @size_property
    def n(self) -> int:
        return len(self._extent)

    @size_property
    def w(self) -> int:
        return self._size(-1, self.dims >= 1)

    @size_property
    def h(self) -> int:
        return self._size(-2, self.dims >= 2)

    @size_property
    def d(self) -> int:
        return self._size(-3, self.dims == 4)

    @size_property
    def c(self) -> int:
        return self._size(1, self.dims >= 3)

    def _size(self, axis: int, present: bool) -> int:
        return self._extent.shape[axis] if present else min(self.dims, 1)

    @size_property
    def elemsize(self) -> int:
        return self._extent.itemsize if self.dims else 0

    @size_property
    def cstep(self) -> int:
        """The elements from one channel to the next."""
        plane = self.w * self.h * self.d
        # numpy keeps no stride for an axis of size 1, so one allocated channel takes the aligned step below.
        if self.dims >= 3 and not self.empty() and (self.c > 1 or self.refcount is None):
            dense = self._data[:1, :1].flags.c_contiguous
            return max(self._data.strides[1] // self.elemsize, plane) if dense else plane
        return layout.aligned_count(plane, self.elemsize) if plane else 0

    def total(self) -> int:
        return self.cstep * self.c

    def elembits(self) -> int:
        return self.elemsize * 8 // self.elempack if self.elempack else 0

    def empty(self) -> bool:
        return not (self._has_memory and self._extent.size)

    def shape(self) -> "Mat":
        """Return a Mat with these sizes, unpacked, and no memory."""
        if not self.dims:
            return Mat()
        n, outer, *inner = self._extent.shape
        return Mat._of_shape((n, outer * self.elempack, *inner))

    def create(
        self,
        *sizes: Any,
        elemsize: int = 4,
        elempack: int = 1,
        n: int = 1,
        allocator: Allocator | None = None,
        **named: Any,
    ) -> None:
        """Allocate zeros for (w), (w, h), (w, h, c) or (w, h, d, c)."""
        if n < 1:
            raise UsageError(f"a Mat's batch must be at least 1, not {n}")
        batched, dtype = (n, *layout.shape_of(sizes, named)), layout.element_type(elemsize, elempack)
        if (batched, dtype, allocator) != (self._data.shape, self._data.dtype, self.allocator) or self.empty():
            self._allocate(batched, dtype, elempack, allocator)
            self._data[...] = np.zeros((), dtype)

    def create_like(self, m: "Mat", n: int | Allocator | None = None, allocator: Allocator | None = None) -> None:
        if isinstance(n, Allocator):
            n, allocator = None, n
        if n is not None and n < 0:
            raise UsageError(f"n must be at least 1, not {n}")
        if not m.dims:
            return self.release()
        self._allocate((n or m.n, *m._data.shape[1:]), m._data.dtype, m.elempack, allocator)
        self._data[...] = np.zeros((), self._data.dtype)

    def clone(self, allocator: Allocator | None = None) -> "Mat":
        return Mat() if self.empty() else Mat._of_value(self._data, allocator, self.elempack)

    def clone_from(self, mat: Numbers, allocator: Allocator | None = None) -> None:
        self._become(as_mat(mat).clone(allocator))

    def reshape(self, *sizes: Any, allocator: Allocator | None = None, **named: Any) -> "Mat":
        """Return the same values with other sizes. Memory is shared where the layout allows."""
        shape = layout.shape_of(sizes, named)
        if self.empty():
            return Mat()
        if math.prod(shape) != self._data[0].size:
            raise ShapeError(f"cannot reshape the sizes {self._data.shape[:0:-1]} to {shape[::-1]}")
        data = self._data.reshape(self.n, *shape)
        aligned = len(shape) < 3 or data[0, 0].nbytes % layout.CHANNEL_ALIGNMENT == 0
        return self._view(data) if aligned else Mat._of_value(data, allocator, self.elempack)

    def addref(self) -> None:
        """Count one more owner. Python keeps the memory alive whatever the count says."""
        if self.refcount is not None:
            self.refcount += 1

    def release(self) -> None:
        self._become(Mat())

    def fill(self, v: Numbers) -> None:
        if not self.empty():
            self._numbers(write=True)[...] = v

    def substract_mean_normalize(self, mean: Sequence[float] | None, norm: Sequence[float] | None) -> None:
        """Turn each channel into (x - mean) * norm, in place. Either list may be empty."""
        if self._numbers().dtype.kind != "f" or self.elempack != 1:
            raise UsageError("substract_mean_normalize needs unpacked floats; make the Mat with from_pixels")
        data = self._numbers(write=True)
        for operation, given in ((np.subtract, mean), (np.multiply, norm)):
            values = np.asarray(() if given is None else given, np.float32).ravel()
            if 0 < len(values) < self.c:
                raise UsageError(f"the Mat has {self.c} channels, but a list has {len(values)} values")
            if len(values):
                operation(data, values[: self.c].reshape(-1, *[1] * (self.dims - 1)), out=data)

    def batch(self, b: int) -> "Mat":
        return self._view(self._slice(0, b, 1, "sample"))

    def channel(self, c: int) -> "Mat":
        data = self.channel_range(c, 1)._data
        return self._view(data[:, 0] if self.dims >= 3 else data)

    def depth(self, z: int) -> "Mat":
        return self._view(self.depth_range(z, 1)._data[:, 0])

    def row(self, y: int) -> memoryview:
        """Return one row, which shares this memory. Rows past the first plane continue in the next."""
        rows = self.numpy() if self.dims > 1 else self.numpy()[np.newaxis]
        if not 0 <= y < math.prod(rows.shape[:-1]):
            raise MatIndexError(f"there is no row {y} in a Mat of the shape {rows.shape}")
        return rows[np.unravel_index(y, rows.shape[:-1])].data

    def channel_range(self, c: int, channels: int) -> "Mat":
        if self.dims < 3 and (c, channels) == (0, 1):
            return self.batch(0)
        return self._part(max(self.dims, 3), c, channels, "channel")

    def depth_range(self, z: int, depths: int) -> "Mat":
        return self._part(3, z, depths, "depth")

    def row_range(self, y: int, rows: int) -> "Mat":
        return self._part(2, y, rows, "row")

    def range(self, x: int, n: int) -> "Mat":
        return self._part(1, x, n, "element")

    def _part(self, rank: int, start: int, count: int, what: str) -> "Mat":
        """Return a range of the outermost axis of the first block that has this rank."""
        data = self.batch(0)._data
        while data.ndim - 1 != rank:
            if data.ndim - 1 < rank:
                data = data[:, np.newaxis]
            elif start + count <= data.shape[-rank]:
                data = data[:, 0]
            else:  # as in ncnn, a range may run on into the following blocks
                data = data.reshape(1, -1, *data.shape[3:])
        return self._view(self._view(data)._slice(1, start, count, what))

    def _slice(self, axis: int, start: int, count: int, what: str) -> Array:
        size = 0 if self.empty() else self._data.shape[axis]
        if start < 0 or count < 0 or start + count > size:
            raise MatIndexError(f"{what} {start if start < 0 else start + count - 1} is outside a Mat that has {size}")
        return self._data[(slice(None),) * axis + (slice(start, start + count),)]

    def numpy(self, format: str = "", batch_index: int = NO_BATCH) -> Array:
        """Return an array over this memory: the first sample, or all of them along `batch_index`.

        `format`, such as "i" or "f", reads the same bytes as another type.
        """
        if self.elempack > 1:
            raise UsageError(f"this Mat has elempack {self.elempack}; call convert_packing(mat, 1) first")
        data = self._value()
        if format:
            try:
                dtype = np.dtype(format)
            except (TypeError, ValueError) as error:
                raise misuse(f'format must name a type, such as "f" or "i", not {format!r}', type(error)) from None
            if dtype.itemsize != data.itemsize or dtype.hasobject:
                raise UsageError(f"the format {format!r} does not fit elements of {data.itemsize} bytes")
            data = data.view(dtype)
        if batch_index == NO_BATCH:
            return data[0]
        if not -data.ndim <= batch_index < data.ndim:
            raise RankError(f"batch_index {batch_index} is out of range for a Mat of {self.dims} dims")
        return np.moveaxis(data, 0, batch_index)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.numpy(), dtype) if copy else np.asarray(self.numpy(), dtype)

    def __dlpack__(self, **request: Any) -> Any:
        """Hand the memory to another library. A batch of several samples is the first axis."""
        return to_dlpack(self.numpy(batch_index=0 if self.n > 1 else NO_BATCH), **request)

    def __dlpack_device__(self) -> tuple[int, int]:
        return DLPACK_CPU, 0

    def __buffer__(self, flags: int) -> memoryview:
        return self.numpy().data

    def __bytes__(self) -> bytes:
        return self.numpy().tobytes()

    def __len__(self) -> int:
        return self.w

    def __iter__(self) -> Iterator[float]:
        return iter(self.numpy().ravel().tolist())

    def __getitem__(self, i: Any) -> Any:
        if not isinstance(i, int | np.integer):
            with _as_index():
                return self.numpy()[i]
        plane, offset = self._locate(int(i), self._numbers())
        return plane.item(offset) if offset < plane.size else 0.0

    def __setitem__(self, i: Any, v: Numbers) -> None:
        numbers = self._numbers(write=True)
        if not isinstance(i, int | np.integer):
            with _as_index():
                self.numpy()[i] = v
            return
        plane, offset = self._locate(int(i), numbers)
        if offset < plane.size:
            plane.flat[offset] = v

    def _locate(self, i: int, numbers: Array) -> tuple[Array, int]:
        """Find a flat index, which counts the padding between channels as ncnn's does."""
        planes = numbers[0] if self.dims >= 3 else numbers[:1]
        step = self.cstep * self.elempack
        if not 0 <= i < len(planes) * step:
            raise MatIndexError(f"index {i} is outside the Mat")
        return planes[i // step], i % step

    def __repr__(self) -> str:
        names = ("w", "h", "d", "c", "dims", "n", "cstep", "elemsize", "elempack")
        head = f"<vkncnn.Mat {' '.join(f'{name}={getattr(self, name)}' for name in names)}>"
        return head if self.empty() else f"{head}\n{self._data[0] if self.n == 1 else self._data}"

    @staticmethod
    def from_float16(data: Numbers, size: int | None = None) -> "Mat":
        """Return the first `size` fp16 values of a buffer as a 1-D fp32 Mat."""
        halves = np.ascontiguousarray(as_numbers(data)).ravel().view(np.float16)
        if size is not None and not 0 <= size <= len(halves):
            raise UsageError(f"{size} values are asked for, but the buffer holds {len(halves)}")
        return Mat._of_value(halves[np.newaxis, :size].astype(np.float32))

    @staticmethod
    def from_pixels(array: Any, type: int, w: int, h: int, *args: Any, **named: Any) -> "Mat":
        """Read interleaved bytes as float planes. Further arguments: [stride], [allocator]."""
        return _of_planes(*pixels.read_planes(array, type, w, h, (), args, named))

    @staticmethod
    def from_pixels_resize(array: Any, type: int, w: int, h: int, *args: Any, **named: Any) -> "Mat":
        """Further arguments: [stride], target_width, target_height, [allocator]."""
        return _of_planes(*pixels.read_planes(array, type, w, h, TARGET, args, named))

    @staticmethod
    def from_pixels_roi(array: Any, type: int, w: int, h: int, *args: Any, **named: Any) -> "Mat":
        """Further arguments: [stride], roix, roiy, roiw, roih, [allocator]."""
        return _of_planes(*pixels.read_planes(array, type, w, h, ROI, args, named))

    @staticmethod
    def from_pixels_roi_resize(array: Any, type: int, w: int, h: int, *args: Any, **named: Any) -> "Mat":
        """Further arguments: [stride], roix, roiy, roiw, roih, target_width, target_height, [allocator]."""
        return _of_planes(*pixels.read_planes(array, type, w, h, ROI + TARGET, args, named))

    def to_pixels(self, *args: Any, **named: Any) -> Array:
        """Return the (h, w, channels) uint8 picture. Arguments: [pixels], type, [stride].

        `pixels` is a buffer to write the picture into, with rows `stride` bytes apart.
        """
        return pixels.write_picture(self.numpy(), ("type",), args, named)

    def to_pixels_resize(self, *args: Any, **named: Any) -> Array:
        """Arguments: [pixels], type, target_width, target_height, [stride]."""
        return pixels.write_picture(self.numpy(), ("type", *TARGET), args, named)


def as_numbers(source: Any) -> Array:
    """Return an array over anything that holds real numbers, without copying if that can be avoided."""
    try:
        array = as_array(source)
    except (TypeError, ValueError, RuntimeError) as error:
        raise UsageError(f"cannot read a {type(source).__name__} as an array: {error}") from None
    if array.dtype.kind not in "biuf":
        kind = f"an array of {array.dtype}" if isinstance(source, np.ndarray) else show(source)
        raise UsageError(f"a Mat or an array of real numbers is needed, not {kind}")
    return array


def as_mat(source: Any) -> Mat:
    return source if isinstance(source, Mat) else Mat(as_numbers(source))


@contextlib.contextmanager
def _as_index() -> Iterator[None]:
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        raise misuse(f"the index i, or the value for it, does not fit the Mat: {error}", type(error)) from None


def _of_planes(planes: list[Array], allocator: Allocator | None) -> Mat:
    mat = Mat()
    mat._allocate((1, len(planes), *planes[0].shape), np.dtype(np.float32), 1, allocator)
    for channel, plane in zip(mat.numpy(), planes, strict=True):
        channel[...] = plane
    return mat
