"""What the shared cases cannot show of the convolutions: every method and banding, and the errors."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vkncnn
from vkncnn.cpu.kernels import correlation, panels, threads, winograd
from vkncnn.tools.check.cases import Case
from vkncnn.tools.check.cases.convolution import conv
from vkncnn.tools.check.cases.deconvolution import deconv
from vkncnn.tools.check.cases.model import Model, difference


def by_definition(layer, x):
    """The sum over the taps, in float64."""
    x = np.pad(x.astype(float), [(0, 0), (0, 0), *layer.padding(x.shape[2:])], constant_values=layer.pad_value)
    size = [(n - span) // step + 1 for n, span, step in zip(x.shape[2:], layer.extent, layer.stride, strict=True)]
    x = x.reshape(len(x), layer.groups, -1, *x.shape[2:])
    weight = layer.weight.reshape(layer.groups, -1, *layer.weight.shape[1:])
    y = 0
    for tap in np.ndindex(layer.kernel):
        axes = zip(tap, layer.dilation, layer.stride, size, strict=True)
        seen = x[(..., *(slice(k * gap, k * gap + (n - 1) * step + 1, step) for k, gap, step, n in axes))]
        y = y + np.einsum("goi,ngi...->ngo...", weight[(..., *tap)], seen)
    return y.reshape(len(x), -1, *size) + layer.bias.reshape(-1, *[1] * layer.rank)


def error_of(case, **options):
    model = Model.of(case)
    net = model.load(**options)
    return difference(model.run_on(net).outputs[0], by_definition(net.layers()[-1], *model.inputs.values()))


@st.composite
def convolutions(draw):
    rank, groups = draw(st.integers(1, 3)), draw(st.sampled_from([1, 1, 2, 5, 97]))
    inputs, outputs = draw(st.sampled_from([(1, 1), (1, 1), (1, 2), (3, 5), (6, 1)]))
    kernel = tuple(draw(st.integers(1, 3)) for _ in range(rank))
    params = {"pad_value": draw(st.sampled_from([0.0, 0.5]))}
    for axis, ends in zip("whd"[:rank], [("left", "right"), ("top", "bottom"), ("front", "behind")], strict=False):
        params |= {f"stride_{axis}": draw(st.integers(1, 3)), f"dilation_{axis}": draw(st.integers(1, 2))}
        params |= {f"pad_{end}": draw(st.integers(0, 4)) for end in ends}
    size = tuple(draw(st.integers(5, 8)) for _ in range(rank))
    return conv(
        (groups * inputs, *size), groups * outputs, kernel, group=groups, batch=draw(st.integers(1, 3)), **params
    )


@given(convolutions(), st.integers(1, 20))
def test_any_geometry_in_any_number_of_bands(case, bands):
    with (
        mock.patch.object(correlation, "band_count", lambda *_: bands),
        mock.patch.object(correlation.Method, "least_pixels", 1),
    ):
        assert error_of(case) < 1e-5


@pytest.mark.parametrize("tile", [2, 4, 6])
@pytest.mark.parametrize(("shape", "batch"), [((48, 24, 24), 1), ((40, 61, 47), 1), ((48, 13, 17), 5)])
def test_each_winograd_switch_gives_its_tile(monkeypatch, tile, shape, batch):
    used, apply = set(), winograd.Winograd.apply
    monkeypatch.setattr(winograd.Winograd, "apply", lambda self, *band: (used.add(self.tile), apply(self, *band)))
    monkeypatch.setattr(threads, "FLOPS_A_THREAD", 1000)
    case = conv(shape, 96, (3, 3), pad_left=1, pad_value=0.25, batch=batch)
    switches = {f"use_winograd{size}3_convolution": size == tile for size in (2, 4, 6)}
    assert error_of(case, use_winograd_convolution=False, **switches) < 1e-5
    assert not used
    assert error_of(case, num_threads=3, **switches) < 2e-5
    assert used == {tile}


@pytest.mark.parametrize("small_kernels", [False, True])
@pytest.mark.parametrize("thread_count", [1, 3])
@pytest.mark.parametrize(
    ("stack", "rows", "depth", "columns"),
    [(1, 1, 5, 1), (1, 211, 300, 128), (4, 7, 33, 96), (1, 100, 700, 1000), (2, 600, 40, 58), (1, 9, 6000, 64)],
)
def test_panels_multiply_as_numpy_does(monkeypatch, small_kernels, thread_count, stack, rows, depth, columns):
    monkeypatch.setattr(panels, "has_small_kernels", lambda: small_kernels)
    monkeypatch.setattr(threads, "FLOPS_A_THREAD", 1)
    random = np.random.default_rng(0)
    a, b = (random.standard_normal(shape, np.float32) for shape in [(stack, rows, depth), (stack, depth, columns)])
    with threads.running(vkncnn.Option()):
        threads.allow_threads(thread_count)
        assert difference(panels.Panels(b).multiply(a), a.astype(float) @ b) < 1e-5


def test_without_int8_inference_the_input_is_not_rounded():
    model = Model.of(conv((5, 6, 7), 4, (1, 1), int8_scale_term=1))
    net = model.load(use_int8_inference=False)
    layer, (x,) = net.layers()[-1], model.inputs.values()
    weight = layer.weight[:, :, 0, 0] / layer.weight_scales[:, None]
    exact = np.einsum("oi,nihw->nohw", weight, x) + layer.bias[:, None, None]
    assert difference(model.run_on(net).outputs[0], exact) < 1e-6 < difference(model.run().outputs[0], exact)


def test_new_weights_replace_the_packed_ones():
    first, second = (Model.of(conv((5, 6, 7), 4, (3, 3)), seed) for seed in (0, 7))
    net = first.load()
    first.run_on(net)
    net.load_model_mem(second.bin)
    np.testing.assert_array_equal(second.run_on(net).outputs[0], second.run().outputs[0])


def test_a_huge_stride_is_refused_though_the_cut_result_is_small():
    with pytest.raises(vkncnn.LimitError, match="before the border is cut"):
        Model.of(deconv((3, 4, 5), 2, (2, 2), stride_w=1 << 24, pad_left=-233, output_w=9)).run()


def fed(case, *inputs):
    return Case(case.type, inputs, case.params)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (fed(conv((3, 8, 8), 4, (3, 3)), (5, 8, 8)), "for 3 input channels, but the input has 5"),
        (fed(conv((3, 8, 8), 4, (3, 3)), (1, 3, 8, 8)), r"takes \(c, h, w\)"),
        (conv((3, 2, 8), 4, (3, 3)), "too small"),
        (fed(conv((3, 8, 8), 4, (3, 3), dynamic_weight=1), (3, 8, 8), (4, 3, 3, 3)), "call for 3 inputs"),
        (fed(conv((3, 8, 8), 4, (3, 3), dynamic_weight=1), (3, 8, 8), (4, 3, 3, 3), (5,)), "the bias has 5"),
        (deconv((3, 1, 1), 4, (2, 2), pad_left=1), "leave nothing"),
        (deconv((3, 2, 2), 4, (2, 2), pad_left=-233, output_w=9), "gives only"),
        (
            Case("DeformableConv2D", [(3, 5, 5), (2, 4, 5)], {"num_output": 1, "kernel_w": 1, "weight_data_size": 3}),
            r"the offset is \(2, 4, 5\), but must be \(2, 5, 5\)",
        ),
    ],
)
def test_wrong_shapes_are_named(case, message):
    with pytest.raises(vkncnn.ShapeError, match=message):
        Model.of(case).run()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"weight_data_size": 100}, "does not fit 4 outputs"),
        ({"group": 3}, "does not split into 3 groups"),
        ({"kernel_w": 0}, "must be positive"),
        ({"pad_left": 1, "pad_top": -233}, "mix positive and negative"),
        ({"int8_scale_term": 3}, "must be 0, 1, 2, 101 or 102"),
    ],
)
def test_senseless_parameters_are_named(params, message):
    case = conv((4, 8, 8), 4, (3, 3), group=2)
    with pytest.raises(vkncnn.ParamError, match=message):
        Model.of(Case(case.type, case.inputs, case.params | params))
