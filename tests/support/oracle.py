"""ncnn's wheel as the judge. It checks no shapes and can corrupt its heap, so each model gets a process."""

import multiprocessing
import sys

import numpy as np

TIMEOUT = 60
# With packing on, some of ncnn's layers give other shapes.
OPTIONS = {
    "use_vulkan_compute": False,
    "use_packing_layout": False,
    "use_fp16_packed": False,
    "use_fp16_storage": False,
    "use_fp16_arithmetic": False,
    "use_bf16_storage": False,
    "num_threads": 1,
    "lightmode": False,  # so that a blob may have several readers without a Split
}


class OracleError(Exception):
    """ncnn refused the model, crashed or hung."""


def ncnn_outputs(model):
    """Return ncnn's outputs for a `vkncnn.tools.cases.model.Model`, each with the batch as its first axis."""
    if sys.platform == "win32":
        context = multiprocessing.get_context("spawn")
    else:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["ncnn", "numpy", "pytest"])
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(writer, model.param, model.bin, model.inputs, model.outputs))
    process.start()
    writer.close()
    try:
        answer = reader.recv() if reader.poll(TIMEOUT) else "ncnn hung"
    except EOFError:
        answer = "ncnn crashed"
    finally:
        process.kill()
        process.join()
        reader.close()
    if isinstance(answer, str):
        raise OracleError(f"{answer} on\n{model.param}")
    return answer


def _serve(pipe, param, weights, inputs, outputs):
    import ncnn

    net = ncnn.Net()
    for name, value in OPTIONS.items():
        setattr(net.opt, name, value)
    if net.load_param_mem(param) != 0:
        pipe.send("ncnn refused the parameters")
        return
    weights += bytes(64)  # ncnn keeps pointers into this, and reads a little past the end
    net.load_model_mem(weights)
    extractor = net.create_extractor()
    for name, array in inputs.items():
        extractor.input(name, ncnn.Mat(array, batch_index=0).clone() if array.size else ncnn.Mat())
    results = []
    for name in outputs:
        status, mat = extractor.extract(name, type=1)  # as it is, without a cast to float32
        if status != 0:
            pipe.send(f"ncnn's extract returned {status}")
            return
        results.append(np.zeros(0, np.float32) if mat.empty() else np.array(mat.numpy(batch_index=0)))
    pipe.send(results)
