"""Small models, written out by hand."""

import numpy as np

import vkncnn

# y = relu(x) * 2 + 1, through blobs that tests can feed and extract
CHAIN = """
Input    input  0 1 x
ReLU     relu   1 1 x positive
BinaryOp double 1 1 positive doubled 0=2 1=1 2=2.0
BinaryOp add    1 1 doubled y 0=0 1=1 2=1.0
"""
# Two outputs from three values, with a bias
DENSE = """
Input        input 0 1 x
InnerProduct dense 1 1 x y 0=2 1=1 2=6
"""
MATRIX = np.array([[1, 2, 3], [-4, 5, 0.5]], np.float32)
BIAS = np.array([10, 20], np.float32)
DENSE_WEIGHTS = bytes(4) + MATRIX.tobytes() + BIAS.tobytes()
X = np.array([1, -2, 3], np.float32)
DENSE_Y = MATRIX @ X + BIAS


def param_text(body):
    """Put the right header on some lines of layers."""
    lines = body.strip().splitlines()
    return "\n".join(["7767517", f"{len(lines)} {sum(int(line.split()[3]) for line in lines)}", *lines, ""])


def net_of(body, weights=b"", **functions):
    net = vkncnn.Net()
    for type, function in functions.items():
        net.register_function(type, function)
    net.load_param_mem(param_text(body))
    net.load_model(weights)
    return net


def write_model(folder, body=DENSE, weights=DENSE_WEIGHTS, stem="model"):
    (folder / f"{stem}.bin").write_bytes(weights)
    (folder / f"{stem}.param").write_text(param_text(body))
    return folder / f"{stem}.param"


def extracted(extractor, blob):
    status, mat = extractor.extract(blob)
    assert status == 0
    return np.array(mat).tolist()
