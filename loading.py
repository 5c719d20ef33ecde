"""The short way to a loaded Net."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from .core.arguments import checked
from .core.errors import DeviceError, MissingFileError, UsageError
from .core.formats.modelbin import ModelBin
from .core.formats.sources import Source
from .core.layer import Layer
from .core.net import Net

PRECISIONS = {"fp32": False, "fp16": True}
PARAM_SUFFIXES = (".param.bin", ".param")


@checked
def load(
    path: str | os.PathLike[str],
    weights: Source | ModelBin | list[Any] | None = None,
    *,
    device: Literal["auto", "cpu", "vulkan"] | int = "auto",
    precision: Literal["fp32", "fp16"] = "fp32",
    layers: Mapping[str, Callable[..., Any]] | None = None,
    **options: Any,
) -> Net:
    """Return a loaded Net.

    `path` is the .param, the .bin beside it, their common stem, or a folder with one model. `weights` is anything
    that `Net.load_model` takes. "auto" takes a hardware GPU, or else numpy. `precision` is how Vulkan stores blobs
    and weights. `layers` maps custom types to numpy functions or Layer classes. `options` are fields of Option.
    """
    if precision not in PRECISIONS:
        raise UsageError(f'precision must be "fp32" or "fp16", not {precision!r}')
    net = Net()
    net.opt.use_fp16_packed = net.opt.use_fp16_storage = PRECISIONS[precision]
    _choose_device(net, device)
    for name, value in options.items():
        if not hasattr(net.opt, name):
            raise UsageError(f"there is no option {name!r}")
        setattr(net.opt, name, value)
    for name, layer in (layers or {}).items():
        is_class = isinstance(layer, type) and issubclass(layer, Layer)
        (net.register_custom_layer if is_class else net.register_function)(name, layer)
    param = find_param(Path(path))
    net.load_param(param)
    if weights is None:
        weights = _stem(param).with_name(_stem(param).name + ".bin")
        if not weights.exists() or weights == param:
            try:
                net.create_extractor()  # succeeds for a graph that has no weights
            except UsageError:
                raise MissingFileError(
                    f"there is no {weights} beside {param.name}; say where the weights are"
                ) from None
            return net
    net.load_model(weights)
    return net


def find_param(path: Path) -> Path:
    """Return the param file that a path stands for, or the path itself if there is no better guess."""
    if os.path.isdir(path):
        found = [file for suffix in reversed(PARAM_SUFFIXES) for file in sorted(path.glob(f"*{suffix}"))]
        models = {_stem(file): file for file in reversed(found) if not file.name.endswith(".pnnx.param")}
        if len(models) != 1:
            names = ", ".join(sorted(file.name for file in models.values())) or "none"
            raise UsageError(f"{path} must hold exactly one .param file, but holds {names}")
        return models.popitem()[1]
    if path.name.endswith(PARAM_SUFFIXES) or (os.path.exists(path) and path.suffix != ".bin"):
        return path
    guesses = (path.with_name(path.name.removesuffix(".bin") + suffix) for suffix in reversed(PARAM_SUFFIXES))
    return next((guess for guess in guesses if os.path.exists(guess)), path)


def _stem(param: Path) -> Path:
    return param.with_suffix("").with_suffix("") if param.name.endswith(".param.bin") else param.with_suffix("")


def _choose_device(net: Net, device: str | int) -> None:
    if device == "auto":
        from .gpu.device.automatic import choose_device  # a Net on numpy never loads the GPU code

        index = choose_device()
        if index is not None:
            _choose_device(net, index)
    elif isinstance(device, int) and device >= 0:
        net.set_vulkan_device(device)
        if net.vulkan_device() is None:
            raise DeviceError(f"there is no Vulkan device {device}, nor any other; `vkncnn probe` says what is missing")
        net.opt.use_vulkan_compute = True
    elif device in ("cpu", "vulkan"):
        net.opt.use_vulkan_compute = device == "vulkan"
    else:
        raise UsageError(f'device must be "auto", "cpu", "vulkan" or a device\'s index, not {device!r}')
