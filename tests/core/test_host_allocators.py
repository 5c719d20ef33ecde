import numpy as np
import pytest
from nets import CHAIN, X, net_of

import vkncnn


def address(mat):
    return mat.numpy().ctypes.data


@pytest.mark.parametrize("kind", [vkncnn.PoolAllocator, vkncnn.UnlockedPoolAllocator])
def test_a_freed_buffer_is_handed_out_again(kind):
    pool = kind()
    first = pool.fastMalloc(1000)
    assert pool.fastMalloc(1000) is not first
    pool.fastFree(first)
    assert pool.fastMalloc(1001) is not first
    assert pool.fastMalloc(10) is first


def test_the_ratio_keeps_large_buffers_from_small_requests():
    pool = vkncnn.PoolAllocator()
    pool.set_size_compare_ratio(0.5)
    pool.fastFree(large := pool.fastMalloc(1000))
    assert pool.fastMalloc(499) is not large
    assert pool.fastMalloc(500) is large


@pytest.mark.parametrize(("threshold", "kept"), [(2, False), (3, True)])
def test_the_threshold_drops_the_smallest_buffer_when_none_fits(threshold, kept):
    pool = vkncnn.PoolAllocator()
    pool.set_size_drop_threshold(threshold)
    small, medium = pool.fastMalloc(10), pool.fastMalloc(20)
    pool.fastFree(small)
    pool.fastFree(medium)
    pool.fastMalloc(30)
    assert (pool.fastMalloc(10) is small) == kept


def test_a_buffer_cannot_be_freed_twice():
    pool = vkncnn.PoolAllocator()
    pool.fastFree(block := pool.fastMalloc(8))
    with pytest.raises(vkncnn.UsageError, match="freed already"):
        pool.fastFree(block)


def test_a_mats_memory_returns_only_after_its_last_view():
    pool = vkncnn.PoolAllocator()
    mat = vkncnn.Mat(5, 5, 3, allocator=pool)
    start, view = address(mat), mat.channel(1).numpy()[2:]
    del mat
    other = vkncnn.Mat(5, 5, 3, allocator=pool)
    assert address(other) != start
    del view
    assert address(vkncnn.Mat(5, 5, 3, allocator=pool)) == start


class Counting(vkncnn.PoolAllocator):
    requests = 0

    def fastMalloc(self, size):
        self.requests += 1
        return super().fastMalloc(size)


def test_results_come_from_the_blob_allocator_and_are_not_reused_while_held():
    net = net_of(CHAIN)
    net.opt.blob_allocator = pool = Counting()
    results = []
    for scale in (1, 2):
        extractor = net.create_extractor()
        extractor.input("x", X * scale)
        results.append(extractor.extract("y")[1])
    assert [list(mat) for mat in results] == [[3, 1, 7], [5, 1, 13]]
    assert pool.requests >= 2
    assert results[0].allocator is pool


def test_scratch_memory_comes_from_the_workspace_allocator():
    net = net_of("Input i 0 1 x\nConvolution c 1 1 x y 0=16 1=3 4=1 6=2304", vkncnn.DataReaderFromEmpty())
    net.opt.workspace_allocator = pool = Counting()
    net(np.ones((16, 96, 96), np.float32))
    assert pool.requests > 0


@pytest.mark.parametrize("local", [True, False])
def test_layers_get_the_nets_own_pool_unless_it_is_turned_off(local):
    seen = []

    class Spy(vkncnn.Layer):
        def forward_inplace(self, blobs, opt):
            seen.append(opt.workspace_allocator)

    net = vkncnn.Net()
    net.opt.use_local_pool_allocator = local
    net.register_custom_layer("Spy", Spy)
    net.load_param_mem("7767517 2 2 Input i 0 1 x Spy s 1 1 x y")
    net(X)
    net(X)
    assert seen[0] is seen[1]
    assert isinstance(seen[0], vkncnn.PoolAllocator) == local
