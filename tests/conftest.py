"""What all tests share. The modules in support/ are on the import path."""

import os

import pytest
from hypothesis import HealthCheck, settings

import vkncnn
from vkncnn.gpu.device import testing
from vkncnn.gpu.device.compiler import find_compiler

pytest.register_assert_rewrite("small_nets")

# The same examples on every run, and no deadline: a busy machine must not fail a test.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--full-conformance",
        action="store_true",
        default=os.environ.get("VKNCNN_FULL_CONFORMANCE") == "1",
        help="run every GPU case in every mode, not a pairwise selection",
    )
    parser.addoption("--no-skips", action="store_true", help="fail a test that skips, as for a missing multiplier")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("no_skips"):
        report.outcome, report.longrepr = "failed", report.longrepr[2]
    return report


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


@pytest.fixture(scope="session")
def examiner(vulkan_is_ready):
    """For the tests in gpu/: compares Vulkan with numpy."""
    from vkncnn.tools.check.conformance import Examiner

    examiner = Examiner()
    yield examiner
    examiner.close()
