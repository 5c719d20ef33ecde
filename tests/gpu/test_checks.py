"""The aids that find bugs do find them: each is shown a kernel or a recording that is wrong on purpose."""

import struct

import numpy as np
import pytest
from small_nets import on_vulkan, smoothing

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.plan.program import Access, Binding, Constant, Dispatch, Format, Program, Shader, Storage, View
from vkncnn.gpu.plan.schedule import Hazards
from vkncnn.gpu.run.executable import Executable, Resources
from vkncnn.gpu.run.transfers import Arguments
from vkncnn.gpu.run.weights import WeightStore

HEADER = """#version 450
layout(local_size_x = 1) in;
layout(push_constant) uniform Push { int first_group; };
layout(binding = 0) uniform Sizes { int shift; } p;
"""
NUMBERING = """
layout(binding = 2) buffer Result { vec4 result[]; };
void main() { int i = first_group + int(gl_WorkGroupID.x); result[i + p.shift] = vec4(i); }
"""
FROM_IMAGE = """
layout(binding = 2, rgba32f) uniform imageBuffer result;
layout(binding = 3, rgba32f) readonly uniform image2D weights;
void main() { int i = int(gl_WorkGroupID.x); imageStore(result, i, imageLoad(weights, ivec2(i % 2, i / 2))); }
"""


def run_kernel(body, bindings, groups, shift=0):
    """Run a kernel by itself, and return the quads of its first binding."""
    shader = Shader("test", HEADER + body, (), tuple(binding.access for binding in bindings))
    result = bindings[0].storage
    dispatch = Dispatch(shader, bindings, struct.pack("i", shift), groups, (7,), "numbering", 0, 0)
    program = Program({}, {0: View(result, (result.quads, 4), (4, 1))}, [dispatch])
    device = vkncnn.get_gpu_device()
    with device.context() as context:
        weights = WeightStore(context, device.weight_allocator)
        resources = Resources(device.blob_allocator, device.staging_allocator, weights, device.pipeline_cache)
        return Executable(context, program, resources).run(Arguments()).outputs[0]


def numbered(groups, shift=0):
    return run_kernel(NUMBERING, (Binding(Storage(4, Format.FP32), Access.BUFFER, True, 0, 4),), groups, shift)[:, 0]


def test_what_a_kernel_does_not_write_is_nan():
    with testing.switched(poison=True, guards=True):
        np.testing.assert_array_equal(numbered(groups=3), [0, 1, 2, np.nan])


def test_a_store_past_the_end_is_caught_and_its_kernel_named():
    with testing.switched(poison=True, guards=True):
        np.testing.assert_array_equal(numbered(groups=4), [0, 1, 2, 3])
        with pytest.raises(vkncnn.DeviceError, match=r"numbering \(layer 7\) wrote past the end of 4 quads"):
            numbered(groups=4, shift=1)


def test_validation_reports_a_missing_barrier(monkeypatch):
    monkeypatch.setattr(Hazards, "needs_barrier", lambda self, touches: False)
    model = smoothing()
    model.run_on(on_vulkan(model))
    assert any("SYNC-HAZARD" in message for message in testing.take_validation_messages())


def test_weights_in_an_image_and_stores_through_texels():
    numbers = np.arange(20, dtype=np.float32).reshape(5, 4)
    weights = Storage(5, Format.FP32, image_width=2, constant=Constant(None, lambda: numbers))
    result = Binding(Storage(5, Format.FP32), Access.STORAGE_TEXEL, True, 0, 5)
    got = run_kernel(FROM_IMAGE, (result, Binding(weights, Access.IMAGE, False, 0, 5)), groups=5)
    np.testing.assert_array_equal(got, numbers)


def test_the_environment_sets_the_switches(monkeypatch):
    monkeypatch.setenv("VKNCNN_DEBUG", "validation, guards")
    assert testing.Switches.from_environment() == testing.Switches(validation=True, guards=True)
    monkeypatch.setenv("VKNCNN_DEBUG", "validate")
    with pytest.raises(vkncnn.UsageError, match="takes only validation"):
        testing.Switches.from_environment()
