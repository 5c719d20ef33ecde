"""The manual's table of layers, made from the registry: `python -m vkncnn.tools.layer_table > docs/layers.md`."""

import sys

from ..core.formats.params import Param
from ..core.operator import Operator
from ..core.registry import LAYERS, TYPE_INDEXES
from .check.cases import all_cases
from .check.coverage import runs_on_vulkan

PAGE = """\
# Layers

vkncnn has {count} layer types: ncnn's {ncnn_count}, and {extras}.
All run on numpy, and {vulkan_count} of them also on Vulkan.
A layer without a Vulkan form runs on numpy in the middle of a GPU graph, and `Extractor.placement()` says why.

This page is generated: `python -m vkncnn.tools.layer_table > docs/layers.md`.

## Reading the table

- **Index** is the type's number in a binary param file.
- **Parameters** are given as `id` name = default. Where the default is a name, it is that parameter's value.
  `[]` marks an array, which is empty by default.
- Every layer also takes shape hints (id 30) and `featmask` (id 31).

## Types

| Type | Index | Devices | Parameters |
|---|---|---|---|
{rows}

## Forms that stay on numpy

These types have a Vulkan form, but not for every use.

| Type | Runs on numpy when |
|---|---|
{exceptions}

So does any layer whose blob is empty, or is past the [device's limits](troubleshooting.md#memory).
"""
# The forms that no conformance case shows, mostly because they depend on the device.
OTHER_EXCEPTIONS = {
    ("Cast", "its input is not of the type that it casts from"),
    ("Convolutions and deconvolutions", "their weights are a blob that differs from sample to sample"),
    ("Depthwise filters, Fold, LRN, Pooling", "one window takes over a million steps, or 32,768 on lavapipe"),
    ("GRU, LSTM, RNN", "the state does not fit shared memory, or one step is too long for a thread"),
}


def _default(declared: Param) -> str:
    if declared.like:
        return declared.like
    if declared.kind == "string":
        return f'"{declared.default}"'
    if declared.kind == "float":
        return repr(float(f"{declared.default:.7g}"))
    return str(int(declared.default)) if declared.kind == "int" else "[]"


def _row(type_name: str) -> str:
    layer_class = LAYERS[type_name]
    params = layer_class.params if issubclass(layer_class, Operator) else {}
    by_id = sorted(params.items(), key=lambda item: item[1].id)
    listed = ", ".join(f"`{declared.id}` {name} = {_default(declared)}" for name, declared in by_id)
    devices = "numpy, Vulkan" if runs_on_vulkan(type_name) else "numpy"
    return f"| {type_name} | {TYPE_INDEXES.get(type_name, '')} | {devices} | {listed} |"


def render() -> str:
    """Return the page as Markdown."""
    names = sorted(LAYERS, key=str.lower)
    cases = (case for case in all_cases().values() if case.host_only and runs_on_vulkan(case.type))
    exceptions = OTHER_EXCEPTIONS | {(case.type, case.host_only) for case in cases}
    return PAGE.format(
        count=len(names),
        ncnn_count=sum(name in TYPE_INDEXES for name in names),
        extras=" and ".join(f"`{name}`" for name in names if name not in TYPE_INDEXES),
        vulkan_count=sum(map(runs_on_vulkan, names)),
        rows="\n".join(map(_row, names)),
        exceptions="\n".join(f"| {name} | {why} |" for name, why in sorted(exceptions)),
    )


if __name__ == "__main__":
    sys.stdout.write(render())
