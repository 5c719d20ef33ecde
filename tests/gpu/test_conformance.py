"""Every Vulkan layer agrees with numpy in every mode and kernel variant: pairwise, or all with --full-conformance."""

from collections import defaultdict
from dataclasses import replace

import pytest

from vkncnn.cpu.layers.activations import Sigmoid
from vkncnn.gpu.layers.activations import FORMULAS
from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.gpu.plan.lowering import LOWERINGS
from vkncnn.tools.check import conformance
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.trials import MODES, Coverage, Trial, groups, schedule

SIGMOID = Trial("activations-Sigmoid-2", "fp32")


@pytest.fixture(scope="session")
def trials(examiner, pytestconfig):
    """The schedule, by layer type and mode."""
    coverage = Coverage.FULL if pytestconfig.getoption("full_conformance") else Coverage.PAIRWISE
    scheduled = defaultdict(list)
    for trial in schedule(examiner.capabilities, coverage):
        scheduled[trial.case.rpartition("-")[0], trial.mode].append(trial)
    return scheduled


def groups_and_modes():
    """`make test` takes each layer type in one mode, and the modes in turn."""
    for number, group in enumerate(groups()):
        for turn, mode in enumerate(MODES):
            yield pytest.param(group, mode, marks=() if turn == number % len(MODES) else pytest.mark.slow)


@pytest.mark.parametrize(("group", "mode"), list(groups_and_modes()))
def test_layer_agrees_with_numpy(examiner, trials, group, mode):
    outcomes = [examiner.run(trial) for trial in trials[group, mode]]
    assert outcomes
    if failures := [outcome for outcome in outcomes if outcome.problem]:
        pytest.fail("\n".join(f"{case} in {how}: {problem} ({error:.1e})" for case, how, error, problem in failures))


def test_the_short_form_has_every_type_mode_and_gemm_core():
    subgroups = {"subgroup_size": 8, "subgroup_operations": frozenset({"basic", "shuffle"})}
    capabilities = replace(Capabilities(), device_class="software", **subgroups)
    short = list(schedule(capabilities, Coverage.SHORT))
    assert {trial.case.rpartition("-")[0] for trial in short} == set(groups())
    assert {trial.mode for trial in short} == set(MODES)
    forced = {trial.variant[1].partition("-")[0] for trial in short if trial.variant}
    assert forced >= {"scalar", "shuffle", "registers"}
    assert len(short) < len(all_cases()) / 5


def test_a_wrong_kernel_is_reported(examiner, monkeypatch):
    monkeypatch.setitem(FORMULAS, Sigmoid, lambda _: ("swish({0})",))
    assert "differs from numpy" in examiner.run(SIGMOID).problem


def test_a_fallback_is_reported(examiner, monkeypatch):
    monkeypatch.delitem(LOWERINGS, Sigmoid)
    assert "Sigmoid" in examiner.run(SIGMOID).problem


def test_a_variant_that_did_not_run_is_reported(examiner):
    assert "another variant" in examiner.run(SIGMOID._replace(variant=("gemm", "scalar"))).problem


def test_the_report_holds_every_outcome(examiner, monkeypatch):
    monkeypatch.setattr(conformance, "schedule", lambda *_: [SIGMOID, Trial("activations-Swish-2", "fp32")])
    monkeypatch.setitem(FORMULAS, Sigmoid, lambda _: ("swish({0})",))
    seen = []
    report = conformance.run_conformance(progress=seen.append)
    assert seen == report.outcomes
    assert [bool(outcome.problem) for outcome in seen] == [True, False]
    assert report.failures == seen[:1]
    assert not report.passed
