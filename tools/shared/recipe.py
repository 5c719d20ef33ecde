"""A model with the settings that the command line gave it, ready to be loaded any number of times."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from typing_extensions import Self

from ...core.errors import MissingFileError, UsageError
from ...core.formats.random_weights import RandomModelBin
from ...core.net import Net
from ...gpu.api import create_gpu_instance
from ...gpu.device.compiler import find_compiler
from ...loading import load

FP32 = {"use_fp16_packed": False, "use_fp16_storage": False, "use_fp16_arithmetic": False, "use_bf16_storage": False}

PRECISIONS = {
    "fp32": FP32,
    "fp16": FP32 | {"use_fp16_packed": True, "use_fp16_storage": True},
    "fp16-packed": FP32 | {"use_fp16_packed": True},
    "fp16-arithmetic": FP32 | {"use_fp16_packed": True, "use_fp16_storage": True, "use_fp16_arithmetic": True},
    "bf16": FP32 | {"use_bf16_storage": True},
}


@dataclass(frozen=True)
class Recipe:
    param: Path
    weights: Path | None = None
    device: Any = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    featmasks: dict[str, int] = field(default_factory=dict)  # by layer name
    random_weights: bool = False

    @property
    def weight_file(self) -> Path:
        """The weights that were named, or else where `load` looks for them."""
        beside = self.param.with_suffix("") if self.param.name.endswith(".param.bin") else self.param
        return self.weights or beside.with_suffix(".bin")

    def load(self) -> Net:
        try:
            net = load(self.param, self.weights, device=self.device, **self.options)
        except MissingFileError as error:
            raise UsageError(f"{error}, with --weights" if self.param.exists() else str(error)) from None
        layers = {layer.name: layer for layer in net.graph.layers}
        for name, mask in self.featmasks.items():
            if name not in layers:
                close = difflib.get_close_matches(name, layers, n=1)
                raise UsageError(f"there is no layer {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
            layers[name].featmask = mask
        return net

    def on_vulkan(self) -> Self:
        """For a command that makes no sense on numpy. Raise an Error that says what is missing."""
        if self.device == "cpu":
            raise UsageError("this needs a Vulkan device, so --device cannot be cpu")
        create_gpu_instance()
        find_compiler()
        return replace(self, device="vulkan" if self.device == "auto" else self.device)

    @contextmanager
    def with_any_weights(self) -> Iterator[Self]:
        """Stand in for a missing weight file with a temporary one of seeded random numbers."""
        if self.weight_file.exists():
            yield self
            return
        with TemporaryDirectory(prefix="vkncnn-") as folder:
            path = Path(folder, "random.bin")
            path.write_bytes(_random_weights(self.param))
            yield replace(self, weights=path, random_weights=path.stat().st_size > 0)


def _random_weights(param: Path) -> bytes:
    blocks = RandomModelBin()
    load(param, blocks, device="cpu").close()
    return blocks.tobytes()


def device_name(net: Net) -> str:
    """Return the name of the device that does a Net's work, or "numpy"."""
    device = getattr(net.backend(), "device", None)
    return device.info().device_name() if device else "numpy"
