"""Look for leaks on Vulkan, outside CI: `python tests/soak.py`. Linux only, as it reads /proc.

It makes 10,000 runs over 200 input shapes, then 200 loads and closes. After a warm-up, resident memory must grow by
less than 5%, and the count of live Vulkan objects must return to where it began.
"""

import argparse
import gc
import mmap
import sys
from pathlib import Path

import numpy as np

from vkncnn.gpu.device.driver import vk
from vkncnn.tools.check.cases.model import Model, difference

MOST_GROWTH = 0.05
SHAPES = [(3, height, width) for height in range(24, 44, 2) for width in range(20, 60, 2)]


def resident_mib():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 2**20


def classifier():
    model = Model()
    blob, inputs = [model.add_input(SHAPES[0])], 3
    for outputs, kernel in ((16, 3), (32, 1), (16, 1)):
        sizes = {"num_output": outputs, "kernel_w": kernel, "weight_data_size": outputs * inputs * kernel**2}
        blob, inputs = model.add_layer("Convolution", blob, sizes | {"bias_term": 1, "activation_type": 1}), outputs
    blob = model.add_layer("Pooling", blob, {"pooling_type": 1, "global_pooling": 1})
    blob = model.add_layer("InnerProduct", blob, {"num_output": 10, "weight_data_size": 10 * inputs})
    model.outputs = model.add_layer("Softmax", blob)
    return model


def measure(name, work, warm_up, count):
    """Return whether resident memory stayed level while `work` ran `count` times."""
    work(warm_up)
    before = resident_mib()
    work(count)
    growth = resident_mib() / before - 1
    print(f"{count} {name}: {before:.1f} MiB resident after {warm_up} to warm up, then {growth:+.2%}", flush=True)
    return growth < MOST_GROWTH


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--loads", type=int, default=200)
    arguments = parser.parse_args()
    model, random = classifier(), np.random.default_rng(0)
    inputs = [random.random(shape, np.float32) for shape in SHAPES]
    expected = list(map(model.load(), inputs))

    def run(net, index):
        with net.create_extractor() as extractor:
            extractor.input("blob0", inputs[index])
            assert difference(np.array(extractor.extract(model.outputs[0])[1]), expected[index]) < 2e-2
            assert {step.device for step in extractor.placement()} == {"vulkan"}

    def load():
        return model.load(use_vulkan_compute=True, use_fp16_storage=True)

    def runs(count):
        for index in random.integers(len(SHAPES), size=count):
            run(net, index)

    def loads(count):
        for index in range(count):
            other = load()
            run(other, index % len(SHAPES))
            other.clear()

    loads(len(SHAPES))  # the device keeps its pipelines, so all of them are made before the count
    objects = vk.live_objects()
    net = load()
    level = [measure(f"runs over {len(SHAPES)} shapes", runs, 1000, arguments.runs)]
    net.clear()
    level.append(measure("loads and closes", loads, 20, arguments.loads))
    print(f"live Vulkan objects: {objects} before, {vk.live_objects()} after")
    return 0 if all(level) and vk.live_objects() == objects else 1


if __name__ == "__main__":
    sys.exit(main())
