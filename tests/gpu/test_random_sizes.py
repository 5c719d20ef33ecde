"""Single layers of random, lopsided sizes agree between Vulkan and numpy.

The conformance cases are small. These are long enough that sums are split, and that neighbouring threads get
unequal shares of them.
"""

import random
from math import prod

import pytest

from vkncnn.tools.check.cases import Case
from vkncnn.tools.check.cases.convolution import filter_case
from vkncnn.tools.check.trials import MODES, build

MODE_NAMES = ("fp32", "minimal", "discrete", "no-subgroups", "fp16-storage", "images", "fp32-edge")
LARGEST_BLOB = 200_000


def size(rng, most):
    """Every order of magnitude is as likely, and so are whole quads and ragged ones."""
    return min(most, round(most ** rng.random()) * rng.choice([1, 1, 4, 256 if most > 256 else 1]))


def lopsided(rng, *limits):
    while prod(shape := tuple(size(rng, most) for most in limits)) > LARGEST_BLOB:
        pass
    return shape


def filtering(rng, family, depthwise=False):
    channels, outputs, h, w = lopsided(rng, 1500, 1 if depthwise else 300, 40, 40)
    kernel, group = rng.choice([1, 2, 3, 3, 5]), channels if depthwise else rng.choice([0, 0, 0, 2])
    shape = (channels * (1 if depthwise else group or 1), h + kernel - 1, w + kernel - 1)
    params = {"stride_w": rng.choice([1, 1, 2]), "pad_left": rng.choice([0, (kernel - 1) // 2])}
    return filter_case(family, shape, outputs * (group or 1), (kernel, kernel), group=group, **params)


def inner_product(rng):
    rows, depth, outputs = lopsided(rng, 50, 20_000, 300)
    return Case("InnerProduct", [(rows, depth)], {"num_output": outputs, "weight_data_size": outputs * depth})


def matmul(rng):
    stack, m, depth, n = lopsided(rng, 5, 100, 5000, 300)
    return Case("MatMul", [(stack, m, depth), (stack, depth, n)])


def along_lines(rng):
    shape, axis = lopsided(rng, 3000, 3000, 3000), rng.randrange(3)
    kind, params = rng.choice(
        [
            ("Softmax", {"axis": axis, "fixbug0": 1}),
            ("Reduction", {"operation": rng.choice([1, 4]), "reduce_all": 0, "axes": [axis], "fixbug0": 1}),
            ("CumulativeSum", {"axis": axis}),
            ("LayerNorm", {"affine_size": shape[2]}),
            ("InstanceNorm", {"channels": shape[0]}),
            ("Pooling", {"pooling_type": rng.randrange(2), "global_pooling": 1}),
        ]
    )
    return Case(kind, [shape], params)


MAKERS = {
    "convolution": lambda rng: filtering(rng, "Convolution"),
    "deconvolution": lambda rng: filtering(rng, "Deconvolution"),
    "depthwise": lambda rng: filtering(rng, "Convolution", depthwise=True),
    "inner product": inner_product,
    "matmul": matmul,
    "lines": along_lines,
}


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(300 if metafunc.config.getoption("full_conformance") else len(MODE_NAMES)))


@pytest.mark.parametrize("kind", MAKERS)
def test_random_size_agrees_with_numpy(examiner, kind, seed):
    mode = MODE_NAMES[seed % len(MODE_NAMES)]
    model = build(MAKERS[kind](random.Random(seed)), MODES[mode])
    error, problem = examiner.compare(model, MODES[mode])
    if problem:
        pytest.fail(f"in {mode}: {problem} ({error:.1e})\n{model.param}")
