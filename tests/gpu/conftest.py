"""Tests here need a device, run under the validation layer, and fail if that has anything to say."""

import os

import pytest

import vkncnn
from vkncnn.gpu import testing
from vkncnn.gpu.compiler import find_compiler

pytest.register_assert_rewrite("small_nets")


def pytest_configure(config):
    config.addinivalue_line("markers", "no_device: a test of the GPU code that runs without Vulkan")


def _missing(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def vulkan_is_ready():
    try:
        vkncnn.create_gpu_instance()
        find_compiler()
    except vkncnn.DeviceError as error:
        _missing(str(error))
    if not testing.has_validation_layer():
        _missing("the Khronos validation layer is not installed: apt install vulkan-validationlayers")


@pytest.fixture(autouse=True)
def validated(request):
    if not request.node.get_closest_marker("no_device"):
        request.getfixturevalue("vulkan_is_ready")
    testing.take_validation_messages()
    with testing.switched(validation=True):
        yield
    messages = testing.take_validation_messages()
    assert not messages, f"{len(messages)} validation messages, of which the first is:\n{messages[0]}"
