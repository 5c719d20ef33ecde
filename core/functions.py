"""ncnn's free functions on Mats. Each returns its result, or fills a `dst` given after `src`."""

import functools
import inspect
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from . import limits
from .arguments import as_integer, checked, require
from .errors import ShapeError, UsageError
from .formats.modelbin import ModelBinFromMatArray
from .formats.paramdict import ParamDict
from .option import Option
from .registry import create_layer
from .tensor import layout
from .tensor.mat import Mat, Numbers, as_mat
from .tensor.spec import Array

BFLOAT16_SHIFT = 16
FLOAT32_TO_BFLOAT16 = {0: 1, 1: 4}  # Cast's type_from and type_to


class BorderType(IntEnum):
    BORDER_CONSTANT = 0
    BORDER_REPLICATE = 1
    BORDER_REFLECT = 2


class _Resize(IntEnum):
    """Interp's resize_type."""

    NEAREST = 1
    BILINEAR = 2
    BICUBIC = 3


def _mat_function(function: Callable[..., Array]) -> Callable[..., Any]:
    """Give a function of a blob's value ncnn's two forms: `f(src, ..., [opt])` and `f(src, dst, ..., [opt])`."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    integers = {each.name for each in parameters if each.annotation is int}
    compute = checked(function)

    @functools.wraps(function)
    def call(src: Any = None, *args: Any, dst: Mat | None = None, opt: Option | None = None, **named: Any) -> Any:
        if args and isinstance(args[-1], Option):
            opt, args = args[-1], args[:-1]
        if len(args) + len(named) > len(parameters) and args and isinstance(args[0], Mat):
            dst, args = args[0], args[1:]
        require("src", src, Numbers)
        require("dst", dst, Mat | None, AttributeError)
        require("opt", opt, Option | None, AttributeError)
        names = [each.name for each in parameters] + [""] * len(args)
        args = tuple(
            _whole(name, value) if name in integers else value for name, value in zip(names, args, strict=False)
        )
        named = {name: _whole(name, value) if name in integers else value for name, value in named.items()}
        source = as_mat(src)
        if source.empty():
            raise UsageError(f"{function.__name__} was given an empty Mat as src")
        value = compute(source._value(), *args, **named)
        elempack = value.dtype[layout.LANES].shape[0] if value.dtype.names else 1
        result = Mat._of_value(value, opt.blob_allocator if opt else None, elempack)
        if dst is None:
            return result
        dst._become(result)
        return None

    return call


def _whole(name: str, value: Any) -> Any:
    return as_integer(name, value) if isinstance(value, np.generic) else value


def _pad(value: Array, margins: list[tuple[int, int]], type: int, v: float) -> Array:
    margins = ([(0, 0)] * value.ndim + margins[1 - value.ndim :])[-value.ndim :]
    if min(map(min, margins)) < 0 or type not in tuple(BorderType):
        raise UsageError(f"a border needs widths of at least 0 and a BorderType, not {margins[1:]} and {type!r}")
    sizes = [size + sum(margin) for size, margin in zip(value.shape, margins, strict=True)]
    limits.require_within(int(np.prod(sizes, dtype=object)), limits.BLOB_ELEMENTS, "values in a Mat")
    if type == BorderType.BORDER_CONSTANT:
        return np.pad(value, margins, constant_values=v)
    return np.pad(value, margins, "edge" if type == BorderType.BORDER_REPLICATE else "reflect")


@_mat_function
def copy_make_border(src: Array, top: int, bottom: int, left: int, right: int, type: int, v: float) -> Array:
    """Add a border of a BorderType around each plane. `v` is the constant."""
    return _pad(src, [(top, bottom), (left, right)], type, v)


@_mat_function
def copy_make_border_3d(
    src: Array, top: int, bottom: int, left: int, right: int, front: int, behind: int, type: int, v: float
) -> Array:
    """Add a border along the depth too, or along the channels of a 3-D Mat."""
    return _pad(src, [(front, behind), (top, bottom), (left, right)], type, v)


def _cut(value: Array, margins: list[tuple[int, int]]) -> Array:
    margins = margins[1 - value.ndim :]
    pairs = list(zip(value.shape[-len(margins) :], margins, strict=True))
    if any(min(margin) < 0 or sum(margin) > size for size, margin in pairs):
        raise ShapeError(f"cannot cut the borders {margins} from the shape {value.shape[1:]}")
    kept = [slice(before, size - after) for size, (before, after) in pairs]
    return value[tuple([slice(None)] * (value.ndim - len(kept)) + kept)]


@_mat_function
def copy_cut_border(src: Array, top: int, bottom: int, left: int, right: int) -> Array:
    """Remove a border from each plane."""
    return _cut(src, [(top, bottom), (left, right)])


@_mat_function
def copy_cut_border_3d(src: Array, top: int, bottom: int, left: int, right: int, front: int, behind: int) -> Array:
    """Remove a border along the depth too, or along the channels of a 3-D Mat."""
    return _cut(src, [(front, behind), (top, bottom), (left, right)])


def _through_layer(type: str, params: dict[int, Any], value: Array, *weights: Array) -> Array:
    layer, pd, top = create_layer(type), ParamDict(), Mat()
    for id, setting in params.items():
        pd.set(id, setting)
    layer.load_param(pd)
    layer.load_model(ModelBinFromMatArray(weights))
    layer.forward(Mat(value.astype(np.float32, copy=False), 0), top)
    return top._value()


def _resize(value: Array, method: _Resize, w: int, h: int) -> Array:
    if min(w, h) < 1:
        raise UsageError(f"cannot resize a Mat to {w}x{h}")
    return _through_layer("Interp", {0: method, 3: h, 4: w}, value)


@_mat_function
def resize_nearest(src: Array, w: int, h: int) -> Array:
    return _resize(src, _Resize.NEAREST, w, h)


@_mat_function
def resize_bilinear(src: Array, w: int, h: int) -> Array:
    return _resize(src, _Resize.BILINEAR, w, h)


@_mat_function
def resize_bicubic(src: Array, w: int, h: int) -> Array:
    return _resize(src, _Resize.BICUBIC, w, h)


@_mat_function
def convert_packing(src: Array, elempack: int) -> Array:
    """Interleave the outermost axis in groups of `elempack`. If they do not divide it, the result is unpacked."""
    if elempack < 1:
        raise UsageError(f"elempack must be at least 1, not {elempack}")
    return src if src.shape[1] % elempack else layout.pack(src, elempack)


@_mat_function
def flatten(src: Array) -> Array:
    return src.reshape(len(src), -1)


def _as(value: Array, dtype: type[np.generic]) -> Array:
    """Read a Mat's bytes as a type, as ncnn's casts do."""
    if value.itemsize != np.dtype(dtype).itemsize:
        raise UsageError(f"this cast takes an elemsize of {np.dtype(dtype).itemsize}, not {value.itemsize}")
    return value.view(dtype)


@_mat_function
def cast_float32_to_float16(src: Array) -> Array:
    with np.errstate(over="ignore"):
        return src.astype(np.float16)


@_mat_function
def cast_float16_to_float32(src: Array) -> Array:
    return _as(src, np.float16).astype(np.float32)


@_mat_function
def cast_int8_to_float32(src: Array) -> Array:
    return _as(src, np.int8).astype(np.float32)


@_mat_function
def cast_float32_to_bfloat16(src: Array) -> Array:
    """numpy has no bf16, so the result holds the bit patterns as uint16."""
    return _through_layer("Cast", FLOAT32_TO_BFLOAT16, src)


@_mat_function
def cast_bfloat16_to_float32(src: Array) -> Array:
    return (_as(src, np.uint16).astype(np.uint32) << BFLOAT16_SHIFT).view(np.float32)


@_mat_function
def quantize_to_int8(src: Array, scale_data: Numbers) -> Array:
    """Multiply by one scale, or by one for each slice of the outermost axis, and round as ncnn does."""
    scales = as_mat(scale_data).numpy().ravel()
    return _through_layer("Quantize", {0: len(scales)}, src, scales)
