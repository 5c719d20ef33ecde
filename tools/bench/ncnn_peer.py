"""ncnn's side of `vkncnn bench --against ncnn`.

This is a script that nothing imports: vkncnn does not depend on ncnn, and this process does not load vkncnn.
"""

import os
import sys
from pathlib import Path
from typing import Any

import ncnn
import numpy as np
from stopwatch import Arrays, Infer, measure


def start(request: dict[str, Any]) -> Infer:
    net = ncnn.Net()
    for name, value in request["options"].items():
        if hasattr(net.opt, name):
            setattr(net.opt, name, value)
    net.opt.use_vulkan_compute = request["device_name"] != "numpy"
    if net.opt.use_vulkan_compute:
        names = [ncnn.get_gpu_info(index).device_name() for index in range(ncnn.get_gpu_count())]
        if request["device_name"] not in names:
            sys.exit(f"it does not see {request['device_name']}")
        net.set_vulkan_device(names.index(request["device_name"]))
    is_text = Path(request["param"]).read_bytes().lstrip()[:1].isdigit()
    if (net.load_param if is_text else net.load_param_bin)(request["param"]) or net.load_model(request["weights"]):
        sys.exit("it cannot load the model")

    def infer(inputs: Arrays, wanted: list[int]) -> list[Any]:
        outputs = []
        with net.create_extractor() as extractor:
            for blob, array in inputs.items():
                extractor.input(blob, ncnn.Mat(array).clone())
            for blob in wanted:
                status, mat = extractor.extract(blob)
                if status:
                    sys.exit(f"extract returned {status}")
                outputs.append(np.zeros(0, np.float32) if mat.empty() else np.array(mat))
        return outputs

    return infer


if __name__ == "__main__":
    measure(Path(sys.argv[1]), start)
    os._exit(0)  # the figures are written; ncnn can crash while it unloads Vulkan
