"""The iterator behind `Net.map` and `Upscaler.map`."""

import itertools
import threading
import weakref

import numpy as np
import pytest
from small_models import CLASSIFIER, random_pixels, write_model

import vkncnn
from vkncnn.core.mapping import OrderedMap, copied_inputs

PATIENCE = 60  # seconds that only a failing test waits


@pytest.fixture(params=[0, 2], ids=["inline", "threads"])
def mapped(request):
    before = set(threading.enumerate())
    yield lambda function, items: OrderedMap(lambda _, item: lambda: function(item), items, request.param)
    assert set(threading.enumerate()) <= before


def test_results_keep_their_order_when_a_later_one_ends_first():
    second_is_done = threading.Event()
    tasks = [lambda: second_is_done.wait(PATIENCE) and "first", lambda: second_is_done.set() or "second"]
    assert list(OrderedMap(lambda _, task: task, tasks, 2)) == ["first", "second"]


def test_an_endless_source_is_read_only_a_little_ahead(mapped):
    source = itertools.count()
    with mapped(str, source) as results:
        assert list(itertools.islice(results, 50)) == list(map(str, range(50)))
    assert next(source) <= 52


def test_an_error_comes_in_its_place_and_the_rest_goes_on(mapped):
    def source():
        yield from (1, 0, 4)
        raise OSError("the camera is gone")

    results = mapped(lambda number: 1 / number, source())
    assert next(results) == 1
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert next(results) == 0.25
    with pytest.raises(OSError, match="camera"):
        next(results)
    assert list(results) == []


def test_a_stop_iteration_in_the_work_does_not_end_the_loop_silently(mapped):
    with mapped(next, [iter(())]) as results, pytest.raises(RuntimeError, match="StopIteration"):
        list(results)


def test_leaving_early_frees_the_items_the_results_and_the_threads(mapped):
    made = []

    def tracked(array):
        made.append(weakref.ref(array))
        return array

    for _ in mapped(lambda array: tracked(array + 1), (tracked(np.zeros(3)) for _ in itertools.count())):
        break
    del _
    assert len(made) >= 2 and not any(reference() is not None for reference in made)


def test_items_are_copied_because_a_source_may_reuse_its_buffer():
    array, pixels = np.zeros((3, 2, 2), np.float32), np.zeros((2, 2, 3), np.uint8)
    inputs = array, vkncnn.Mat(array), vkncnn.Picture(pixels)
    copies = [*copied_inputs(inputs), *copied_inputs(dict(enumerate(inputs)))[0].values()]
    array[...] = pixels[...] = 1
    assert len(copies) == 6 and not any(np.asarray(copy).any() for copy in copies)


def test_a_net_maps_what_its_call_takes(tmp_path):
    net = vkncnn.load(write_model(tmp_path / "model.param", CLASSIFIER), device="cpu")
    picture = vkncnn.Picture(random_pixels(9, 12, 3), 16)
    array = np.asarray(picture)
    results = net.map([picture, array, array[:2], (array,), {"data": vkncnn.Mat(array)}], outputs="fc")
    good = [next(results), next(results)]
    with pytest.raises(vkncnn.ShapeError):
        next(results)
    np.testing.assert_allclose([*good, *results], [net(array, outputs="fc")] * 4, atol=1e-6)
    with pytest.raises(vkncnn.UsageError, match="no blob named"):
        net.map([], outputs="nothing")
    with pytest.raises(vkncnn.UsageError, match="Picture"):
        net.map(picture)
