"""Tests here need a device, run under the validation layer, and fail if that has anything to say."""

import pytest

from vkncnn.gpu.device import testing


def pytest_configure(config):
    config.addinivalue_line("markers", "no_device: a test of the GPU code that runs without Vulkan")


@pytest.fixture(autouse=True)
def validated(request):
    if not request.node.get_closest_marker("no_device"):
        request.getfixturevalue("vulkan_is_ready")
    testing.take_validation_messages()
    with testing.switched(validation=True):
        yield
    messages = testing.take_validation_messages()
    assert not messages, f"{len(messages)} validation messages, of which the first is:\n{messages[0]}"
