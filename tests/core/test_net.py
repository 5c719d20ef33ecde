import cProfile
import gc
import multiprocessing
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest.mock import Mock

import ncnn
import numpy as np
import pytest
from fake_devices import fake_info, list_devices
from mutation import as_binary
from nets import CHAIN, DENSE, DENSE_WEIGHTS, DENSE_Y, X, extracted, net_of, param_text, write_model

import vkncnn
from vkncnn.core.backend import BACKENDS
from vkncnn.core.formats.random_weights import RandomModelBin
from vkncnn.gpu import api
from vkncnn.gpu.device import automatic
from vkncnn.gpu.device.info import GpuType

TWO_BY_TWO = "Input i 0 1 a\nInput j 0 1 b\nBinaryOp s 2 1 a b d 0=1\nSplit t 1 2 d d0 d1\nReLU r 1 1 d0 p"
CONVOLUTIONS = "Input i 0 1 x\nConvolution a 1 1 x a 0=8 1=3 4=1 6=216 9=1\nConvolution b 1 1 a y 0=4 1=3 6=288"


def test_every_exported_name_resolves():
    assert set(api.__all__) <= set(vkncnn.__all__)
    assert all(getattr(vkncnn, name) is not None for name in vkncnn.__all__)


def test_the_graph_is_described_as_ncnn_describes_it():
    def description(engine):
        net = engine.Net()
        net.load_param_mem(param_text(TWO_BY_TWO))
        return (
            [net.input_names(), net.output_names(), net.input_indexes(), net.output_indexes()],
            [(blob.name, blob.producer, blob.consumer) for blob in net.blobs()],
            [(layer.type, layer.name, layer.typeindex, layer.bottoms, layer.tops) for layer in net.layers()],
        )

    assert description(vkncnn) == description(ncnn)


def test_calling_a_net():
    net = net_of(TWO_BY_TWO)
    for results in (net(X, 2 * X), net(b=2 * X, a=X), net({"a": X, 1: 2 * X}), net(X, b=2 * X)):
        assert {name: array.tolist() for name, array in results.items()} == {"d1": [-1, 2, -3], "p": [0, 2, 0]}
    assert net(X, X, outputs="d").tolist() == [0, 0, 0]
    assert net(X, X, outputs=np.int64(2)).tolist() == [0, 0, 0]
    assert list(net(X, X, outputs=["d"])) == ["d"]
    with pytest.raises(vkncnn.UsageError, match="3 inputs were given"):
        net(X, X, X)
    with pytest.raises(vkncnn.UsageError, match="no input was given for 'b'"):
        net(X)


def test_calling_with_a_batch():
    net, batch = net_of(DENSE, DENSE_WEIGHTS), np.stack([X, 0 * X])
    assert net(batch, batch_index=0).tolist() == net(vkncnn.Mat(batch, 0)).tolist() == [DENSE_Y.tolist(), [10, 20]]
    assert net(batch.T, batch_index=1).T.tolist() == [DENSE_Y.tolist(), [10, 20]]


@pytest.mark.parametrize("name", ["v1.ncnn.param", "v1.ncnn.bin", "v1.ncnn", ""])
def test_load_finds_the_files(name, tmp_path):
    write_model(tmp_path, stem="v1.ncnn")
    (tmp_path / "v1.pnnx.param").touch()
    assert vkncnn.load(tmp_path / name, device="cpu")(X).tolist() == DENSE_Y.tolist()


def test_load_finds_the_weights_of_a_binary_param(tmp_path):
    write_model(tmp_path).unlink()
    (tmp_path / "model.param.bin").write_bytes(as_binary(param_text(DENSE)))
    assert vkncnn.load(tmp_path / "model.param.bin", device="cpu")(X).tolist() == DENSE_Y.tolist()


def test_load_needs_weights_only_if_the_graph_has_some(tmp_path):
    for body in (CHAIN, DENSE):
        write_model(tmp_path, body, stem=str(len(body))).with_suffix(".bin").unlink()
    assert vkncnn.load(tmp_path / str(len(CHAIN)), device="cpu")(X).tolist() == [3, 1, 7]
    with pytest.raises(vkncnn.FileError, match=r"no .*\.bin beside"):
        vkncnn.load(tmp_path / str(len(DENSE)), device="cpu")
    assert vkncnn.load(tmp_path / str(len(DENSE)), DENSE_WEIGHTS, device="cpu")(X).tolist() == DENSE_Y.tolist()
    with pytest.raises(vkncnn.UsageError, match="exactly one"):
        vkncnn.load(tmp_path, device="cpu")


def test_load_sets_the_options(tmp_path):
    path = write_model(tmp_path)
    option = vkncnn.load(path, device="vulkan", precision="fp16", lightmode=False).opt
    assert (option.use_vulkan_compute, option.use_fp16_storage, option.lightmode) == (True, True, False)
    option = vkncnn.load(path, device="cpu").opt
    assert (option.use_vulkan_compute, option.use_fp16_storage, option.use_fp16_packed) == (False, False, False)


@pytest.mark.parametrize("arguments", [{"device": "cuda"}, {"device": 99}, {"precision": "int4"}, {"use_magic": 1}])
def test_load_refuses_wrong_arguments(arguments, tmp_path):
    with pytest.raises(vkncnn.Error, match=r"cuda|99|int4|use_magic"):
        vkncnn.load(write_model(tmp_path), **{"device": "cpu"} | arguments)


@pytest.mark.parametrize(("type", "on_gpu"), [(0, True), (3, False)], ids=["discrete", "software"])
def test_auto_takes_only_a_hardware_gpu(type, on_gpu, tmp_path, monkeypatch):
    list_devices(monkeypatch, fake_info(GpuType(type)))
    monkeypatch.setattr(automatic, "find_compiler", lambda: None)
    monkeypatch.setattr(api, "get_gpu_device", lambda index: Mock(index=index))
    assert vkncnn.load(write_model(tmp_path)).opt.use_vulkan_compute == on_gpu


def test_without_vulkan_the_net_runs_on_numpy_with_one_warning(monkeypatch):
    def no_loader(graph, device):
        raise vkncnn.DeviceError("no loader; install libvulkan1")

    monkeypatch.setitem(BACKENDS, "vulkan", no_loader)
    net = net_of(CHAIN)
    net.opt.use_vulkan_compute = True
    with pytest.warns(vkncnn.FallbackWarning, match="install libvulkan1") as caught:
        for _ in range(2):
            extractor = net.create_extractor()
            extractor.input("x", X)
            assert extracted(extractor, "y") == [3, 1, 7]
    assert len(caught) == 1
    assert {(step.device, step.reason) for step in extractor.placement()} == {("cpu", "no loader; install libvulkan1")}


def test_calls_out_of_order_say_what_is_missing():
    net = vkncnn.Net()
    for call in (net.create_extractor, lambda: net.load_model(DENSE_WEIGHTS)):
        with pytest.raises(vkncnn.UsageError, match="call load_param"):
            call()
    net.load_param_mem(param_text(DENSE))
    with pytest.raises(vkncnn.UsageError, match="call load_model"):
        net.create_extractor()
    net.load_model(DENSE_WEIGHTS)
    assert net(X).tolist() == DENSE_Y.tolist()


def test_a_closed_net_refuses_work_and_can_be_loaded_again():
    with net_of(CHAIN) as net:
        extractor = net.create_extractor()
        extractor.input("x", X)
    with pytest.raises(vkncnn.UsageError, match="closed"):
        extractor.extract("y")
    net.close()
    net.load_param_mem(param_text(CHAIN))
    assert net(X).tolist() == [3, 1, 7]


def test_results_and_extractors_outlive_their_net():
    extractor = net_of(DENSE, DENSE_WEIGHTS).create_extractor()
    gc.collect()
    extractor.input("x", X)
    _, result = extractor.extract("y")
    net = weakref.ref(extractor._owner)
    del extractor
    assert net() is None  # at once: no reference cycle keeps the weights
    assert list(result) == DENSE_Y.tolist()


def test_threads_share_a_net():
    net = net_of(CONVOLUTIONS, RandomModelBin(0))
    inputs = [np.random.default_rng(seed).random((3, 9 + seed % 5, 12), np.float32) for seed in range(60)]

    def infer(array):
        with net.create_extractor() as extractor:
            extractor.input("x", array)
            if array.shape[1] % 2:
                extractor.extract("a")
            return np.array(extractor.extract("y")[1])

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(infer, inputs))
    assert all(np.allclose(result, net(array), atol=1e-5) for result, array in zip(results, inputs, strict=True))


def test_a_net_that_has_run_pickles_and_works_in_a_spawned_worker():
    net = net_of(CONVOLUTIONS + "\nNegate n 1 1 y z", RandomModelBin(0), Negate=np.negative)
    net.opt.blob_allocator = vkncnn.PoolAllocator()
    image = np.random.default_rng(0).random((3, 9, 9), np.float32)
    expected = net(image)
    assert np.array_equal(pickle.loads(pickle.dumps(net))(image), expected)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.allclose(pool.submit(net, image).result(), expected)


def test_the_estimate_grows_with_the_input_and_takes_every_spelling():
    net = net_of(CONVOLUTIONS, RandomModelBin(0))
    large = net.estimate_memory((3, 500, 500))
    assert large == net.estimate_memory([(3, 500, 500)]) == net.estimate_memory({"x": (3, 500, 500)})
    assert large > 8 * 500 * 500 * 4 > net.estimate_memory((3, 8, 8))
    with pytest.raises(vkncnn.UsageError, match="one to four sizes"):
        net.estimate_memory((1, 1, 3, 8, 8))


def calls_for_a_chain(length):
    """Count function calls, C ones too, which measure work without a clock."""
    body = "\n".join(["Input i 0 1 b0", *(f"BinaryOp l{n} 1 1 b{n} b{n + 1} 1=1 2=1.0" for n in range(length))])
    with cProfile.Profile() as profiler:
        result = net_of(body)(X)
    assert result.tolist() == (X + length).tolist()
    return sum(entry.callcount for entry in profiler.getstats())


def test_20000_layers_load_and_run_in_linear_time():
    assert calls_for_a_chain(20_000) < 22 * calls_for_a_chain(1_000)


def test_install_as_ncnn(tmp_path):
    script = """
import importlib.metadata, vkncnn
vkncnn.install_as_ncnn()
import ncnn, ncnn.ncnn
from ncnn.ncnn import Net
assert ncnn is vkncnn is ncnn.ncnn and Net is vkncnn.Net
assert "1.0.20261020" in [found.version for found in importlib.metadata.distributions(name="ncnn", path=[])]
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
