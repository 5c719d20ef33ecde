"""Whatever is done to a model's files, the outcome is a result or a vkncnn.Error."""

import random
from collections import defaultdict

import numpy as np
import pytest
from mutation import as_binary, outcome, with_awkward_value, with_damage
from nets import param_text

import vkncnn
from vkncnn.core import limits
from vkncnn.tools.check.cases import all_cases
from vkncnn.tools.check.cases.model import Model

ROUNDS = 12
SMALL = 20_000
SPARE_WEIGHTS = bytes(4096)  # so that a layer that now wants more still gets to run

CASES_BY_TYPE = defaultdict(list)
for _case in all_cases().values():
    CASES_BY_TYPE[_case.type].append(_case)


@pytest.fixture(autouse=True)
def small_blobs(monkeypatch):
    """A mutation may ask for a blob that is legal and takes gigabytes."""
    monkeypatch.setattr(limits, "BLOB_ELEMENTS", 10 * SMALL)


@pytest.mark.parametrize("type", sorted(CASES_BY_TYPE))
def test_damaged_params_and_weights(type):
    seeded = random.Random(type)
    models = [Model.of(case) for case in seeded.choices(CASES_BY_TYPE[type], k=4)]
    models = [model for model in models if sum(array.size for array in model.inputs.values()) < SMALL] or models[:1]
    refusals = 0
    for model in seeded.choices(models, k=ROUNDS):
        for param, weights in [
            (with_awkward_value(model.param, seeded), model.bin + SPARE_WEIGHTS),
            (with_damage(model.param.encode(), seeded), model.bin),
            (with_damage(as_binary(model.param), seeded), model.bin + SPARE_WEIGHTS),
            (model.param, with_damage(model.bin, seeded)),
        ]:
            refusals += isinstance(outcome(param, weights, model.inputs.values()), vkncnn.Error)
    assert refusals > 0


@pytest.mark.parametrize("layer", ["Reshape r 1 1 x y 6=", "Interp i 1 1 x y 0=2 9=", "Crop c 1 1 x y 19=0, 21=0, 20="])
def test_damaged_expressions(layer):
    seeded = random.Random(layer)
    model = Model()
    model.add_input((4, 6, 8))
    results = []
    for _ in range(300):
        expression = with_damage(seeded.choice([b"*(0w,2),//(0h,max(2,1))", b"-(0c,ceil(0.5))", b"-1,0c"]), seeded)
        param = f"7767517\n2 2\nInput i 0 1 x\n{layer}".replace("=0,", '="0"').encode() + b'"' + expression + b'"'
        results.append(outcome(param, b"", model.inputs.values()))
    assert 0 < sum(isinstance(result, vkncnn.Error) for result in results) < len(results)


def test_a_huge_result_that_is_cut_to_a_small_one_is_refused():
    """Found by coverage-guided fuzzing."""
    layer = "Deconvolution3D d 1 1 x y 0=2 1=2 11=3 21=2 3=27767517 4=-233 6=72 25=9 26=8 27=5"
    result = outcome(param_text(f"Input i 0 1 x\n{layer}"), bytes(4 + 72 * 4), [np.ones((1, 3, 3, 4, 5))])
    assert isinstance(result, vkncnn.LimitError)
