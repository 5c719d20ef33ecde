"""The header of each kernel names just the operands, sizes, constants and defines that the planner gives it."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import spirv
from small_models import write_model
from upscalers import NEAREST, cut_out

import vkncnn
from vkncnn.core.engine import Engine
from vkncnn.core.picture_input import _conversion_graph
from vkncnn.core.tensor.spec import Spec
from vkncnn.gpu.device.compiler import find_compiler
from vkncnn.gpu.plan import builder
from vkncnn.gpu.plan.capabilities import Capabilities, MatrixShape
from vkncnn.gpu.plan.glsl import SHADER_FOLDER
from vkncnn.gpu.plan.planner import plan
from vkncnn.gpu.plan.target import Target
from vkncnn.tools.check.cases import Case, all_cases
from vkncnn.tools.check.trials import MODES, build, groups, planned

DEVICE = Capabilities(
    device_class="software",
    max_shared_bytes=1 << 15,
    max_group_threads=1024,
    max_storage_buffers=32,
    fp16_storage=True,
    fp16_arithmetic=True,
    int8_storage=True,
    int8_arithmetic=True,
    subgroup_size=32,
    subgroup_sizes=(32,),
    subgroup_operations=frozenset({"basic", "vote", "ballot", "shuffle"}),
    matrix_shapes=(MatrixShape(16, 16, 16, "fp16"), MatrixShape(16, 16, 16, "int8")),
    integer_dot=True,
)
# Shapes that lead to kernels which no conformance case is large enough for.
LARGE_CASES = [
    Case("SDPA", [(2, 3, 8), (2, 600, 8), (2, 600, 8)]),
    Case("CumulativeSum", [(9000,)]),
    Case("InnerProduct", [(4096,)], {"num_output": 4, "weight_data_size": 4 * 4096}),
]
KERNELS = sorted(path.stem for path in SHADER_FOLDER.glob("*.comp") if path.stem != "custom")
ENTRY = re.compile(r"^// (read|write|size|constant|define) +((?:\w+\??, )*\w+\??):", re.MULTILINE)


@cache
def header_of(file):
    """Return whether each (kind, name) is required, for a file and all that it includes."""
    text = (SHADER_FOLDER / file).read_text(encoding="utf-8")
    entries = {}
    for included in re.findall(r'^#include "(.*)"', text, re.MULTILINE):
        entries |= header_of(included)
    for kind, names in ENTRY.findall(text):
        entries |= {(kind, name.rstrip("?")): not name.endswith("?") for name in names.split(", ")}
    return entries


def interface_of(kernel):
    parts = {"read": kernel.reads, "write": kernel.writes, "size": kernel.sizes}
    parts |= {"constant": kernel.constants, "define": kernel.defines}
    return frozenset((kind, name) for kind, names in parts.items() for name in names)


def plan_every_variant(case, mode):
    model = build(case, mode)
    choices = planned(model, mode, DEVICE).choices
    for family, variant in {(each.family, other) for each in choices for other in each.candidates[1:]}:
        if family != "tile":
            planned(model, mode, DEVICE, {family: variant})


def plan_pictures(patch, folder):
    """Plan each job that an Upscaler and a Picture give to numpy."""

    def plan_job(graph, known, layers, wanted):
        specs = {blob: Spec.of(value) for blob, value in known.items()}
        plan(graph, layers, specs, wanted, Target(DEVICE, vkncnn.Option(use_vulkan_compute=True)))

    def run(engine, job, run=Engine.run):
        plan_job(engine.graph, job.known, job.layers, job.wanted)
        return run(engine, job)

    patch.setattr(Engine, "run", run)
    upscale = vkncnn.Upscaler(write_model(folder / "model.param", NEAREST), device="cpu", tta=True)
    upscale(cut_out(9, 13))
    picture = vkncnn.Picture(cut_out(9, 13), size=(4, 4), channels="rgb")
    operands = dict(enumerate(operand[np.newaxis] for operand in picture.operands()))
    plan_job(_conversion_graph(), operands, (0,), frozenset([len(operands)]))


@pytest.fixture(scope="module")
def interfaces(tmp_path_factory):
    """What each kernel was given over all the conformance cases, and for each such interface one shader."""
    found = defaultdict(dict)

    def bind(kernel, *arguments, bind=builder.bind, **keywords):
        dispatch = bind(kernel, *arguments, **keywords)
        found[kernel.shader][interface_of(kernel)] = dispatch.shader
        return dispatch

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builder, "bind", bind)
        cases = [all_cases()[name] for names in groups().values() for name in names] + LARGE_CASES
        for mode in (MODES["fp32-edge"], replace(MODES["fp16-arithmetic"], device_class="discrete")):
            for case in cases:
                plan_every_variant(case, mode)
        plan_pictures(patch, tmp_path_factory.mktemp("pictures"))
    return found


def test_every_header_matches_its_interfaces(interfaces):
    faults = []
    for kernel in KERNELS:
        header, given = header_of(f"{kernel}.comp"), interfaces[kernel]
        if not given:
            faults.append(f"{kernel}: no plan uses it")
            continue
        required = {entry for entry, is_required in header.items() if is_required}
        faults += [f"{kernel}: {entry} is not in its header" for entry in frozenset.union(*given) - header.keys()]
        faults += [f"{kernel}: {entry} is not always given" for entry in required - frozenset.intersection(*given)]
    assert not faults, "\n".join(sorted(faults))


def test_no_header_names_what_no_kernel_is_given(interfaces):
    declared = {entry for kernel in KERNELS for entry in header_of(f"{kernel}.comp")}
    assert not declared - {entry for given in interfaces.values() for interface in given for entry in interface}


@pytest.mark.usefixtures("vulkan_is_ready")
def test_no_specialization_constant_sizes_an_array(interfaces):
    """MoltenVK before 1.3 would give the array the constant's default length."""
    offender = """#version 450
    layout(constant_id = 0) const int N = 1;
    layout(binding = 0) buffer Result { float result; };
    shared float values[N];
    void main() { result = values[gl_LocalInvocationID.x]; }
    """
    sources = {shader.source: shader.name for given in interfaces.values() for shader in given.values()}
    compiled = find_compiler().compile(sources | {offender: "offender"}, "vulkan1.1")
    assert [source for source, code in compiled.items() if spirv.has_specialized_array(code)] == [offender]


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_header_comes_first(kernel):
    assert (SHADER_FOLDER / f"{kernel}.comp").read_text(encoding="utf-8").startswith("// ")
