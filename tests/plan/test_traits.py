"""A quirk binds the driver that has it, and no other."""

import pytest

from vkncnn.gpu.plan.capabilities import Capabilities, DriverId, VendorId
from vkncnn.gpu.plan.traits import traits_of

RADV, SWIFTSHADER, LAVAPIPE_LOOP_LIMIT = 3, 10, 65535


@pytest.mark.parametrize("device_class", ["discrete", "integrated", "software"])
def test_lavapipe_keeps_its_quirks_in_any_class(device_class):
    traits = traits_of(Capabilities(device_class=device_class, driver_id=DriverId.MESA_LLVMPIPE))
    assert traits.max_loops < LAVAPIPE_LOOP_LIMIT
    assert traits.recompiles_for_round_sizes
    assert traits.compiles_at_first_dispatch


@pytest.mark.parametrize(("device_class", "driver"), [("discrete", RADV), ("software", SWIFTSHADER)])
def test_other_drivers_have_none_of_them(device_class, driver):
    traits = traits_of(Capabilities(device_class=device_class, driver_id=driver))
    assert traits.max_loops > LAVAPIPE_LOOP_LIMIT
    assert not traits.recompiles_for_round_sizes
    assert not traits.compiles_at_first_dispatch


def test_an_unknown_driver_keeps_the_limit_that_would_make_results_wrong():
    assert traits_of(Capabilities()).max_loops < LAVAPIPE_LOOP_LIMIT


def test_a_larger_gpu_needs_more_threads_and_gcn_fewer_registers():
    def amd(units, sizes):
        return traits_of(
            Capabilities(device_class="discrete", vendor_id=VendorId.AMD, compute_units=units, subgroup_sizes=sizes)
        )

    polaris, navi = amd(36, (64,)), amd(96, (32, 64))
    assert polaris.busy_gemm_threads < navi.busy_gemm_threads
    assert polaris.thread_registers < navi.thread_registers
