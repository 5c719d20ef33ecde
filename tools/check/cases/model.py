"""Turns cases into the files and inputs of a model, and runs that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .... import Mat, Net
from ....core.backend import Placement
from ....core.errors import UsageError
from ....core.formats.paramdict import ParamDict
from ....core.formats.params import Param
from ....core.formats.random_weights import RandomModelBin
from ....core.layer import Layer
from ....core.operator import Operator
from ....core.registry import create_layer
from ....core.tensor.spec import Array, Shape
from ...shared.recipe import FP32
from .case import Case, Input, ParamValue

MAGIC = 7767517
FIRST_ARRAY_ID = -23300


class Run(NamedTuple):
    outputs: list[Array]  # each with the batch as its first axis
    placements: list[Placement]


@dataclass
class Model:
    """A graph that grows a layer at a time, with seeded weights and inputs."""

    seed: int = 0
    inputs: dict[str, Array] = field(default_factory=dict)  # each with the batch as its first axis
    outputs: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.seed)
        self._weights = RandomModelBin(self.seed + 1)
        self.layers: list[Layer] = []
        self._lines: list[str] = []
        self._blob_count = 0

    @classmethod
    def of(cls, case: Case, seed: int = 0, through: str = "") -> "Model":
        """Return the model of one case. A layer of the type `through` stands on each side of the case's."""
        model = cls(seed)
        bottoms = [model.add_input(source, case.batch) for source in case.inputs]
        if through:
            bottoms = [model.add_layer(through, [name])[0] if model.inputs[name].size else name for name in bottoms]
        tops = model.add_layer(case.type, bottoms, case.params, case.outputs)
        model.outputs = [model.add_layer(through, [name])[0] for name in tops] if through else tops
        return model

    @property
    def param(self) -> str:
        return "\n".join([str(MAGIC), f"{len(self._lines)} {self._blob_count}", *self._lines, ""])

    @property
    def bin(self) -> bytes:
        return self._weights.tobytes()

    def add_input(self, source: Shape | Input, batch: int = 1) -> str:
        """Add an Input layer with random values, and return its blob's name. Integers reach `high` too."""
        source = source if isinstance(source, Input) else Input(source)
        shape = (source.batch or batch, *source.shape)
        (name,) = self.add_layer("Input", [])
        values: Array
        if np.dtype(source.dtype).kind == "f":
            values = self._random.uniform(source.low, source.high, shape)
        else:
            values = self._random.integers(int(source.low), int(source.high), shape, endpoint=True)
        self.inputs[name] = values.astype(source.dtype)
        return name

    def add_layer(
        self, type: str, bottoms: Sequence[str], params: Mapping[str, ParamValue] | None = None, outputs: int = 1
    ) -> list[str]:
        """Add a layer whose parameters go by their declared names, and return the names of its outputs."""
        layer = create_layer(type)
        layer.bottoms, layer.tops = list(range(len(bottoms))), list(range(outputs))
        declared = layer.params if isinstance(layer, Operator) else {}
        values, words = ParamDict(), []
        for name, value in (params or {}).items():
            if name not in declared:
                raise UsageError(f"{type} has no parameter {name}; it has {', '.join(declared)}")
            values.set(declared[name].id, value)
            words.append(_spelled(declared[name], value))
        layer.load_param(values)
        layer.load_model(self._weights)
        self.layers.append(layer)

        tops = [f"blob{self._blob_count + index}" for index in range(outputs)]
        self._blob_count += outputs
        header = [type, f"layer{len(self._lines)}", str(len(bottoms)), str(outputs)]
        self._lines.append(" ".join([*header, *bottoms, *tops, *words]))
        return tops

    def load(self, device: Any = None, **options: Any) -> Net:
        """Return a Net with these options, which are otherwise those of fp32 on numpy."""
        net = Net()
        for name, value in (FP32 | options).items():
            setattr(net.opt, name, value)
        if device is not None:
            net.set_vulkan_device(device)
        net.load_param_mem(self.param)
        net.load_model_mem(self.bin)
        return net

    def run_on(self, net: Net) -> Run:
        with net.create_extractor() as extractor:
            for name, array in self.inputs.items():
                extractor.input(name, Mat(array, batch_index=0) if array.size else Mat())
            mats = [extractor.extract(name, type=1)[1] for name in self.outputs]
            outputs = [np.zeros(0, np.float32) if mat.empty() else np.array(mat.numpy(batch_index=0)) for mat in mats]
            return Run(outputs, list(extractor.placement()))

    def run(self, **options: Any) -> Run:
        net = self.load(**options)
        try:
            return self.run_on(net)
        finally:
            net.clear()


def _spelled(declared: Param, value: Any) -> str:
    if declared.kind == "string":
        return f'{declared.id}="{value}"'
    # ncnn reads at most 15 letters of a number.
    spell = "{:.8e}".format if declared.kind in ("float", "floats") else "{:d}".format
    if declared.kind in ("int", "float"):
        return f"{declared.id}={spell(value)}"
    return f"{FIRST_ARRAY_ID - declared.id}={','.join([str(len(value)), *map(spell, value)])}"


def difference(got: Array, expected: Array, forgiven: float = 0.0) -> float:
    """Return the largest error as a share of the largest expected value, or inf if shapes or non-finite values differ.

    The share `forgiven` of the values that are furthest off is left out, unless they are not finite.
    """
    if got.shape != expected.shape:
        return np.inf
    got, expected = got.astype(np.float64), expected.astype(np.float64)
    finite = np.isfinite(expected)
    if not np.array_equal(got[~finite], expected[~finite], equal_nan=True) or not np.isfinite(got[finite]).all():
        return np.inf
    errors = np.sort(np.abs(got[finite] - expected[finite]))
    kept = errors[: len(errors) - int(forgiven * len(errors))]
    return float(kept.max(initial=0) / max(np.abs(expected[finite]).max(initial=0), 1e-3))
