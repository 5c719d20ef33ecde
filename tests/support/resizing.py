"""Feed one Net the inputs of a case at sizes that grow and shrink."""

import random
from dataclasses import replace

import numpy as np

import vkncnn
from vkncnn.core.tensor.spec import Spec
from vkncnn.tools.check.cases import Input
from vkncnn.tools.check.cases.model import Model, difference


def sources_of(case):
    return [source if isinstance(source, Input) else Input(source) for source in case.inputs]


def resized(case, changes, batch):
    """Return the case with each size that is a key of `changes` replaced, so that equal axes stay equal."""
    sources = [replace(each, shape=tuple(changes.get(n, n) for n in each.shape)) for each in sources_of(case)]
    return replace(case, inputs=sources, batch=batch)


def is_taken(layer, case):
    specs = [Spec(each.shape, each.batch or case.batch, np.dtype(each.dtype)) for each in sources_of(case)]
    try:
        vkncnn.core.inference.checked_infer(layer, specs)
    except vkncnn.Error:
        return False
    return True


def free_sizes(case):
    """Return the sizes that the case's layer lets change, each with the step by which it does."""
    layer, steps = Model.of(case).layers[-1], {}
    for size in sorted({size for source in sources_of(case) for size in source.shape if size > 1}):
        for step in (1, size):
            if all(is_taken(layer, resized(case, {size: size + count * step}, case.batch)) for count in (1, 2, 3)):
                steps[size] = step
                break
    return steps


def random_sizes(case, seed, count, *, batches=(1, 2, 3, 5), wrong_share=0.1):
    """Yield the case at random sizes. Some have an axis changed that the layer may not let change."""
    rng, steps = random.Random(seed), free_sizes(case)
    every_size = [size for source in sources_of(case) for size in source.shape]
    for _ in range(count):
        changes = {size: size + step * rng.randint(0, 12 if step == 1 else 3) for size, step in steps.items()}
        if every_size and rng.random() < wrong_share:
            changes[rng.choice(every_size)] = rng.randint(1, 4)
        yield resized(case, changes, rng.choice(batches))


def with_inputs_of(model, case, seed):
    """Give a model the inputs of a resized case."""
    other = Model(seed)
    for source in case.inputs:
        other.add_input(source, case.batch)
    model.inputs = dict(zip(model.inputs, other.inputs.values(), strict=True))


def outcome(model, net):
    """Return the outputs with where each layer ran, or the error's text."""
    try:
        return model.run_on(net)
    except vkncnn.Error as error:
        return f"{type(error).__name__}: {error}"


def assert_same_as_fresh_nets(model, cases, options, tolerance):
    """Return how many of the sizes the model took."""
    net, taken = model.load(**options), 0
    for seed, case in enumerate(cases):
        with_inputs_of(model, case, seed)
        with model.load(**options) as fresh:
            got, expected = outcome(model, net), outcome(model, fresh)
        where = f"{[x.shape for x in model.inputs.values()]} in\n{model.param}"
        if isinstance(expected, str) or isinstance(got, str):
            assert got == expected, where
            continue
        taken += 1
        assert got.placements == expected.placements, where
        for mine, theirs in zip(got.outputs, expected.outputs, strict=True):
            assert difference(mine, theirs, forgiven=0.02 * case.discontinuous) <= tolerance, where
    net.clear()
    return taken
