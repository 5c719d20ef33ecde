"""What `make test-drivers` runs on the drivers of .ci/drivers. The markers say which of them can run a test."""

import pytest

import vkncnn
from vkncnn.gpu.kernels.gemm_multipliers import MULTIPLIERS, lack_of
from vkncnn.gpu.run.self_check import SETTINGS
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.conformance import FORGIVEN
from vkncnn.tools.check.trials import MODES, build, groups, planned

CASES = [all_cases()[name] for names in groups().values() for name in names]
CASES_A_TYPE = 2  # for each multiplier. An emulated matrix kernel takes seconds to compile


def mode_for(multiplier):
    if multiplier.name == "packed":
        return MODES["integrated-fp16-arithmetic"]
    return MODES["discrete-fp16" if SETTINGS[multiplier.name].fp16 else "discrete"]


def cases_for(multiplier, capabilities, limit):
    """Yield the conformance cases, each with a variant that has it use the multiplier."""
    mode, by_type = mode_for(multiplier), {}
    for case in CASES:
        choices = planned(build(case, mode), mode, capabilities).choices
        for variant in (("gemm", multiplier.name), ("attention", f"staged-{multiplier.name}")):
            if any(each.family == variant[0] and variant[1] in each.candidates for each in choices):
                by_type.setdefault((case.type, variant), []).append(case)
    for (_, variant), cases in by_type.items():
        yield from ((case, variant) for case in cases[:: -(-len(cases) // (limit or len(cases)))])


@pytest.mark.executing_driver
@pytest.mark.parametrize("multiplier", MULTIPLIERS, ids=lambda multiplier: multiplier.name)
def test_conformance_cases_on_each_multiplier(examiner, pytestconfig, multiplier):
    if lack := lack_of(multiplier, examiner.capabilities):
        pytest.skip(lack)
    limit = None if pytestconfig.getoption("full_conformance") else CASES_A_TYPE
    mode, cases = mode_for(multiplier), list(cases_for(multiplier, examiner.capabilities, limit))
    assert len(cases) >= 8
    problems = [
        f"{case}: {problem}"
        for case, variant in cases
        if (problem := examiner.compare(build(case, mode), mode, variant, FORGIVEN * case.discontinuous)[1])
    ]
    assert not problems, "\n".join(problems)


@pytest.mark.compiling_driver
@pytest.mark.parametrize("mode", ["fp32", "fp16-arithmetic"])
def test_the_driver_compiles_the_kernels_of_every_case(mode):
    device, mode = vkncnn.get_gpu_device(), MODES[mode]
    assert device.capabilities.device_class != "software"
    plans = [planned(build(case, mode), mode, device.capabilities) for case in CASES]
    shaders = {dispatch.shader for plan in plans for dispatch in plan.program.dispatches}
    with device.context() as context:
        assert len(device.pipeline_cache.get(context, shaders)) == len(shaders) > 200
    if mode.bits and device.capabilities.matrix_shapes:
        assert {"matrix", "int8-matrix"} <= {name for plan in plans for name in plan.multipliers}
