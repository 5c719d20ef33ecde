import io
import mmap
import os
import pickle
import struct
import tracemalloc

import numpy as np
import pytest
from nets import BIAS, DENSE, DENSE_WEIGHTS, DENSE_Y, MATRIX, X, net_of, param_text, write_model

import vkncnn
from vkncnn.core.formats import sources
from vkncnn.core.formats.datareader import release_pages
from vkncnn.core.formats.random_weights import RandomModelBin

pytestmark = pytest.mark.filterwarnings("error")


class Trickle(vkncnn.DataReader):
    """A user's reader that gives a few bytes at a time."""

    def __init__(self, data):
        super().__init__()
        self.file = io.BytesIO(data)

    def read(self, buf, size):
        return self.file.readinto(buf[: min(size, 5)])


def test_every_block_type():
    table = np.arange(256, dtype=np.float32) / 4
    data = b"".join(
        [
            struct.pack("<I3f", 0, 1, 2, 3),
            struct.pack("<I3exx", 0x01306B47, 0.5, -1, 2),
            struct.pack("<I3bx", 0x000D4B38, -127, 0, 5),
            struct.pack("<I", 1) + table.tobytes() + bytes([255, 0, 2, 0]),
            struct.pack("<I3f", 0x0002C056, 4, 5, 6),
            struct.pack("<6f", *range(6)),
        ]
    )
    blocks = vkncnn.ModelBinFromDataReader(vkncnn.DataReaderFromMemory(data))
    tagged = [blocks.load(3, 0) for _ in range(5)]
    assert [list(mat) for mat in tagged] == [[1, 2, 3], [0.5, -1, 2], [-127, 0, 5], [63.75, 0, 0.5], [4, 5, 6]]
    assert [mat.elemsize for mat in tagged] == [4, 4, 1, 4, 4]
    assert np.array(blocks.load(3, 2, type=1)).tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    "opened",
    [
        lambda path: str(path),
        lambda path: path,
        lambda path: io.BytesIO(path.read_bytes()),
        lambda path: path.read_bytes(),
        lambda path: bytearray(path.read_bytes()),
        lambda path: vkncnn.DataReaderFromMemory(path.read_bytes()),
        lambda path: Trickle(path.read_bytes()),
    ],
    ids=["str", "Path", "file", "bytes", "bytearray", "DataReaderFromMemory", "own DataReader"],
)
def test_both_files_load_from_any_source(opened, tmp_path):
    path = write_model(tmp_path)
    net = vkncnn.Net()
    assert net.load_param(opened(path)) == 0
    assert net.load_model(opened(path.with_suffix(".bin"))) == 0
    assert net(X).tolist() == DENSE_Y.tolist()


def test_only_the_param_may_be_open_as_text(tmp_path):
    path, net = write_model(tmp_path), vkncnn.Net()
    with path.open() as file:
        net.load_param(file)
    with path.with_suffix(".bin").open() as file, pytest.raises(vkncnn.UsageError, match='"rb"'):
        net.load_model(file)


def test_weights_come_from_a_list_too():
    assert net_of(DENSE, [vkncnn.Mat(MATRIX), BIAS])(X).tolist() == DENSE_Y.tolist()
    with pytest.raises(vkncnn.FormatError, match=r"'dense'.*6 weights.*has 2"):
        net_of(DENSE, [BIAS, MATRIX])


def test_a_buffer_may_change_after_loading():
    weights = bytearray(DENSE_WEIGHTS)
    net = net_of(DENSE, weights)
    weights[:] = bytes(len(weights))
    assert net(X).tolist() == DENSE_Y.tolist()


def test_random_weights_stand_for_a_file():
    blocks = RandomModelBin(3)
    assert np.array_equal(net_of(DENSE, blocks)(X), net_of(DENSE, blocks.tobytes())(X))


def test_new_weights_replace_the_old():
    net = net_of(DENSE, vkncnn.DataReaderFromEmpty())
    assert net(X).tolist() == [0, 0]
    net.load_model(DENSE_WEIGHTS)
    assert net(X).tolist() == DENSE_Y.tolist()


def test_a_short_file_names_the_layer_and_leaves_no_half_loaded_net():
    net = net_of(DENSE, DENSE_WEIGHTS)
    with pytest.raises(vkncnn.FormatError, match=r"'dense' \(InnerProduct\).*end too soon"):
        net.load_model(DENSE_WEIGHTS[:-1])
    with pytest.raises(vkncnn.UsageError, match="call load_model"):
        net(X)


def test_a_long_file_draws_a_warning():
    with pytest.warns(vkncnn.ModelWarning, match="12 bytes that no layer reads"):
        assert net_of(DENSE, DENSE_WEIGHTS + bytes(12))(X).tolist() == DENSE_Y.tolist()


@pytest.mark.parametrize("source", [bytes, io.BytesIO, Trickle])
def test_a_count_that_the_file_cannot_hold_allocates_little(source):
    tracemalloc.start()
    try:
        with pytest.raises(vkncnn.FormatError, match="end too soon"):
            net_of("Input i 0 1 x\nInnerProduct d 1 1 x y 0=2 2=2000000000", source(DENSE_WEIGHTS))
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()


def test_a_missing_file_is_both_kinds_of_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.param") as caught:
        vkncnn.Net().load_param(tmp_path / "absent.param")
    assert isinstance(caught.value, vkncnn.Error)
    with pytest.raises(vkncnn.FileError, match="cannot read"):
        vkncnn.Net().load_param(tmp_path)
    with pytest.raises(vkncnn.UsageError, match="load_param_mem"):
        vkncnn.Net().load_param(param_text(DENSE))


def is_mapped(array):
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


@pytest.mark.parametrize(("size", "mapped"), [(sources.MAP_ABOVE_BYTES, False), (sources.MAP_ABOVE_BYTES + 4, True)])
def test_only_a_large_file_is_mapped(size, mapped, tmp_path):
    (tmp_path / "model.bin").write_bytes(struct.pack("<f", 7))
    os.truncate(tmp_path / "model.bin", size)
    with sources.open_weights(tmp_path / "model.bin") as source:
        block = vkncnn.ModelBinFromDataReader(source.reader).floats(5000)
    release_pages(block)
    assert (is_mapped(block), block[0]) == (mapped and sources.MAPS_FILES, 7)


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAP_ABOVE_BYTES", 0)
    return vkncnn.load(write_model(tmp_path), device="cpu"), tmp_path / "model.bin"


@pytest.mark.skipif(not sources.MAPS_FILES, reason="files are not mapped on this system")
@pytest.mark.parametrize("content", [b"", bytes(len(DENSE_WEIGHTS))], ids=["truncated", "rewritten"])
def test_a_mapped_file_that_changed_is_never_touched(mapped, content):
    net, path = mapped
    path.write_bytes(content)
    for use in (lambda: net(X), lambda: pickle.dumps(net), lambda: net.estimate_memory((3,))):
        with pytest.raises(vkncnn.FormatError, match=r"model\.bin has changed"):
            use()
    path.write_bytes(DENSE_WEIGHTS)
    net.load_model(path)
    assert net(X).tolist() == DENSE_Y.tolist()


def test_a_mapped_file_may_be_replaced_or_deleted(mapped):
    net, path = mapped
    path.with_name("new").write_bytes(b"other")
    path.with_name("new").replace(path)
    path.unlink()
    assert net(X).tolist() == DENSE_Y.tolist()
