"""Models and probes that the tests of the Vulkan runtime share. They draw on few kernels, as each takes time."""

import gc
import os
import subprocess
import sys
import textwrap
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vkncnn.gpu.device.driver import vk
from vkncnn.tools.check.cases.model import Model, difference

SMOOTH = {"pooling_type": 1, "kernel_w": 3, "pad_left": 1, "pad_mode": 1}  # keeps the shape, and fuses with nothing


def smoothing(layers=3, shape=(8, 9, 11)):
    """A chain with one dispatch a layer."""
    model = Model()
    blob = model.add_input(shape)
    for _ in range(layers):
        (blob,) = model.add_layer("Pooling", [blob], SMOOTH)
    model.outputs = [blob]
    return model


def weighted(shape=(8, 9, 11), channels=8, layers=2):
    """Pointwise convolutions and a pooling: weights, and blobs that are reused."""
    model = Model()
    blob, inputs = model.add_input(shape), shape[0]
    for _ in range(layers):
        params = {"num_output": channels, "kernel_w": 1, "bias_term": 1, "weight_data_size": channels * inputs}
        (blob,) = model.add_layer("Convolution", [blob], params)
        inputs = channels
    model.outputs = model.add_layer("Pooling", [blob], SMOOTH)
    return model


def on_vulkan(model, **options):
    return model.load(use_vulkan_compute=True, **options)


def sample_of(model):
    return next(iter(model.inputs.values()))[0]


def assert_runs_on_vulkan(model, net, tolerance=1e-5):
    """Check a run against numpy, and that the device did all of it."""
    with counting_calls() as calls:
        run = model.run_on(net)
    assert {(step.device, step.reason) for step in run.placements} == {("vulkan", "")}
    assert calls["QueueSubmit"]
    for got, expected in zip(run.outputs, model.run().outputs, strict=True):
        assert difference(got, expected) <= tolerance


@contextmanager
def counting_calls():
    """Give a Counter that, after the block, holds the Vulkan calls made in it."""
    calls, before = Counter(), Counter(vk.calls)
    yield calls
    calls.update(Counter(vk.calls) - before)


def failing(function, status, times=1, skip=0):
    """Return a fault: after `skip` calls of the function, the next `times` report `status`."""
    seen = Counter()

    def fault(name):
        seen[name] += 1
        return status if name == function and skip < seen[name] <= skip + times else None

    return vk.injecting(fault)


def live_objects():
    gc.collect()
    return vk.live_objects()


def programs_of(net):
    return [stage.plan.program for stage in net.backend().stages]


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def start_python(script, **environment):
    """Start a script in a new interpreter that has this module's names, a `model` and a Vulkan `net`."""
    preamble = "from small_nets import *\nmodel = weighted()\nnet = on_vulkan(model)\n"
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [sys.executable, "-c", preamble + textwrap.dedent(script)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    """Wait for a script, require that it ended well and quietly, and return what it printed."""
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    assert "Traceback" not in errors, errors
    return output
