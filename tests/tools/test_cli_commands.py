"""What all commands share, and those that need no device."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest
from small_models import CLASSIFIER, write_model

from vkncnn.tools.cli.main import vkncnn as group

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "command-line.md"


@pytest.mark.parametrize("command", group.commands)
def test_help_has_an_example_and_the_manual_has_every_option(shell, command):
    text = shell.ok(f"{command} --help")
    assert re.search(rf"Examples?:\n +vkncnn {command}", text)
    assert "--json" in text
    manual = MANUAL.read_text(encoding="utf-8")
    options = [option for option in group.commands[command].params if isinstance(option, click.Option)]
    assert [name for option in options for name in option.opts if not re.search(rf"[` ]{name}[` ]", manual)] == []


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rnu", "rnu"),
        ("run missing.param photo.png", "missing.param"),
        ("run . photo.png", "exactly one .param"),
        ("run photo.png model.param", "photo.png"),
        ("run model.param", "INPUT"),
        ("run model.param missing.png", "missing.png"),
        ("run model.param model.bin", "not a picture"),
        ("run model.param photo.png -w upscaler.param", "upscaler.param"),
        ("run model.param photo.png -e porb", "'prob'"),
        ("run model.param -i missing.png", "missing.png"),
        ("run model.param photo.png -i mask=missing.png", "missing.png"),
        ("run model.param photo.png --mean 1,2", "2 values"),
        ("run model.param photo.png --mean red", "104,117,123"),
        ("run model.param photo.png --norm 1/0", "1/255"),
        ("run model.param photo.png --resize 0", "640x480"),
        ("run model.param photo.png --resize 900000", "more than"),
        ("run model.param photo.png --channels grey", "3 input channels"),
        ("run model.param photo.png --tile 64", "cannot run in tiles"),
        ("run model.param photo.png -o scores.png", "no picture"),
        ("run model.param photo.png -d gpu", "vulkan"),
        ("run model.param photo.png -p fp8", "fp16"),
        ("run model.param photo.png -O use_fp16_storge=on", "use_fp16_storage"),
        ("run model.param photo.png -O lightmode=perhaps", "perhaps"),
        ("run model.param photo.png --featmask conv=1", "'conv1'"),
        ("run upscaler.param photo.png -o out.xyz", "picture format"),
        ("run upscaler.param photo.png -o photo.png/out.png", "photo.png"),
        ("run upscaler.param . -o out.png", "folder"),
        ("inspect model.param -s 5x8x8", "conv1"),
        ("inspect model.param -s 3x8x8 -s 3x8x8", "more shapes than inputs"),
        ("bench upscaler.param", "--shape"),
        ("bench model.param --runs 0", "--runs"),
        ("bench model.param --trace model.bin", ".json"),
        ("bench model.param --profile -d cpu", "Vulkan"),
        ("compare model.param -d cpu", "Vulkan"),
        ("tune model.param -d cpu", "Vulkan"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(shell, line, cause):
    assert cause in shell.refuses(line)


def test_names_from_a_model_print_as_text(shell):
    name = "[bold]\x1b[2J\x07\u202e[/x]"
    write_model(shell.folder / "odd.param", f"Input {name} 0 1 {name} 0=4\nReLU {name}2 1 1 {name} {name}3")
    shown = shell.ok("inspect odd.param -d cpu") + shell.refuses("inspect odd.param -e nothing")
    assert r"[bold]\x1b[2J\x07\u202e[/x]" in shown
    assert shown.replace("\n", "").isprintable()
    assert shell.json("inspect odd.param -d cpu")["layers"][0]["name"] == name


def test_inspect_counts_shapes_weights_and_work(shell):
    report = shell.json("inspect model.param -s 3x32x64 -d cpu")
    assert (report["inputs"], report["outputs"]) == ({"data": [3, 32, 64]}, {"prob": [10]})
    convolution = report["layers"][1]
    assert (convolution["shapes"], convolution["weights"]) == ([[8, 16, 32]], 216 + 8)
    assert convolution["flops"] == 2 * 216 * 16 * 32
    assert (convolution["params"]["stride_h"], convolution["device"]) == (2, "cpu")
    assert report["weights"] == 216 + 8 + 80 + 10
    assert report["memory_bytes"] > 4 * 8 * 16 * 32
    assert "num_output=8 kernel_w=3 stride_w=2" in shell.ok("inspect model.param -d cpu")


def test_inspect_does_without_weights_or_a_right_shape(shell):
    write_model(shell.folder / "bare.param", CLASSIFIER.replace("2=3\n", "2=5\n"), weights=False)
    outcome = shell("inspect bare.param -d cpu")
    assert outcome.status == 0
    assert "--shape" in outcome.err
    assert "5 layers and 314 weights" in outcome.out
    assert "--weights" in shell.refuses("run bare.param photo.png")


def test_bench_races_ncnn_on_the_same_weights(shell):
    write_model(shell.folder / "bare.param", CLASSIFIER, weights=False)
    report = shell.json("bench bare.param upscaler.param -s 3x16x16 -d cpu --runs 3 --against ncnn")
    bare, upscaler = report["models"]
    assert (bare["random_weights"], upscaler["random_weights"]) == (True, False)
    assert max(bare["difference"], upscaler["difference"]) < 1e-4
    for side in (bare["vkncnn"], bare["ncnn"]):
        assert 0 < side["least_seconds"] <= side["median_seconds"] <= side["most_seconds"]
        assert side["peak_bytes"] > 10 << 20
    assert bare["speedup"] == pytest.approx(bare["ncnn"]["median_seconds"] / bare["vkncnn"]["median_seconds"])
    assert report["geometric_mean_speedup"] == pytest.approx((bare["speedup"] * upscaler["speedup"]) ** 0.5)


def test_bench_compares_random_scores_before_a_softmax_hides_their_errors(shell):
    layers = ["Input in 0 1 x", "InnerProduct fc 1 1 x y 0=5 2=5000", "Power big 1 1 y z 1=1e6", "Softmax s 1 1 z out"]
    (shell.folder / "sure.param").write_text("\n".join(["7767517", "4 4", *layers]))
    (model,) = shell.json("bench sure.param -s 1000 -d cpu --runs 1 --against ncnn")["models"]
    assert 0 < model["difference"] < 1e-4


def test_bench_prints_a_row_a_model(shell):
    rows = shell.ok("bench model.param upscaler.param -s upscaler=3x9x9 -d cpu --runs 1").splitlines()[2:]
    assert "3x224x224" in rows[0] and "3x9x9" in rows[1]
    assert [row.split("  ")[0] for row in rows] == [shell.folder.name, "upscaler", "geometric mean"]


def test_without_a_driver_commands_use_numpy_or_say_what_to_install(shell):
    nothing = str(shell.folder / "no-driver.json")
    environment = os.environ | {"VK_ICD_FILENAMES": nothing, "VK_DRIVER_FILES": nothing}

    def call(line):
        command = [sys.executable, "-m", "vkncnn", *line.split()]
        return subprocess.run(command, cwd=shell.folder, env=environment, capture_output=True, text=True)

    probed = json.loads(call("probe --json").stdout)
    assert probed["devices"] == []
    assert "install" in probed["problems"][0]
    ran = call("run upscaler.param photo.png -d vulkan")
    assert (ran.returncode, ran.stderr.count("\n")) == (0, 1)
    assert ran.stderr.startswith("Warning: ") and (shell.folder / "photo_out.png").exists()
    compared = call("compare model.param")
    assert (compared.returncode, compared.stderr.count("\n")) == (2, 1)
    assert "install" in compared.stderr
