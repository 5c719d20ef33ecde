"""One layer on inputs that a test spells out."""

import numpy as np
from oracle import ncnn_outputs

from vkncnn.tools.check.cases.model import Model, difference


def model_of(type, *samples, **params):
    """Return a model of one layer. Each sample is an array or a nested list, without a batch axis."""
    model = Model()
    for sample in samples:
        array = sample if isinstance(sample, np.ndarray) else np.array(sample, np.float32)
        model.inputs[model.add_input((1,))] = array[np.newaxis]
    model.outputs = model.add_layer(type, list(model.inputs), params)
    return model


def output_of(type, *samples, **params):
    output = model_of(type, *samples, **params).run().outputs[0]
    return output[0] if output.size else output


def difference_from_ncnn(type, *samples, **params):
    model = model_of(type, *samples, **params)
    return difference(model.run().outputs[0], ncnn_outputs(model)[0])


def counting(*shape):
    return np.arange(np.prod(shape), dtype=np.float32).reshape(shape)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)
