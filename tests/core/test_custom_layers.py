import struct

import numpy as np
import pytest
from nets import X, net_of, param_text, write_model

import vkncnn
from vkncnn import Layer, Mat

ONE = "Input i 0 1 x\nMine mine 1 1 x y"
TWO = "Input i 0 1 a\nInput j 0 1 b\nMine mine 2 2 a b c d"


def with_layer(creator, body=ONE, type="Mine", weights=b""):
    net = vkncnn.Net()
    assert net.register_custom_layer(type, creator, lambda layer: None) == 0
    net.load_param_mem(param_text(body))
    net.load_model(weights)
    return net


class Single(Layer):
    def __init__(self):
        Layer.__init__(self)
        self.one_blob_only = True

    def forward(self, bottom, top, opt):
        top.clone_from(Mat(np.array(bottom) * 2), opt.blob_allocator)
        return 0


class SingleInPlace(Layer):
    one_blob_only = support_inplace = True

    def forward_inplace(self, blob, opt):
        blob.numpy()[...] *= 2
        return 0


class Several(Layer):
    def forward(self, bottoms, tops, opt):
        tops[0].create_like(bottoms[0])
        tops[0].numpy()[...] = np.array(bottoms[0]) * 2
        tops[1] = Mat(np.array(bottoms[1]) * 2)
        return 0


class SeveralInPlace(Layer):
    support_inplace = True

    def forward_inplace(self, blobs, opt):
        for blob in blobs:
            blob.numpy()[...] *= 2
        return 0


@pytest.mark.parametrize("lightmode", [True, False])
@pytest.mark.parametrize("layer", [Single, SingleInPlace, Several, SeveralInPlace])
def test_all_four_forms_on_a_batch_leave_the_input_alone(layer, lightmode):
    several = layer in (Several, SeveralInPlace)
    net = with_layer(layer, TWO if several else ONE)
    net.opt.lightmode = lightmode
    batch = np.stack([X, -X])
    results = net(*[batch] * (1 + several), outputs=net.output_names(), batch_index=0)
    assert [result.tolist() for result in results.values()] == [[[2, -4, 6], [-2, 4, -6]]] * (1 + several)
    assert batch.tolist() == [X.tolist(), (-X).tolist()]


def test_support_batch_hands_over_all_samples_at_once():
    class Counting(Layer):
        one_blob_only = support_batch = True

        def forward(self, bottom, top, opt):
            top.clone_from(np.array([bottom.n]))

    assert with_layer(Counting)(Mat(np.zeros((5, 2)), 0)).tolist() == [5]


@pytest.mark.parametrize("type", ["ReLU", vkncnn.layer_to_index("ReLU")])
def test_a_built_in_layer_can_be_replaced_in_one_net(type):
    body = ONE.replace("Mine", "ReLU")
    assert with_layer(Single, body, type)(X).tolist() == [2, -4, 6]
    assert net_of(body)(X).tolist() == [1, 0, 3]


def test_a_binary_param_finds_a_custom_layer_by_index():
    net = vkncnn.Net()
    net.register_custom_layer(index=256 | 3, creator=Single, destroyer=None)
    net.load_param_bin(struct.pack("<14i", 7767517, 2, 2, 16, 0, 1, 0, -233, 256 | 3, 1, 1, 0, 1, -233))
    assert net(X).tolist() == [2, -4, 6]


@pytest.mark.parametrize("end", [vkncnn.Net.clear, lambda net: None], ids=["cleared", "dropped"])
def test_the_life_of_a_layer(end):
    events = []

    class Scaling(SingleInPlace):
        def load_param(self, pd):
            self.count, self.offset = pd.get(0, 0), pd.get(1, 0.0)
            events.append(f"load_param {self.name}")
            return 0

        def load_model(self, mb):
            self.scales = np.array(mb.load(self.count, 1))
            events.append("load_model")
            return 0

        def create_pipeline(self, opt):
            events.append("create_pipeline")
            return 0

        def destroy_pipeline(self, opt):
            events.append("destroy_pipeline")
            return 0

        def forward_inplace(self, blob, opt):
            blob.numpy()[...] = np.array(blob) * self.scales + self.offset
            return 0

    net = vkncnn.Net()
    net.register_custom_layer("Mine", Scaling, lambda layer: events.append("destroyer"))
    net.load_param_mem(param_text(ONE + " 0=3 1=0.5"))
    net.load_model(struct.pack("<3f", 1, 2, 3))
    assert net(X).tolist() == [1.5, -3.5, 9.5]
    assert not net.layers()[1].support_vulkan
    end(net)
    del net
    assert events == ["load_param mine", "load_model", "create_pipeline", "destroy_pipeline", "destroyer"]


@pytest.mark.parametrize("method", ["load_param", "load_model", "create_pipeline", "forward"])
def test_a_failure_status_raises(method):
    failing = type("Failing", (Single,), {method: lambda *args: -100})
    with pytest.raises(vkncnn.LayerError, match=rf"{method} of layer 'mine' \(Mine\) returned -100"):
        with_layer(failing)(X)


def test_a_broken_contract_is_explained():
    with pytest.raises(vkncnn.LayerError, match="must return a Layer"):
        with_layer(lambda: None)
    with pytest.raises(vkncnn.LayerError, match="neither forward nor forward_inplace"):
        with_layer(Layer)(X)
    with pytest.raises(vkncnn.LayerError, match="returned 1 arrays, but the file lists 2"):
        net_of(TWO, Mine=np.add)(X, X)
    with pytest.raises(vkncnn.ShapeError, match="different shapes"):
        net_of(ONE, Mine=lambda x: x[x > 0])(np.stack([X, -X]), batch_index=0)


def test_a_function_is_a_layer():
    results = net_of(TWO + " 0=10", Mine=lambda a, b, params: (a + b, a.astype(float) * params.get(0, 1)))(X, X)
    assert [(array.dtype, array.tolist()) for array in results.values()] == [
        (np.float32, [2, -4, 6]),
        (np.float32, [10, -20, 30]),
    ]


@pytest.mark.parametrize("layer", [Single, lambda x: np.add(x, x, out=x)], ids=["class", "function"])
def test_load_takes_custom_layers(layer, tmp_path):
    assert vkncnn.load(write_model(tmp_path, ONE, b""), device="cpu", layers={"Mine": layer})(X).tolist() == [2, -4, 6]


def built_in(type, params, *weights):
    layer, pd = vkncnn.create_layer(type), vkncnn.ParamDict()
    for id, value in params.items():
        pd.set(id, value)
    assert layer.load_param(pd) == layer.load_model(vkncnn.ModelBinFromMatArray(weights)) == 0
    assert layer.create_pipeline(vkncnn.Option()) == 0
    return layer


def test_a_built_in_layer_works_alone():
    top = Mat()
    dense = built_in("InnerProduct", {0: 1, 2: 3}, Mat(X))
    assert dense.forward(Mat(X), top, vkncnn.Option()) == 0
    assert list(top) == [14]
    with pytest.raises(vkncnn.ShapeError, match=r"the InnerProduct layer cannot take \(5,\)"):
        dense.forward(Mat(5), top, vkncnn.Option())


def test_a_built_in_layer_works_alone_on_lists():
    tops = [Mat(), Mat()]
    built_in("Slice", {0: Mat(np.array([1, -233], np.int32))}).forward([Mat(X)], tops, vkncnn.Option())
    assert [list(top) for top in tops] == [[1], [-2, 3]]
    joined = [Mat()]
    built_in("Concat", {}).forward(tops[::-1], joined, vkncnn.Option())
    assert list(joined[0]) == [-2, 3, 1]
    built_in("Eltwise", {0: 1, 1: Mat(np.array([1, 3], np.float32))}).forward([Mat(X), Mat(X)], joined, vkncnn.Option())
    assert list(joined[0]) == [4, -8, 12]


def test_a_built_in_layer_works_in_place_on_a_view():
    mat = Mat(np.full((2, 1, 3), -1, np.float32))
    assert built_in("ReLU", {0: 0.5}).forward_inplace(mat.channel(1), vkncnn.Option()) == 0
    assert list(mat) == [-1, -1, -1, -0.5, -0.5, -0.5]
