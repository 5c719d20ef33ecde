"""On a GPU, blobs that a Concat shares with other readers are computed into their places, and never copied."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.gpu.plan.capabilities import Capabilities
from vkncnn.tools.check.cases.model import Model
from vkncnn.tools.check.trials import MODES, planned

ON_A_GPU = MODES["discrete"]
GPU = replace(Capabilities(), max_storage_buffers=32)
COPIES = ("elementwise", "transpose")


def filtered(model, blob, inputs, outputs):
    params = {"num_output": outputs, "kernel_w": 1, "weight_data_size": inputs * outputs}
    return model.add_layer("Convolution", [blob], params)[0]


def dense_block(model, x, nested):
    """As in ESRGAN, whose Concats list every part, or in DenseNet, whose Concats extend the one before."""
    copies = [model.add_layer("Split", [x], outputs=4)]
    whole = copies[0].pop()
    for count in range(1, 4):
        whole, again = model.add_layer("Split", [whole], outputs=2)
        copies.append(model.add_layer("Split", [filtered(model, whole, 8 * count, 8)], outputs=3))
        (whole,) = model.add_layer("Concat", [again, copies[-1][0]] if nested else [each.pop() for each in copies])
    return whole


def halves_and_a_branch(model, x, _):
    """As in YOLOv8."""
    first, second = model.add_layer("Slice", [x], {"slices": [-233, -233]}, 2)
    second, again = model.add_layer("Split", [second], outputs=2)
    return model.add_layer("Concat", [first, second, filtered(model, again, 4, 24)])[0]


@pytest.mark.parametrize(("block", "nested"), [(dense_block, False), (dense_block, True), (halves_and_a_branch, False)])
def test_only_the_input_is_copied(examiner, block, nested):
    model = Model()
    x = filtered(model, model.add_input((8, 5, 6), batch=2), 8, 8)
    model.outputs = [filtered(model, block(model, x, nested), 32, 8)]
    kernels = [dispatch.shader.name for dispatch in planned(model, ON_A_GPU, GPU).program.dispatches]
    assert sum(name in COPIES for name in kernels) == 1
    assert not examiner.compare(model, ON_A_GPU)[1]


@settings(max_examples=12)
@given(st.data())
def test_any_web_of_concats_and_slices(examiner, data):
    model = Model()
    channels = {model.add_layer("DeepCopy", [model.add_input((count, 2, 4))])[0]: count for count in (8, 4, 6)}

    def some_blob():
        blob = data.draw(st.sampled_from(sorted(channels)))
        return model.add_layer("Split", [blob], outputs=2)[0], channels[blob]

    for type in data.draw(st.lists(st.sampled_from(["Concat", "Concat", "Slice", "TanH"]), min_size=4, max_size=9)):
        blobs, counts = zip(
            *(some_blob() for _ in range(data.draw(st.integers(2, 3)) if type == "Concat" else 1)), strict=True
        )
        if type == "Slice" and counts[0] > 4:
            blobs = model.add_layer(type, blobs, {"slices": [4, -233]}, 2)
            channels |= {blobs[0]: 4, blobs[1]: counts[0] - 4}
        channels[model.add_layer("TanH" if len(blobs) == 1 else "Concat", blobs)[0]] = sum(counts)
    model.outputs = [model.add_layer("AbsVal", [blob])[0] for blob in channels]
    error, problem = examiner.compare(model, ON_A_GPU)
    assert not problem, f"{problem} ({error:.1e}) on\n{model.param}"
