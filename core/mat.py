"""ncnn's tensor, over numpy memory."""

from typing import Any

import numpy as np

from .spec import Array


class Mat:
    def __init__(self, array: Any = None, batch_index: int = 233) -> None:
        self._data = None
        if array is not None:
            array = np.asarray(array)
            self._data = array[np.newaxis] if batch_index == 233 else np.moveaxis(array, batch_index, 0)

    @classmethod
    def _of_value(cls, value: Array) -> "Mat":
        return cls(value, 0)

    def _value(self) -> Array:
        return self._data

    def empty(self) -> bool:
        return self._data is None or not self._data.size

    def clone(self, allocator: Any = None) -> "Mat":
        return Mat(self._data.copy(), 0)

    def clone_from(self, mat: "Mat", allocator: Any = None) -> None:
        self._data = mat._data.copy()

    def numpy(self, format: str = "", batch_index: int = 233) -> Array:
        return self._data[0] if batch_index == 233 else np.moveaxis(self._data, 0, batch_index)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.numpy(), dtype, copy=bool(copy) or None)
