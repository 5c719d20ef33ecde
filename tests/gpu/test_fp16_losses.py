"""What fp16 would ruin without overflowing, on large blobs among heavy layers: right, or repeated and right."""

import numpy as np
import pytest
from half_precision import FP16, IMAGE, Sketch, half_bytes, run_in_fp16
from small_nets import counting_calls, programs_of

from vkncnn.gpu.plan.precision import UNIFORM

TOLERANCE = 1e-2
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(0, 1, IMAGE)


def unprotected(model):
    net = model.load(**FP16, use_fp16_overflow_guard=False)
    net.backend().variants = UNIFORM
    return net


# What the pass foresees. Each gives a blob of 16 channels, for heavy layers to read.


def positions_past_2048(model):
    ids = model.layer("Concat", *(model.binary("ADD", model.input(np.arange(2500) + 2500), n) for n in (0, 2)))
    table = model.layer("Embed", ids, num_output=16, input_dim=5002, weight_data_size=16 * 5002)
    return model.layer("Reshape", model.layer("Permute", table, order_type=1), w=100, h=50, c=16)


def flow_on_a_wide_frame(model):
    frame = model.input(RANDOM.normal(0, 1, (16, 2, 3840)))
    grid = model.constant(np.stack(np.meshgrid(np.linspace(-1, 1, 3840), [-1, 1])))
    flow = model.binary("MUL", model.convolve(model.trunk(frame, 2), 2), 1 / 3840)
    return model.layer("GridSample", frame, model.layer("Permute", model.binary("ADD", grid, flow), order_type=3))


def phase_of_a_vocoder(model):
    phase = model.layer("CumulativeSum", model.input(RANDOM.uniform(50, 80, IMAGE)), axis=2)
    return model.binary("ADD", *(model.unary(name, phase) for name in ("SIN", "COS")))


def log_mel_of_a_loud_and_a_quiet_passage(model):
    spectrum = model.convolve(model.input(NOISE * np.where(np.arange(20) < 10, 1, 1e-5)))
    return model.unary("LOG10", model.convolve(model.unary("SQUARE", spectrum), weight=RANDOM.random((16, 16))))


def variance_from_two_means(model):
    x = model.binary("ADD", model.trunk(model.input(NOISE)), 50)
    return model.binary("SUB", model.smooth(model.unary("SQUARE", x)), model.unary("SQUARE", model.smooth(x)))


def instance_norm_of_thermal_counts(model):
    return model.layer("InstanceNorm", model.convolve(model.input(30000 + 6 * NOISE)), channels=16, affine=0)


def first_layer_that_takes_the_offset_away(model):
    weight = RANDOM.normal(0, 0.25, (16, 16))
    return model.convolve(model.input(1000 + NOISE), weight=weight, bias=-1000 * weight.sum(axis=1))


@pytest.mark.parametrize(
    "part",
    [
        positions_past_2048,
        flow_on_a_wide_frame,
        phase_of_a_vocoder,
        log_mel_of_a_loud_and_a_quiet_passage,
        variance_from_two_means,
        instance_norm_of_thermal_counts,
        first_layer_that_takes_the_offset_away,
    ],
)
def test_the_pass_makes_it_right_at_once_and_leaves_the_rest_in_fp16(part, request):
    model = Sketch()
    model.trunk(part(model), 2)
    run = run_in_fp16(model)
    assert run.error < TOLERANCE and not run.warnings
    assert half_bytes(programs_of(run.net))
    if request.config.getoption("full_conformance"):
        assert run_in_fp16(model, unprotected(model)).error > 2 * TOLERANCE, "this case would show nothing"


def test_boxes_and_small_scores_joined_at_the_end():
    model = Sketch()
    features = model.trunk(model.input(NOISE))
    boxes = model.binary("MUL", model.binary("ADD", features, model.constant(RANDOM.integers(400, 480, IMAGE))), 8)
    model.layer("Concat", boxes, model.layer("Sigmoid", model.binary("ADD", features, -20)))
    (got,), (expected,) = (model.run(**options).outputs for options in (FP16, {}))
    np.testing.assert_allclose(got[:, :16], expected[:, :16], atol=0.1)
    np.testing.assert_allclose(got[:, 16:], expected[:, 16:], rtol=0.02)


# What only the data shows. Each takes a blob in the middle of a network.


def faint(model, x):
    x = model.trunk(model.binary("MUL", x, 1e-7), 2)
    return model.binary("MUL", x, 1e7)


def offset_taken_away(size):
    def part(model, x):
        weight = RANDOM.normal(0, 0.25, (16, 16))
        x = model.convolve(model.binary("ADD", x, size), weight=weight)
        return model.layer("Bias", x, bias_data_size=16, weights=[-size * weight.sum(axis=1)])

    return part


def offset_in_each_channel_before_a_norm(model, x):
    x = model.convolve(model.binary("MUL", x, 2e-3), bias=RANDOM.normal(0, 8, 16))
    return model.layer("InstanceNorm", model.convolve(x), channels=16, eps=1e-7, affine=0)


def large_angles(model, x):
    return model.unary("SIN", model.binary("MUL", x, 300))


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (faint, "too faint"),
        (offset_taken_away(150), "against their mean"),
        (offset_taken_away(20000), "against their mean"),
        (offset_in_each_channel_before_a_norm, "against their mean"),
        (large_angles, "angles too large"),
    ],
    ids=["faint", "spread magnified", "spread rounded away", "flat channels", "angles"],
)
def test_the_guard_repeats_the_run_warns_once_and_remembers(part, words):
    model = Sketch()
    model.trunk(part(model, model.trunk(model.input(NOISE))))
    assert run_in_fp16(model, model.load(**FP16, use_fp16_overflow_guard=False)).error > 2 * TOLERANCE
    first = run_in_fp16(model)
    (warning,) = first.warnings
    assert first.error < TOLERANCE and words in warning
    assert half_bytes(programs_of(first.net)), "the layers after it stay in fp16"
    with counting_calls() as calls:
        second = run_in_fp16(model, first.net)
    assert second.error < TOLERANCE and not second.warnings and calls["QueueSubmit"] == 1


def test_a_faint_input_is_caught_when_it_comes():
    model = Sketch()
    x = model.input(NOISE)
    model.trunk(x)
    ordinary = run_in_fp16(model)
    assert not ordinary.warnings
    model.inputs[x] = model.inputs[x] * np.float32(1e-30)
    quiet = run_in_fp16(model, ordinary.net)
    assert quiet.error < TOLERANCE and "too faint" in quiet.warnings[0]


STEPS = RANDOM.integers(-1, 2, IMAGE) / 255


@pytest.mark.parametrize(
    "picture",
    [0 * NOISE, 0 * NOISE + 1, 0.9 + STEPS, np.abs(STEPS), 255 * (0.9 + STEPS), np.where(np.arange(20) < 15, 1, NOISE)],
    ids=["black", "white", "sky", "night", "sky in bytes", "white margin"],
)
def test_a_flat_picture_is_no_reason_to_repeat(picture):
    model = Sketch()
    x = model.input(picture)
    for _ in range(3):
        x = model.convolve(x, kernel=3, pad_left=1, bias=RANDOM.normal(0, 0.1, 16), activation_type=1)
    run = run_in_fp16(model)
    assert run.error < TOLERANCE and not run.warnings and not run.net.backend().fallbacks.count


def test_the_guard_adds_no_dispatch_and_no_blob():
    model = Sketch()
    model.trunk(model.input(NOISE))
    on, off = (programs_of(run_in_fp16(model, use_fp16_overflow_guard=guard).net)[0] for guard in (True, False))
    assert [(each.variant, each.traffic) for each in on.dispatches] == [
        (each.variant, each.traffic) for each in off.dispatches
    ]
    assert (on.flag_bytes, off.flag_bytes) == (1024 * len(on.dispatches), 0)
