"""The base of the built-in layers: declared parameters, a shape rule and a numpy formula."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from .arguments import checked
from .errors import ParamError
from .formats.blocks import RecordedModelBin, RecordingModelBin
from .formats.modelbin import ModelBin
from .formats.paramdict import ParamDict
from .formats.params import Param
from .layer import Layer, common_batch
from .migration.weights import Remains, blocks_of
from .option import Option
from .registry import create_layer
from .stored import State, Stored, as_call
from .tensor.spec import Array, Shape, Spec


class Operator(Layer, Stored):
    """A built-in layer. A subclass fills in `check`, `load_weights`, `output_shapes` and `compute`.

    These see one sample at a time. A layer that moves the batch axis, changes the type or is
    faster on a whole batch overrides `infer` or `run` too.
    """

    params: ClassVar[dict[str, Param]] = {}
    # The least and the most inputs; None is any number.
    arity: ClassVar[tuple[int, int | None]] = (1, 1)
    takes_any_type = False
    takes_empty = False
    # What a Net or its user sets on a layer, beside the parameters.
    SETTINGS = ("name", "type", "typeindex", "bottoms", "tops", "bottom_shapes", "top_shapes", "featmask",
                "support_vulkan")  # fmt: skip

    _given_params: ParamDict | None = None
    _blocks: list[Array] | None = None

    def __init_subclass__(cls) -> None:
        members = (member for base in reversed(cls.__mro__) for member in vars(base).items())
        cls.params = {name: value for name, value in members if isinstance(value, Param)}

    def __init__(self) -> None:
        super().__init__()
        for name, declared in self.params.items():
            setattr(self, name, declared.default)

    @checked
    def load_param(self, pd: ParamDict) -> int:
        self._given_params = copy.copy(pd)
        for name, declared in self.params.items():
            default = getattr(self, declared.like) if declared.like else declared.default
            value = pd.read(declared.id, declared.kind, default)
            if declared.low is not None and value < declared.low:
                raise ParamError(f"{name} (id {declared.id}) is {value}, but must be at least {declared.low}")
            if declared.high is not None and value > declared.high:
                raise ParamError(f"{name} (id {declared.id}) is {value}, but must be at most {declared.high}")
            setattr(self, name, value)
        self.check()
        return 0

    @checked
    def load_model(self, mb: ModelBin) -> int:
        recording = RecordingModelBin(mb)
        self.load_weights(recording)
        self._blocks = recording.blocks
        return 0

    @property
    def rounds_input(self) -> bool:
        """Whether it rounds its input to int8, so that the least difference there can move its result by a step."""
        return False

    def check(self) -> None:
        """Raise ParamError if the parameters contradict each other."""

    def load_weights(self, mb: ModelBin) -> None:
        """Read the layer's blocks with `mb.weights`, `mb.floats` and `mb.scales`."""

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape] | None:
        """Return a shape for each output, or None if the data decides. Raise ShapeError for what cannot be taken."""
        return [shapes[0]]

    def compute(self, *inputs: Any) -> Array | Sequence[Array]:
        """Return the outputs for inputs that `output_shapes` accepted. They have any strides and are read-only."""
        raise NotImplementedError

    def flops(self, shapes: Sequence[Shape]) -> int:
        """Return the arithmetic operations that one sample costs."""
        return sum(int(np.prod(shape)) for shape in self.output_shapes(shapes) or ())

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        batch = common_batch([spec.batch for spec in specs])
        shapes = self.output_shapes([spec.shape for spec in specs])
        return None if shapes is None else [Spec(shape, batch) for shape in shapes]

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        if max(map(len, values), default=1) == 1:
            outputs = self.compute(*[value[0] for value in values])
            return [outputs[np.newaxis]] if isinstance(outputs, np.ndarray) else [each[np.newaxis] for each in outputs]
        samples = []
        for index in range(common_batch([len(value) for value in values])):
            outputs = self.compute(*(value[index if len(value) > 1 else 0] for value in values))
            samples.append([outputs] if isinstance(outputs, np.ndarray) else outputs)
        return [np.stack(outputs) for outputs in zip(*samples, strict=True)]

    def __reduce__(self) -> tuple[Any, ...]:
        return *as_call("create_layer", self.type), self.__getstate__()

    def __copy__(self) -> "Operator":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _store(self) -> State:
        """Store what ncnn's files hold, as that does not change with the way that a layer computes."""
        settings = {name: getattr(self, name) for name in self.SETTINGS}
        return {"params": self._given_params, "blocks": self._blocks, "settings": settings}

    def _migrate(self, state: Any, version: int) -> State:
        old, params = Remains(), ParamDict()
        vars(old).update(state)
        blocks = blocks_of(old)
        for name, declared in self.params.items():
            if getattr(old, name) != (getattr(old, declared.like) if declared.like else declared.default):
                params.set(declared.id, getattr(old, name))
        settings = {name: state[name] for name in self.SETTINGS if name in state}
        return {"params": params if params._values or state["name"] else None, "blocks": blocks, "settings": settings}

    def _restore(self, state: State) -> None:
        vars(self).update(vars(create_layer(state["settings"]["type"])))
        if state["params"] is not None:
            self.load_param(state["params"])
        if state["blocks"] is not None:
            self.load_model(RecordedModelBin(state["blocks"]))
        vars(self).update(state["settings"])
