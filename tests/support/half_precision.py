"""Graphs with chosen weights, and runs in fp16, for the tests of the precision pass and of the guard."""

import warnings
from math import prod
from typing import NamedTuple

import numpy as np

import vkncnn
from vkncnn.core.formats.random_weights import RandomModelBin
from vkncnn.core.tensor.spec import Spec
from vkncnn.cpu.layers.arithmetic import Binary, Unary
from vkncnn.tools.check.cases.model import Model

FP16 = {"use_vulkan_compute": True, "use_fp16_packed": True, "use_fp16_storage": True}
IMAGE = (16, 20, 20)  # too large to stay in fp32 for being small


class _ChosenWeights(RandomModelBin):
    """Gives the arrays in `chosen` first, and then random ones."""

    chosen = ()

    def _keep(self, block):
        if self.chosen and block.dtype == np.float32:
            block = np.broadcast_to(np.float32(self.chosen.pop(0)), block.shape).copy()
        return super()._keep(block)


class Sketch(Model):
    """A Model whose layers are written as calls, and which knows its blobs' shapes."""

    def __post_init__(self):
        super().__post_init__()
        self._weights = _ChosenWeights(self.seed + 1)
        self.shapes = {}

    def input(self, values):
        name = self.add_input(np.shape(values))
        self.inputs[name], self.shapes[name] = np.float32(values)[np.newaxis], np.shape(values)
        return name

    def layer(self, kind, *bottoms, weights=(), outputs=1, **params):
        self._weights.chosen = list(weights)
        tops = self.add_layer(kind, bottoms, params, outputs)
        specs = self.layers[-1].infer([Spec(self.shapes[name]) for name in bottoms])
        self.shapes.update((name, spec.shape) for name, spec in zip(tops, specs or (), strict=False))
        self.outputs = tops[:1]
        return tops[0] if outputs == 1 else tops

    def constant(self, values):
        return self.layer("MemoryData", weights=[values], **dict(zip("whc", np.shape(values)[::-1], strict=False)))

    def unary(self, operation, x):
        return self.layer("UnaryOp", x, op_type=Unary[operation])

    def binary(self, operation, x, y):
        if isinstance(y, str):
            return self.layer("BinaryOp", x, y, op_type=Binary[operation])
        return self.layer("BinaryOp", x, op_type=Binary[operation], with_scalar=1, b=float(y))

    def convolve(self, x, outputs=16, kernel=1, weight=None, bias=0.0, **params):
        """The weights are random unless they are given. They keep the size of the values."""
        shape = (outputs, self.shapes[x][0], kernel, kernel)
        if weight is None:
            weight = self._random.normal(0, prod(shape[1:]) ** -0.5, shape)
        sizes = {"num_output": outputs, "kernel_w": kernel, "weight_data_size": prod(shape), "bias_term": 1}
        return self.layer("Convolution", x, weights=[np.reshape(weight, shape), bias], **sizes, **params)

    def trunk(self, x, layers=3):
        """Heavy layers, so that what follows is no longer part of the model's front end."""
        for _ in range(layers):
            x = self.convolve(x)
        return x

    def smooth(self, x):
        """A light layer that fuses with nothing, so that its input is stored."""
        return self.layer("Pooling", x, pooling_type=1, kernel_w=3, pad_left=1, pad_mode=1)


class HalfRun(NamedTuple):
    error: float  # of the worst output, in the L2 norm, as a share of numpy's
    warnings: list[str]
    net: vkncnn.Net


def relative_error(got, expected):
    got, expected = np.float64(got), np.float64(expected)
    return 0.0 if np.array_equal(got, expected) else np.linalg.norm(got - expected) / np.linalg.norm(expected)


def run_in_fp16(model, net=None, **options):
    net = net or model.load(**FP16 | options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = model.run_on(net)
    assert {step.device for step in run.placements} == {"vulkan"}
    assert {each.category for each in caught} <= {vkncnn.PrecisionWarning}
    with np.errstate(all="ignore"):
        errors = list(map(relative_error, run.outputs, model.run().outputs))
    return HalfRun(float(np.nan_to_num(np.max(errors), nan=np.inf)), [str(each.message) for each in caught], net)


def half_bytes(programs):
    """Return the size of the blobs and the scratch memory that these programs keep in 16 bits."""
    dispatches = [dispatch for program in programs for dispatch in program.dispatches]
    written = {binding.storage for dispatch in dispatches for binding in dispatch.bindings if binding.writes}
    return sum(storage.nbytes for storage in written if storage.format.quad_bytes == 8)
