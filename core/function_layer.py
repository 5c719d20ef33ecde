"""A custom layer that is a plain numpy function."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .errors import LayerError
from .formats.paramdict import ParamDict
from .inference import describe
from .layer import Layer, as_blob, join_batch, split_batch
from .option import Option
from .stored import Stored
from .tensor.mat import as_mat
from .tensor.spec import Array


class FunctionLayer(Layer, Stored):
    """Calls a function with one array for each input, a sample at a time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.support_vulkan = False
        self._function = function
        self._keywords: dict[str, ParamDict] = {}

    def load_param(self, pd: ParamDict) -> int:
        try:
            if "params" in inspect.signature(self._function).parameters:
                self._keywords = {"params": pd}
        except ValueError:  # numpy's own functions have no signature
            pass
        return 0

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        return join_batch(self, [self._call(sample) for sample in split_batch(values)])

    def _call(self, sample: Sequence[Array]) -> list[Array]:
        # Copies, so that the function may work in place.
        returned = self._function(*(np.array(value[0], order="C") for value in sample), **self._keywords)
        outputs = () if returned is None else returned if isinstance(returned, tuple | list) else (returned,)
        if len(outputs) != len(self.tops):
            raise LayerError(
                f"the function of {describe(self)} returned {len(outputs)} arrays, but the file lists {len(self.tops)}"
            )
        return [as_blob(as_mat(output)._value()) for output in outputs]


class FunctionCreator(Stored):
    """Makes the layers of a type that `Net.register_function` registered."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self) -> FunctionLayer:
        return FunctionLayer(self.function)
