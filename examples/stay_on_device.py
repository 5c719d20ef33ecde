"""Keep tensors on the GPU: from one net to the next, and from one decoding step to the next."""

import numpy as np

import vkncnn

BLUR = """7767517
2 2
Input   input 0 1 data
Pooling blur  1 1 data out 0=1 1=3 3=1 5=1
"""
BRIGHTEN = """7767517
2 2
Input    input    0 1 data
BinaryOp brighten 1 1 data out 0=2 1=1 2=1.5
"""
DECODER = """7767517
6 8
Input query     0 1 query
Input key       0 1 key
Input value     0 1 value
Input past_key  0 1 past_key
Input past_value 0 1 past_value
SDPA  attention 5 3 query key value past_key past_value out keys values 7=1
"""


def load(param: str, use_vulkan: bool = True) -> vkncnn.Net:
    net = vkncnn.Net()
    net.opt.use_vulkan_compute = use_vulkan
    net.load_param_mem(param)
    net.load_model_mem(b"")
    return net


def chain(first: vkncnn.Net, second: vkncnn.Net, image: np.ndarray) -> np.ndarray:
    """Feed one net's output to another as a VkMat."""
    with first.create_extractor() as extractor:
        extractor.input("data", image)
        _, blurred = extractor.extract("out", on_device=True)
    return second(blurred)


def decode(decoder: vkncnn.Net, tokens: np.ndarray) -> list[np.ndarray]:
    """Attend to one token after another. Only the token goes up and the result comes down; the cache stays."""
    keys = values = vkncnn.Mat()
    results = []
    for token in tokens:
        with decoder.create_extractor() as extractor:
            for name in ("query", "key", "value"):
                extractor.input(name, token)
            extractor.input("past_key", keys)
            extractor.input("past_value", values)
            _, keys = extractor.extract("keys")
            _, values = extractor.extract("values")
            results.append(np.array(extractor.extract("out")[1]))
    return results


if __name__ == "__main__":
    random = np.random.default_rng(0)
    print("chained:", chain(load(BLUR), load(BRIGHTEN), random.random((8, 48, 64), np.float32)).shape)
    print("decoded:", len(decode(load(DECODER), random.random((6, 2, 1, 16), np.float32))), "tokens")
