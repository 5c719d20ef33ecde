"""Small random graphs agree between Vulkan and numpy, with layers fused and memory reused."""

import random
from math import prod

import pytest

from vkncnn.core.tensor.spec import Spec
from vkncnn.cpu.layers.arithmetic import Binary, Combine
from vkncnn.gpu.plan.builder import Builder
from vkncnn.tools.check.cases.model import Model
from vkncnn.tools.check.trials import MODES

LAYERS_A_GRAPH = 12
MODE_NAMES = ("fp32", "minimal", "images", "fp32", "fp16-storage", "discrete")
LARGEST_BLOB = 4000


class RandomGraph:
    """Grows a graph of images. Most layers read the newest blob, which makes chains that can fuse."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.model = Model(seed)
        self.shapes = {}
        self.unread = []
        shape = tuple(self.random.randint(2, 9) for _ in range(3))
        self.shapes[self.model.add_input(shape, self.random.choice([1, 1, 2]))] = shape
        moves = [getattr(self, name) for name in dir(self) if name.startswith("add_")]
        while len(self.shapes) < LAYERS_A_GRAPH:
            names = [name for name, shape in self.shapes.items() if len(shape) == 3 and prod(shape) <= LARGEST_BLOB]
            x = names[-1] if self.random.random() < 0.7 else self.random.choice(names)
            self.random.choice([*moves, self.add_convolution, self.add_pointwise])(x, *self.shapes[x])
        # An inner blob too, which fusion would otherwise remove.
        self.model.outputs = list(dict.fromkeys([*self.unread, self.random.choice(list(self.shapes)[1:])]))

    def layer(self, kind, bottoms, outputs=1, **params):
        tops = self.model.add_layer(kind, bottoms, params, outputs)
        specs = self.model.layers[-1].infer([Spec(self.shapes[name]) for name in bottoms])
        self.shapes.update((name, spec.shape) for name, spec in zip(tops, specs, strict=True))
        self.unread = [name for name in self.unread if name not in bottoms] + tops
        return tops[0] if outputs == 1 else tops

    def partner(self, fits):
        return self.random.choice([name for name, shape in self.shapes.items() if len(shape) == 3 and fits(shape)])

    def add_convolution(self, x, c, h, w):
        size, outputs = self.random.choice([1, 3]), self.random.choice([c, 4, 6, 8, 13])
        self.layer(
            "Convolution", [x], num_output=outputs, kernel_w=size, pad_left=size // 2, bias_term=1,
            weight_data_size=outputs * c * size**2, activation_type=self.random.choice([0, 1]),
        )  # fmt: skip

    def add_padded_depthwise(self, x, c, h, w):
        x = self.layer("Padding", [x], top=1, bottom=1, left=2, right=0, mode=self.random.choice([0, 0, 1]))
        self.layer("ConvolutionDepthWise", [x], num_output=c, group=c, kernel_w=3, weight_data_size=9 * c)

    def add_pooling(self, x, c, h, w):
        self.layer("Pooling", [x], kernel_w=min(2, h, w), pooling_type=self.random.choice([0, 1]))

    def add_gate(self, x, c, h, w):
        gate = self.layer("Sigmoid", [self.layer("Pooling", [x], pooling_type=1, global_pooling=1)])
        self.layer("BinaryOp", self.random.sample([x, gate], 2), op_type=Binary.MUL)

    def add_pointwise(self, x, c, h, w):
        self.layer(self.random.choice(["ReLU", "Swish", "HardSwish", "TanH", "Dropout", "Noop"]), [x])

    def add_per_channel(self, x, c, h, w):
        kind, name = self.random.choice([("BatchNorm", "channels"), ("PReLU", "num_slope")])
        self.layer(kind, [x], **{name: c})

    def add_residual(self, x, c, h, w):
        bottoms = self.random.sample([x, self.partner(lambda shape: shape == (c, h, w))], 2)
        if self.random.random() < 0.5:
            self.layer("Eltwise", bottoms, op_type=Combine.SUM, coeffs=[0.5, 0.7])
        else:
            self.layer("BinaryOp", bottoms, op_type=self.random.choice([Binary.ADD, Binary.MAX]))

    def add_split(self, x, c, h, w):
        self.layer("Split", [x], 2)

    def add_concat(self, x, c, h, w):
        axis = self.random.choice([0, 0, 1, 2])
        other = self.partner(lambda shape: all(shape[i] == (c, h, w)[i] for i in range(3) if i != axis))
        self.layer("Concat", self.random.sample([x, other], 2), axis=axis)

    def add_shuffle(self, x, c, h, w):
        x = self.layer("Concat", [self.partner(lambda shape: shape == (c, h, w)), x])
        x = self.layer("ShuffleChannel", [x], group=2, reverse=self.random.choice([0, 0, 1]))
        cut = self.random.choice([c, self.random.randrange(1, 2 * c)])
        if self.random.random() < 0.5:
            self.layer("Slice", [x], 2, indices=[cut])
        else:
            for part, start, end in zip(self.layer("Split", [x], 2), (0, cut), (cut, 2 * c), strict=True):
                self.layer("Crop", [part], starts=[start], ends=[end], axes=[0])

    def add_crop(self, x, c, h, w):
        self.layer("Crop", [x], starts=[self.random.randint(0, size // 2) for size in (c, h, w)], ends=[c, h, w])

    def add_reorder(self, x, c, h, w):
        kind, params = self.random.choice(
            [
                ("Permute", {"order_type": self.random.randrange(6)}),
                ("Flip", {"axes": [self.random.randrange(3)]}),
                ("Reshape", dict(zip("chw", self.random.sample([c, h, w], 3), strict=True))),
                ("PixelShuffle", {"upscale_factor": 1 if c % 4 else 2}),
                ("Tile", {"axis": self.random.randrange(3), "tiles": 2}),
            ]
        )
        self.layer(kind, [x], **params)

    def add_softmax(self, x, c, h, w):
        self.layer("Softmax", [x], axis=self.random.randrange(3), fixbug0=1)

    def add_resize(self, x, c, h, w):
        self.layer("Interp", [x], resize_type=self.random.choice([1, 2]), output_height=h + 2, output_width=w + 1)


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(300 if metafunc.config.getoption("full_conformance") else 18))


@pytest.mark.parametrize("gap", [0, 3])
def test_random_graph_agrees_with_numpy(examiner, monkeypatch, seed, gap):
    # These blobs are too small to get gaps between their rows otherwise.
    monkeypatch.setattr(Builder, "_row_gap", lambda *_: gap)
    model, mode = RandomGraph(seed).model, MODE_NAMES[seed % len(MODE_NAMES)]
    error, problem = examiner.compare(model, MODES[mode])
    if problem:
        pytest.fail(f"in {mode}: {problem} ({error:.1e})\n{model.param}")
