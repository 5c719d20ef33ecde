"""In fp16, the result of a random graph on inputs of any scale and offset is within 2% of numpy's, or is warned of.

The error is the L2 norm of the difference, as a share of the result's. A case is ill-conditioned if numpy's result is
not finite, or if fp32 on Vulkan already differs from it by a tenth of the tolerance. No storage could be right there,
so it is set aside; but most cases must remain, and must remain without a warning.
"""

import random
from collections import Counter

import numpy as np
import pytest
from half_precision import IMAGE, Sketch, relative_error, run_in_fp16

TOLERANCE = 0.02
MOVES_A_GRAPH = 7
INPUTS_A_GRAPH = 8


class RandomGraph:
    """Every blob is large, and about every second layer is heavy, so that fp16 is really used."""

    def __init__(self, seed):
        self.random, self.numbers = random.Random(seed), np.random.default_rng(seed)
        self.model = Sketch(seed)
        self.blobs = [self.model.input(np.zeros(IMAGE))]
        moves = [getattr(self, name) for name in dir(self) if name.startswith("add_")]
        for _ in range(MOVES_A_GRAPH):
            move = self.add_convolution if self.random.random() < 0.35 else self.random.choice(moves)
            self.blobs.append(move(self.model, self.blobs[-1]))

    def magnitude(self, decades):
        return 10 ** self.random.uniform(-decades, decades)

    def feed(self):
        """Draw the next input. Half have no offset, since most offsets swamp most scales."""
        offset = self.random.choice([0, 0, 1, -1]) * self.magnitude(6)
        self.model.inputs[self.blobs[0]] = np.float32(self.numbers.normal(offset, self.magnitude(6), (1, *IMAGE)))

    def add_convolution(self, model, x):
        bias = self.numbers.normal(0, self.random.choice([0, 0.1]), IMAGE[0])
        return model.convolve(x, bias=bias, activation_type=self.random.choice([0, 0, 1]))

    def add_edge_filter(self, model, x):
        weight = self.numbers.normal(0, 0.25, (16, 16))
        return model.convolve(x, weight=weight - weight.mean(axis=1, keepdims=True))

    def add_activation(self, model, x):
        return model.layer(self.random.choice(["ReLU", "Swish", "GELU", "TanH", "Sigmoid"]), x)

    def add_scale(self, model, x):
        return model.binary("MUL", x, self.magnitude(4))

    def add_shift(self, model, x):
        return model.binary("ADD", x, self.random.choice([1, -1]) * self.magnitude(3))

    def add_pooling(self, model, x):
        return model.smooth(x)

    def add_skip_connection(self, model, x):
        return model.binary(self.random.choice(["ADD", "SUB", "MUL", "MAX"]), x, self.random.choice(self.blobs))

    def add_concat(self, model, x):
        return model.convolve(model.layer("Concat", x, self.random.choice(self.blobs)))

    def add_norm(self, model, x):
        if self.random.random() < 0.5:
            return model.layer("InstanceNorm", x, channels=IMAGE[0], eps=1e-5, affine=0)
        return model.layer(self.random.choice(["LayerNorm", "RMSNorm"]), x, affine_size=IMAGE[2], eps=1e-5, affine=0)

    def add_softmax(self, model, x):
        return model.layer("Softmax", x, axis=self.random.choice([0, 2]), fixbug0=1)

    def add_function(self, model, x):
        name = self.random.choice(["SIN", "LOG", "SQRT", "SQUARE"])
        return model.unary(name, model.binary("ADD", model.unary("ABS", x), 1e-6) if name in ("LOG", "SQRT") else x)


def verdict(model):
    with np.errstate(all="ignore"):
        (expected,) = model.run().outputs
        if not np.isfinite(expected).all():
            return "ill-conditioned"
        run = run_in_fp16(model)
        if run.error <= TOLERANCE:
            return "repeated" if run.warnings else "right"
        if not relative_error(model.run(use_vulkan_compute=True).outputs[0], expected) <= TOLERANCE / 10:
            return "ill-conditioned"
    return "wrong, with a warning" if run.warnings else f"silently wrong by {run.error:.2g}"


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 18), marks=pytest.mark.slow)], ids=["few", "more"])
def test_a_result_is_right_or_comes_with_a_warning(seeds):
    verdicts = Counter()
    for seed in seeds:
        graph = RandomGraph(seed)
        for turn in range(INPUTS_A_GRAPH):
            graph.feed()
            found = verdict(graph.model)
            assert not found.startswith("silently"), f"{found} on input {turn} of seed {seed}:\n{graph.model.param}"
            verdicts[found] += 1
    assert verdicts["right"] > verdicts.total() / 2 and verdicts["repeated"], verdicts
