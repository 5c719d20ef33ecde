"""Running one built-in layer on arrays."""

import numpy as np

from vkncnn.core.formats.paramdict import ParamDict
from vkncnn.core.formats.random_weights import RandomModelBin
from vkncnn.core.option import Option
from vkncnn.core.registry import create_layer
from vkncnn.core.tensor.spec import Spec


def make(kind, outputs=1, **params):
    """Return a layer with parameters by their declared names, and seeded weights."""
    layer, values = create_layer(kind), ParamDict()
    layer.tops = list(range(outputs))
    for name, value in params.items():
        values.set(layer.params[name].id, value)
    layer.load_param(values)
    layer.load_model(RandomModelBin())
    return layer


def run(layer, *samples):
    """Return the first output for one sample of each input, checking it against the shape rule."""
    values = [np.asarray(x, None if isinstance(x, np.ndarray) else np.float32)[np.newaxis] for x in samples]
    specs = layer.infer([Spec.of(value) for value in values])
    outputs = layer.run(values, Option())
    assert specs in (None, [Spec.of(output) for output in outputs])
    return outputs[0][0]


def image(*shape):
    """Return distinct values in channels-last memory, as a convolution hands them over."""
    values = np.random.default_rng(0).standard_normal((*shape[1:], shape[0]), np.float32)
    return np.moveaxis(values, -1, 0)
