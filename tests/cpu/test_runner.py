"""The numpy back end: fusion changes no blob, memory is given back, and threads are kept in hand."""

import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import vkncnn
from vkncnn.core.backend import Job
from vkncnn.core.graph import Graph
from vkncnn.core.tensor.spec import Spec
from vkncnn.cpu.fusion import Fuser
from vkncnn.cpu.kernels import threads
from vkncnn.cpu.kernels.dense import Dense
from vkncnn.cpu.layers import convolution
from vkncnn.cpu.runner import NumpyBackend
from vkncnn.tools.check.cases.convolution import conv
from vkncnn.tools.check.cases.model import Model, difference

SHAPE = (6, 9, 11)
CONVOLUTION = ("Convolution", conv(SHAPE, 6, (3, 3), pad_left=1).params)
UNPADDED = ("Convolution", conv(SHAPE, 6, (3, 3), bias_term=0).params)
BORDER = {"top": 1, "bottom": 1, "left": 2, "right": 0}
BATCH_NORM = ("BatchNorm", {"channels": 6})
RELU = ("ReLU", {})
# Each chain, and how many steps it takes. A layer of two inputs also reads the chain's input.
CHAINS = [
    ([CONVOLUTION, BATCH_NORM, ("Scale", {"scale_data_size": 6, "bias_term": 1}), RELU], 1),
    ([("Padding", BORDER | {"value": 0.5}), UNPADDED, ("Bias", {"bias_data_size": 6}), ("Swish", {})], 1),
    ([("Padding", BORDER), CONVOLUTION], 1),
    ([("Padding", BORDER | {"value": 0.5}), CONVOLUTION], 2),
    ([("Padding", BORDER | {"mode": 2}), UNPADDED], 2),
    ([("Padding", BORDER), RELU], 2),
    ([CONVOLUTION, ("Eltwise", {"op_type": 1, "coeffs": [2.0, -1.0]}), RELU, BATCH_NORM], 1),
    ([CONVOLUTION, ("PReLU", {"num_slope": 6}), ("BinaryOp", {"op_type": 7})], 1),
    ([("Convolution", CONVOLUTION[1] | {"activation_type": 1}), BATCH_NORM], 1),
    ([("Convolution", CONVOLUTION[1] | {"int8_scale_term": 1}), BATCH_NORM], 1),
    ([("Convolution", CONVOLUTION[1] | {"int8_scale_term": 101}), RELU], 2),
    ([("Convolution", conv(SHAPE, 1, (1, 1)).params), ("BinaryOp", {"op_type": 2})], 2),
    ([("Sigmoid", {}), ("UnaryOp", {"op_type": 5}), ("Clip", {"min": 0.6, "max": 0.8})], 1),
    ([RELU, ("Concat", {}), ("ShuffleChannel", {"group": 2}), RELU], 3),
    ([RELU, ("Concat", {"axis": -3}), ("ShuffleChannel", {"group": 6, "reverse": 1})], 2),
    ([RELU, ("Concat", {}), ("ShuffleChannel", {"group": 3})], 3),
    ([RELU, ("Concat", {"axis": 1}), ("ShuffleChannel", {"group": 2})], 3),
]


def chained(layers, shape=SHAPE, batch=1):
    model = Model()
    blob, shortcut = model.add_layer("Split", [model.add_input(shape, batch)], outputs=2)
    for type, params in layers:
        (blob,) = model.add_layer(type, [blob, shortcut][: 1 + (type in ("Eltwise", "BinaryOp", "Concat"))], params)
    model.outputs = [blob]
    return model


def graph_of(model):
    net = model.load()
    return Graph(net.layers(), net.blobs())


def job_for(graph, known, wanted, **options):
    return Job(known, graph.schedule(known, wanted), frozenset(wanted), vkncnn.Option(**options))


def one_by_one(graph, known):
    values = dict(known)
    for layer in graph.layers[1:]:
        outputs = layer.run([values[blob] for blob in layer.bottoms], vkncnn.Option())
        values = dict(zip(layer.tops, outputs, strict=True)) | values
    return values


@pytest.mark.parametrize(("layers", "step_count"), CHAINS)
def test_any_blob_of_a_fused_chain_can_be_extracted_or_fed(monkeypatch, layers, step_count):
    monkeypatch.setattr(threads, "FLOPS_A_THREAD", 100)
    monkeypatch.setattr("vkncnn.cpu.kernels.correlation.Method.least_pixels", 1)
    model = chained(layers, batch=2)
    graph, known = graph_of(model), {0: model.inputs["blob0"]}
    backend, expected, last = NumpyBackend(graph), one_by_one(graph, known), len(graph.blobs) - 1
    specs = {blob: Spec.of(value) for blob, value in expected.items()}
    assert len(Fuser(graph).steps(graph.schedule(known, [last]), specs, known, [last])[0]) == step_count

    for inner in range(1, last + 1):
        job = job_for(graph, known, {inner, last}, num_threads=4)
        result = backend.run(job)
        assert set(result.placements) == set(job.layers)
        assert max(difference(result.values[blob], expected[blob]) for blob in (inner, last)) < 1e-5
        if inner < last:
            fed = known | {inner: expected[inner] // 2}
            result = backend.run(job_for(graph, fed, {last}))
            assert difference(result.values[last], one_by_one(graph, fed)[last]) < 1e-5


def test_results_share_no_memory_with_inputs_weights_or_later_runs():
    model = Model()
    x = model.add_input(SHAPE)
    model.add_layer("Noop", [x])
    model.add_layer("MemoryData", [], {"w": 5})
    model.add_layer(CONVOLUTION[0], [x], CONVOLUTION[1])
    graph = graph_of(model)
    backend, job = NumpyBackend(graph), job_for(graph, {0: model.inputs[x]}, {1, 2, 3})
    first, second = backend.run(job).values, backend.run(job).values
    for value in first.values():
        others = [model.inputs[x], graph.layers[2].data, *second.values()]
        assert not any(np.shares_memory(value, other) for other in others)


def test_blobs_are_freed_after_their_last_reader_and_the_estimate_says_so():
    model = chained([("Pooling", {"kernel_w": 3, "pad_left": 1})] * 20, (8, 200, 200))
    graph, x = graph_of(model), model.inputs["blob0"]
    backend, job = NumpyBackend(graph), job_for(graph, {0: x}, {len(graph.blobs) - 1}, num_threads=1)
    backend.run(job)
    tracemalloc.start()
    try:
        backend.run(job)
        peak = tracemalloc.get_traced_memory()[1] + x.nbytes
    finally:
        tracemalloc.stop()
    assert peak < 6 * x.nbytes
    assert peak / 2 < backend.estimate_memory({0: Spec.of(x)}, job.layers, job.wanted, job.option) < peak * 2


def test_shapes_are_checked_once_and_before_anything_runs(monkeypatch):
    model = chained([RELU, CONVOLUTION])
    graph, checked = graph_of(model), []
    monkeypatch.setattr(graph, "infer", lambda *call: checked.append(call[0]) or Graph.infer(graph, *call))
    backend = NumpyBackend(graph)
    for _ in range(2):
        backend.run(job_for(graph, {0: model.inputs["blob0"]}, {4}))
    assert checked == [1, 2, 3]
    monkeypatch.setattr(graph.layers[2], "run", lambda *_: pytest.fail("a layer ran"))
    with pytest.raises(vkncnn.ShapeError, match="layer3"):
        backend.run(job_for(graph, {0: np.zeros((1, 5, 9, 11), np.float32)}, {4}))


def test_overflow_draws_no_numpy_warning(monkeypatch):
    monkeypatch.setattr(threads, "FLOPS_A_THREAD", 100)
    model = chained([CONVOLUTION, ("UnaryOp", {"op_type": 7})], (6, 60, 60))
    model.inputs["blob0"] *= 1e4
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isinf(model.run(num_threads=2).outputs[0]).any()


@pytest.mark.parametrize(("num_threads", "featmask", "expected"), [(1, 0, 1), (3, 0, 3), (3, 1 << 7, 1)])
def test_num_threads_bounds_a_layer_and_blas_is_restored(monkeypatch, num_threads, featmask, expected):
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen, correlate = [], convolution.correlate
    monkeypatch.setattr(
        convolution,
        "correlate",
        lambda *call: seen.append((threads.threads_for(10**12), blas_threads())) or correlate(*call),
    )
    model = chained([CONVOLUTION])
    graph = graph_of(model)
    graph.layers[-1].featmask = featmask
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        NumpyBackend(graph).run(job_for(graph, {0: model.inputs["blob0"]}, {3}, num_threads=num_threads))
        assert blas_threads() == before
    assert seen == [(expected, {1} if before else set())]


def test_parts_really_run_side_by_side_and_their_errors_reach_the_caller():
    meeting = threading.Barrier(3, timeout=30)

    def work(part):
        meeting.wait()
        if threading.current_thread() is not threading.main_thread():
            raise KeyError(part)

    with pytest.raises(KeyError):
        threads.in_parallel(work, range(3), 3)


def test_scratch_comes_from_the_workspace_allocator():
    class Counting(vkncnn.Allocator):
        taken = 0

        def fastMalloc(self, size):
            self.taken += size
            return super().fastMalloc(size)

    allocator = Counting()
    chained([CONVOLUTION]).run(workspace_allocator=allocator)
    assert allocator.taken >= 4 * 6 * 11 * 13


def test_one_back_end_serves_many_threads_and_shapes(monkeypatch):
    monkeypatch.setattr(threads, "FLOPS_A_THREAD", 100)
    depthwise = ("ConvolutionDepthWise", conv(SHAPE, 6, (3, 3), group=6, pad_left=1).params)
    graph = graph_of(chained([CONVOLUTION, BATCH_NORM, depthwise, RELU]))
    backend, random = NumpyBackend(graph), np.random.default_rng(0)
    inputs = [random.standard_normal((1, 6, 30, width), np.float32) for width in range(5, 55)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: backend.run(job_for(graph, {0: x}, {6}, num_threads=2)), inputs))
    for x, result in zip(inputs, results, strict=True):
        assert difference(result.values[6], one_by_one(graph, {0: x})[6]) < 1e-5


@pytest.mark.parametrize(("row_counts", "has_panels"), [((12, 12), True), ((12, 1, 12, 12), False)])
def test_a_decoder_keeps_one_layout_of_its_weights(row_counts, has_panels):
    weight = np.random.default_rng(0).standard_normal((40, 24), np.float32)
    dense = Dense(weight)
    for count in row_counts:
        rows = np.random.default_rng(count).standard_normal((count, 24), np.float32)
        np.testing.assert_allclose(dense.product(rows), rows @ weight.T, atol=1e-5)
    assert (dense._panels is not None) == has_panels
