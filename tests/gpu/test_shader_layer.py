"""Custom layers in GLSL."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import vkncnn

PARAM = "7767517\n3 3\nInput a 0 1 a\nInput b 0 1 b\nMine mine 2 1 a b out\n"


def run(layer, a, b, **options):
    net = vkncnn.Net()
    for name, value in {"use_vulkan_compute": True, **options}.items():
        setattr(net.opt, name, value)
    net.register_custom_layer("Mine", layer)
    net.load_param_mem(PARAM)
    net.load_model_mem(b"")
    with net.create_extractor() as extractor:
        extractor.input("a", vkncnn.Mat(a, batch_index=0))
        extractor.input("b", vkncnn.Mat(b, batch_index=0))
        return np.array(extractor.extract("out")[1].numpy(batch_index=0)), extractor.placement()[-1].device


class Outer(vkncnn.ShaderLayer):
    # `sigmoid`, `window` and `p` are names that the built-in kernels use too.
    glsl = """
    vec4 sigmoid(vec4 v) { return -v; }
    float compute(int c, int d, int y, int x) {
        float window = input0(0, 0, 0, y) * input1(0, 0, 0, input1_shape.w - 1 - x);
        return sigmoid(vec4(window)).x + p * float(output_shape.z);
    }
    """

    def output_shape(self, a, b):
        return (*a, *b)

    def uniforms(self):
        return {"p": 2}


def test_two_inputs_a_new_shape_and_a_batch():
    a, b = np.arange(10, dtype=np.float32).reshape(2, 5), np.arange(7, dtype=np.float32).reshape(1, 7)
    got, device = run(Outer, a, b)
    assert device == "vulkan"
    np.testing.assert_array_equal(got, 10 - a[:, :, None] * b[:, None, ::-1])


def test_a_mistake_is_an_error_with_its_line():
    class Wrong(vkncnn.ShaderLayer):
        glsl = "float compute(int c, int d, int y, int x) {\n    float one = 1.0;\n    return one + two;\n}"

    with pytest.raises(vkncnn.ShaderError, match=r"Mine:3: .*'two'"):
        run(Wrong, np.ones((1, 3), np.float32), np.ones((1, 3), np.float32))


def test_without_vulkan_it_needs_a_forward():
    class Both(Outer):
        def forward(self, bottoms, tops, opt):
            tops[0].clone_from(vkncnn.Mat(np.outer(*map(np.array, bottoms))))

    ones = np.ones((1, 3), np.float32)
    got, device = run(Both, ones, ones, use_vulkan_compute=False)
    assert (got.sum(), device) == (9, "cpu")
    with pytest.raises(vkncnn.LayerError, match="needs Vulkan"):
        run(Outer, ones, ones, use_vulkan_compute=False)


def test_the_example():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "custom_shader.py"))
    image = np.random.default_rng(0).random((3, 9, 10), np.float32)
    got, placements = example["sharpen"](image)
    padded = np.pad(image, ((0, 0), (1, 1), (1, 1)))
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
    np.testing.assert_allclose(got, np.clip(3 * image - around / 2, 0, 1), atol=1e-6)
    assert {step.device for step in placements if step.type != "Input"} == {"vulkan"}


class Gain(vkncnn.ShaderLayer):
    glsl = "float compute(int c, int d, int y, int x) { return gain * input0(c, d, y, x); }"
    gain = 2.5

    def uniforms(self):
        return {"gain": self.gain}


def test_uniforms_are_read_at_every_run_and_need_no_new_plan():
    net = vkncnn.Net()
    net.opt.use_vulkan_compute = True
    net.register_custom_layer("Gain", Gain)
    net.load_param_mem("7767517\n3 3\nInput a 0 1 a\nGain first 1 1 a b\nGain second 1 1 b c\n")
    ones = np.ones(2, np.float32)
    assert net(ones).tolist() == [6.25] * 2
    net.layers()[1].gain = 10.0
    assert net(ones).tolist() == [25] * 2
    assert len(net.backend().stages) == 1
    net.layers()[2].gain = 3  # an int in GLSL too
    for size in (2, 3, 5, 2):
        net.layers()[1].gain = float(size)
        assert net(np.ones(size, np.float32)).tolist() == [3 * size] * size
