"""What Mesa's compiler for an AMD or NVIDIA GPU makes of vkncnn's kernels and of ncnn's.

    make machine-code
    .ci/drivers run rdna3 .venv/bin/python -m vkncnn.tools.bench.machine_code --listings out

Nothing is executed, so every figure is a ceiling read from code and not a timing. ncnn compiles some kernels that it
would not run, and is credited with the one whose inner loop has the most multiply-adds.
"""

import os
import re
import sys
import tempfile
from collections.abc import Callable
from math import prod
from pathlib import Path

import click
import ncnn

from ...gpu.device.device import VulkanDevice
from ...gpu.plan.program import Shader
from ..check.cases import Case
from ..check.cases.model import Model
from ..check.trials import FP16, Mode, planned
from .listings import PRINTING, Listing, listings_in

MODES = {"fp32": Mode(), "fp16 storage": Mode(FP16), "fp16 arithmetic": Mode({**FP16, "use_fp16_arithmetic": True})}
DEFAULT_MODE = "fp16 storage"


def convolution(inputs: int, outputs: int, kernel: int, stride: int, side: int, **others: int) -> Case:
    weights = inputs * outputs * kernel**2 // others.get("group", 1)
    params = {"num_output": outputs, "kernel_w": kernel, "stride_w": stride, "pad_left": kernel // 2, **others}
    params |= {"bias_term": 1, "weight_data_size": weights, "activation_type": 1}
    return Case("ConvolutionDepthWise" if "group" in others else "Convolution", [(inputs, side, side)], params)


GEMM = {"transB": 1, "constantB": 1, "constantC": 1, "constantN": 3072, "constantK": 768}
PRODUCTS = {
    "convolution 1x1, 256 to 256": convolution(256, 256, 1, 1, 56),
    "convolution 3x3, 64 to 64": convolution(64, 64, 3, 1, 192),
    "convolution 3x3, 160 to 32": convolution(160, 32, 3, 1, 192),
    "convolution 3x3 stride 2, 64 to 128": convolution(64, 128, 3, 2, 112),
    "Gemm 576x768x3072": Case("Gemm", [(576, 768)], {**GEMM, "constant_broadcast_type_C": 4}),
}
INT8_PRODUCTS = {"convolution 1x1, 256 to 256": convolution(256, 256, 1, 1, 56, int8_scale_term=2)}
IMAGE = (64, 112, 112)
BOUND_BY_MEMORY = {
    "layout copy": Case("DeepCopy", [IMAGE]),
    "sum of two blobs": Case("Eltwise", [IMAGE, IMAGE], {"op_type": 1}),
    "depthwise 3x3": convolution(144, 144, 3, 1, 112, group=144),
    "depthwise 5x5": convolution(240, 240, 5, 1, 28, group=240),
    "maximum pooling 3x3": Case("Pooling", [IMAGE], {"kernel_w": 3, "stride_w": 2}),
    "global average": Case("Pooling", [(1280, 7, 7)], {"pooling_type": 1, "global_pooling": 1}),
    "bilinear resize": Case("Interp", [IMAGE], {"resize_type": 2, "height_scale": 2.0, "width_scale": 2.0}),
    "LayerNorm": Case("LayerNorm", [(576, 768)], {"affine_size": 768}),
    "InstanceNorm": Case("InstanceNorm", [IMAGE], {"channels": IMAGE[0]}),
    "Softmax": Case("Softmax", [(576, 576)], {"axis": 1, "fixbug0": 1}),
}


class Compilers:
    """Compiles one layer with each engine, and reads what the driver prints meanwhile."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.device = VulkanDevice()
        self.spills: list[str] = []
        self._listings: dict[Shader, Listing] = {}

    def ours(self, name: str, case: Case, mode: str) -> list[tuple[Listing, int]]:
        """Return the layer's kernels, each with its threads. Copies on both sides give it the blobs of a network."""
        model = Model.of(case, through="" if case.type == "DeepCopy" else "DeepCopy")
        if case.type == "DeepCopy":
            model.outputs = model.add_layer("DeepCopy", model.outputs)
        layer = [each.type for each in model.layers].index(case.type)
        program = planned(model, MODES[mode], self.device.capabilities).program
        if not (dispatches := [each for each in program.dispatches if layer in each.layers]):
            raise click.ClickException(f"{name} has no kernel on this device")
        kernels = [(self._compiled(each.shader), each.groups * _group_size(each.shader)) for each in dispatches]
        self.spills += [f"{name}, {mode}" for listing, _ in kernels if listing.spills]
        self._keep(f"vkncnn {mode} {name}", [listing for listing, _ in kernels])
        return kernels

    def theirs(self, name: str, case: Case, mode: str) -> list[Listing]:
        model, net = Model.of(case), ncnn.Net()
        for option, value in MODES[mode].options.items():
            setattr(net.opt, option, value)
        with tempfile.TemporaryDirectory() as folder:
            param, weights = Path(folder, "model.param"), Path(folder, "model.bin")
            param.write_text(model.param, encoding="ascii")
            weights.write_bytes(model.bin)
            listings = _printed_during(lambda: (net.load_param(str(param)), net.load_model(str(weights))))
        self._keep(f"ncnn {mode} {name}", listings)
        return listings

    def _compiled(self, shader: Shader) -> Listing:
        if shader not in self._listings:
            cache, context = self.device.pipeline_cache, self.device.context()
            (self._listings[shader],) = _printed_during(lambda: cache.get(context, [shader]))
        return self._listings[shader]

    def _keep(self, name: str, listings: list[Listing]) -> None:
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
            text = "\n".join(listing.code for listing in listings)
            (self.folder / f"{re.sub('[ ,]+', '-', name)}.txt").write_text(text, encoding="utf-8")


def _group_size(shader: Shader) -> int:
    return int(re.findall(r"^#define GROUP (\d+)", shader.source, re.MULTILINE)[0])


def _printed_during(work: Callable[[], object]) -> list[Listing]:
    """The drivers write to the process's standard error, past Python's."""
    with tempfile.TemporaryFile() as capture:
        original = os.dup(2)
        os.dup2(capture.fileno(), 2)
        try:
            work()
        finally:
            os.dup2(original, 2)
            os.close(original)
        capture.seek(0)
        listings = listings_in(capture.read().decode(errors="replace"))
    if not listings:
        raise click.ClickException("the driver printed no machine code. It must be Mesa's RADV or NVK")
    return listings


def show_products(compilers: Compilers) -> None:
    click.echo(
        "| Multiply-adds a lane and issue slot | Mode | vkncnn | ncnn | Waves | ncnn's |\n|---|---|--:|--:|--:|--:|"
    )
    rows = [(mode, mode, PRODUCTS) for mode in MODES] + [("int8", DEFAULT_MODE, INT8_PRODUCTS)]
    for label, mode, cases in rows:
        for name, case in cases.items():
            kernels = [listing for listing, _ in compilers.ours(f"{name} {label}", case, mode)]
            ours, theirs = (
                max(listings, key=lambda listing: listing.inner_loop.multiply_adds)
                for listings in (kernels, compilers.theirs(f"{name} {label}", case, mode))
            )
            rates = f"{ours.multiply_adds_a_slot:.2f} | {theirs.multiply_adds_a_slot:.2f}"
            click.echo(f"| {name} | {label} | {rates} | {ours.waves} | {theirs.waves} |")


def show_memory_bound(compilers: Compilers) -> None:
    click.echo(f"| Bound by memory, {DEFAULT_MODE} | Issue slots of each kernel | Input quads a thread | Waves |")
    click.echo("|---|--:|--:|--:|")
    for name, case in BOUND_BY_MEMORY.items():
        kernels = compilers.ours(name, case, DEFAULT_MODE)
        quads = prod(case.inputs[0]) / 4  # type: ignore[arg-type]
        slots = " + ".join(str(listing.slots) for listing, _ in kernels)
        waves = min(listing.waves for listing, _ in kernels)
        click.echo(f"| {name} | {slots} | {quads / kernels[0][1]:.1f} | {waves} |")


@click.command(help=__doc__)
@click.option("--listings", type=click.Path(file_okay=False, path_type=Path), help="Keep the machine code here.")
def main(listings: Path | None) -> None:
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ.update(PRINTING, XDG_CACHE_HOME=empty_cache)
        compilers = Compilers(listings)
        click.echo(f"{compilers.device.capabilities.name}\n")
        show_products(compilers)
        click.echo()
        show_memory_bound(compilers)
    for name in compilers.spills:
        click.echo(f"A kernel spills registers: {name}")
    sys.stdout.flush()
    os._exit(bool(compilers.spills))  # ncnn can crash while it unloads Vulkan


if __name__ == "__main__":
    main()
