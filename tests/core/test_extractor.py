import numpy as np
import pytest
from nets import CHAIN, DENSE, DENSE_WEIGHTS, X, extracted, net_of

import vkncnn
from vkncnn.core.backend import BACKENDS
from vkncnn.core.tensor.spec import Spec
from vkncnn.cpu.runner import NumpyBackend

# A trunk and two heads, each with an inner blob
HEADS = """
Input input 0 1 x
Trunk trunk 1 1 x t
Split split 1 2 t t0 t1
ReLU  left  1 1 t0 l
TanH  left2 1 1 l left
Right right 1 1 t1 r
TanH  right2 1 1 r right
"""


@pytest.fixture
def jobs(monkeypatch):
    """Every job that reaches numpy."""
    seen = []

    class Recording(NumpyBackend):
        def run(self, job):
            seen.append(job)
            return super().run(job)

    monkeypatch.setitem(BACKENDS, "cpu", lambda graph, device: Recording(graph))
    return seen


def ask(net, *blobs):
    with net.create_extractor() as extractor:
        extractor.input("x", X)
        return [extracted(extractor, blob) for blob in blobs]


def heads(right=np.negative):
    return net_of(HEADS, Trunk=lambda x: x + 1, Right=right)


def test_any_blob_can_be_fed_and_extracted_by_name_or_index():
    extractor = net_of(CHAIN).create_extractor()
    assert extractor.input("positive", vkncnn.Mat(X)) == 0
    assert extracted(extractor, "y") == extracted(extractor, 3) == [3, -3, 7]
    assert [(step.name, step.device) for step in extractor.placement()] == [("double", "cpu"), ("add", "cpu")]
    assert extracted(extractor, "doubled") == [2, -4, 6]
    filled = vkncnn.Mat()
    assert extractor.extract("positive", filled) == 0
    assert list(filled) == X.tolist()


def test_a_new_input_discards_what_depends_on_it_and_nothing_else(jobs):
    net = net_of("Input i 0 1 a\nInput j 0 1 b\nReLU r 1 1 a c\nBinaryOp s 2 1 c b y")
    extractor = net.create_extractor()
    extractor.set_light_mode(False)
    extractor.input("a", X)
    extractor.input("b", X)
    assert extracted(extractor, "y") == [2, -2, 6]
    extractor.input("b", -X)
    assert extracted(extractor, "y") == [0, 2, 0]
    assert jobs[-1].layers == (3,)
    extractor.input("a", -X)
    assert extracted(extractor, "y") == [-1, 4, -3]


def test_inputs_and_results_are_not_tied_to_each_other():
    given = X.copy()
    extractor = net_of(CHAIN).create_extractor()
    extractor.input("x", given)
    for blob in ("y", "x"):
        extractor.extract(blob)[1].fill(9)
    assert extracted(extractor, "y") == [3, 1, 7]
    assert given.tolist() == X.tolist()


def test_all_outputs_cost_one_job(jobs):
    ask(heads(), "left", "right")
    assert len(jobs) == 1


def test_inner_blobs_run_no_layer_twice_and_then_cost_one_job(jobs):
    net = heads()
    assert ask(net, "l", "r") == [[2, 0, 4], [-2, 1, -4]]
    assert sorted(index for job in jobs for index in job.layers) == [1, 2, 3, 5]
    jobs.clear()
    assert ask(net, "l", "r") == [[2, 0, 4], [-2, 1, -4]]
    assert [job.layers for job in jobs] == [(1, 2, 3, 5)]


def test_an_output_that_is_never_asked_for_stops_being_computed(jobs):
    net = heads()
    ask(net, "left")
    ask(net, "left")
    assert [job.layers for job in jobs] == [(1, 2, 3, 4, 5, 6), (1, 2, 3, 4)]


def test_a_head_that_fails_does_not_fail_the_other():
    net = heads(right=lambda x: 1 / 0)
    assert np.allclose(ask(net, "left"), np.tanh([2, 0, 4]))
    with pytest.raises(ZeroDivisionError):
        ask(net, "left", "right")


def test_an_output_needs_only_its_own_inputs():
    extractor = net_of(CHAIN + "Input other 0 1 u\nReLU r 1 1 u v").create_extractor()
    extractor.input("x", X)
    assert extracted(extractor, "y") == [3, 1, 7]
    with pytest.raises(vkncnn.UsageError, match="no input was given for 'u'"):
        extractor.extract("v")


@pytest.mark.parametrize(("lightmode", "count"), [(True, 2), (False, 1)])
def test_lightmode_off_keeps_every_blob(lightmode, count, jobs):
    net = net_of(CHAIN)
    net.opt.lightmode = lightmode
    assert ask(net, "y", "positive") == [[3, 1, 7], [1, 0, 3]]
    assert len(jobs) == count


def test_options_changed_after_loading_reach_the_next_extractor(jobs):
    net = net_of(CHAIN)
    for threads in (1, 5):
        net.opt.num_threads = threads
        ask(net, "y")
    assert [job.option.num_threads for job in jobs] == [1, 5]


@pytest.mark.parametrize("dtype", ["float64", "float16", "uint8", "int8", "int32", "int64", "bool", ">f4"])
def test_numbers_of_any_type_feed_a_float_layer(dtype):
    result = net_of("Input i 0 1 x\nSoftmax s 1 1 x y")(np.array([1, 1, 1, 1]).astype(dtype))
    assert (result.dtype, result.tolist()) == (np.float32, [0.25] * 4)


@pytest.mark.parametrize("tokens", [[2, 0], np.array([2, 0], np.uint8), np.array([2, 0], np.int32)])
def test_integers_stay_integers_for_embed(tokens):
    net = net_of("Input i 0 1 x\nNoop n 1 1 x t\nEmbed e 1 1 t y 0=1 1=3 3=3", [np.array([10, 11, 12])])
    assert net(tokens).tolist() == [[12], [10]]
    assert net(tokens, outputs="t").dtype == np.int32
    with pytest.raises(vkncnn.UsageError, match="32 bits"):
        net([2**40])


def test_integers_become_floats_if_a_later_layer_needs_them():
    net = net_of("Input i 0 1 x\nPadding p 1 1 x p 2=1\nSigmoid s 1 1 p y")
    assert net(np.zeros(1, np.int32)).tolist() == [0.5, 0.5]


def test_int8_is_extracted_as_float_unless_type_is_1():
    extractor = net_of("Input i 0 1 x\nQuantize q 1 1 x y 0=1", [np.array([10])]).create_extractor()
    extractor.input("x", X)
    assert [extractor.extract("y", *type)[1].elemsize for type in ((), (1,))] == [4, 1]
    assert list(extractor.extract("y", type=1)[1]) == [10, -20, 30]


def test_a_packed_mat_is_unpacked():
    assert net_of(CHAIN)(vkncnn.convert_packing(vkncnn.Mat(np.ones((4, 2), np.float32)), 4)).shape == (4, 2)


def test_a_blob_on_a_device_feeds_numpy_but_numpy_cannot_make_one():
    class OnDevice:
        spec = Spec((3,))

        def download(self):
            return X[np.newaxis]

    extractor = net_of(CHAIN).create_extractor()
    extractor.input("x", OnDevice())
    assert extracted(extractor, "y") == [3, 1, 7]
    with pytest.raises(vkncnn.DeviceError, match="use_vulkan_compute is off"):
        extractor.extract("y", on_device=True)


@pytest.mark.parametrize(
    ("blob", "message"),
    [
        ("doubeld", "Did you mean 'doubled'"),
        ("relu", "layer's name.*'positive'"),
        ("output0", "takes 'x' and gives 'y'"),
        (4, "from 0 to 3"),
        (-1, "from 0 to 3"),
        (None, "a name, or an index"),
    ],
)
def test_a_wrong_blob_draws_a_suggestion(blob, message):
    extractor = net_of(CHAIN).create_extractor()
    for use in (extractor.extract, lambda blob: extractor.input(blob, X)):
        with pytest.raises(vkncnn.UsageError, match=message):
            use(blob)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((5, 8, 8), r"'conv' \(Convolution\) cannot take \(5, 8, 8\).*3"), ((8, 8, 3), "HWC"), ((1, 3, 8, 8), "batch")],
)
def test_a_wrong_shape_names_the_layer_and_hints(shape, message):
    net = net_of("Input i 0 1 x\nConvolution conv 1 1 x y 0=2 1=3 6=54", vkncnn.DataReaderFromEmpty())
    with pytest.raises(vkncnn.ShapeError, match=message):
        net(np.zeros(shape, np.float32))


def test_a_fixed_reshape_hints_at_the_input_size():
    with pytest.raises(vkncnn.ShapeError, match=r"'r'.*\(3,\).*\(2, 2\).*input size"):
        net_of("Input i 0 1 x\nReshape r 1 1 x y 0=2 1=2")(X)


def test_a_blob_past_the_limit_is_refused_before_it_is_allocated():
    with pytest.raises(vkncnn.LimitError, match="'huge'"):
        net_of("Input i 0 1 x\nInterp huge 1 1 x y 0=1 3=100000 4=100000")(np.zeros((3, 2, 2), np.float32))


def test_a_layer_refuses_empty_and_quantized_blobs_unless_it_is_made_for_them():
    with pytest.raises(vkncnn.ShapeError, match=r"'s'.*empty"):
        net_of("Input i 0 1 x\nSoftmax s 1 1 x y")(vkncnn.Mat())
    with pytest.raises(vkncnn.ShapeError, match=r"'s'.*int8"):
        net_of("Input i 0 1 x\nQuantize q 1 1 x q 0=1\nSoftmax s 1 1 q y", [np.array([10])])(X)


@pytest.mark.parametrize("value", [None, "photo.png", {"a": 1}, np.zeros((0, 3))[np.newaxis, ..., None, None, None]])
def test_an_input_that_is_no_tensor_is_refused(value):
    with pytest.raises(vkncnn.UsageError):
        net_of(DENSE, DENSE_WEIGHTS).create_extractor().input("x", value)
