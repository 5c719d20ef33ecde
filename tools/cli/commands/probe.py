"""`vkncnn probe`: the Vulkan devices, what they support, and whether they compute rightly."""

import platform
from dataclasses import fields
from typing import Any

import click
import numpy as np

from .... import __version__
from ....core.errors import DeviceError
from ....gpu import api
from ....gpu.device.automatic import judge
from ....gpu.device.compiler import find_compiler
from ....gpu.device.device import VulkanDevice
from ....gpu.device.disk_cache import cache_folder, distrust
from ....gpu.device.info import GpuInfo, GpuType
from ....gpu.kernels.gemm_multipliers import MULTIPLIERS, lack_of
from ....gpu.plan.capabilities import Capabilities
from ....gpu.plan.traits import traits_of
from ....gpu.run.self_check import SelfCheck
from ....gpu.run.tuning import load_tuning
from ...shared.console import format_bytes, print_json, print_table, progress_bar, say
from .. import options

BYTE_LIMITS = ("max_shared_bytes", "max_storage_range", "max_allocation", "offset_alignment")
FEATURES = [each.name for each in fields(Capabilities) if each.type is bool] + ["cooperative_matrix"]
LIMITS = [each.name for each in fields(Capabilities) if each.name.startswith("max_")] + ["offset_alignment"]


@click.command()
@click.option("--conformance", is_flag=True, help="Check the device's kernels against numpy. It takes minutes.")
@click.option("-d", "--device", type=click.IntRange(0), metavar="N", help="Only this device.")
@options.json_option
def probe(conformance: bool, device: int | None, as_json: bool) -> int:
    """List the Vulkan devices and what they support.

    With --conformance the report is fit for a bug tracker, and the status is 1 if a case fails.

    \b
    Example:
      vkncnn probe --conformance --device 0
    """
    report: dict[str, Any] = {
        "vkncnn": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "system": platform.platform(),
        "cache": str(cache_folder()),
        "cache_problem": distrust(cache_folder() / "spirv") or None,
        "compiler": None,
        "compilers": [],
        "devices": [],
        "problems": [],
    }
    try:
        api.create_gpu_instance()
        indexes = range(api.get_gpu_count()) if device is None else [device]
        report["devices"] = [_describe(index, api.get_gpu_info(index)) for index in indexes]
    except DeviceError as error:
        report["problems"].append(str(error))
    try:
        tools = find_compiler().tools
        report["compilers"] = [{"name": tool.name, "path": str(tool.path), "version": tool.version()} for tool in tools]
        report["compiler"] = report["compilers"][0]
    except DeviceError as error:
        report["problems"].append(str(error))
    verdict = judge()
    report["auto"] = {"device": verdict.device, "reason": verdict.reason, "loses_a_gpu": verdict.loses_a_gpu}
    if conformance and report["problems"]:
        raise DeviceError(f"there is nothing to check: {report['problems'][0]}")
    if conformance:
        report["conformance"] = _check(api.get_default_gpu_index() if device is None else device)
    if as_json:
        print_json(report)
    else:
        _show(report)
    return 1 if conformance and report["conformance"]["failures"] else 0


def effective_options(device: Capabilities) -> dict[str, bool]:
    """Return, for each option that depends on the device, whether turning it on would change what runs."""
    has = device.subgroup_operations if device.subgroup_size and "basic" in device.subgroup_operations else frozenset()
    subgroups = "shuffle" in has or "ballot" in has
    return {
        "use_fp16_packed": True,
        "use_fp16_storage": device.fp16_storage,
        "use_fp16_arithmetic": device.fp16_arithmetic,
        "use_bf16_storage": True,
        "use_int8_packed": True,
        "use_int8_storage": device.int8_storage,
        "use_int8_arithmetic": device.int8_arithmetic,
        "use_image_storage": True,
        "use_subgroup_ops": subgroups,
        "use_subgroup_basic": subgroups,
        "use_subgroup_shuffle": "shuffle" in has,
        "use_subgroup_ballot": "ballot" in has,
        "use_subgroup_vote": has >= {"ballot", "vote"} and device.subgroup_size < 64,
        "use_cooperative_matrix": device.cooperative_matrix,
    }


def _version(number: int) -> str:
    return f"{number >> 22 & 0x7F}.{number >> 12 & 0x3FF}.{number & 0xFFF}"


def _describe(index: int, info: GpuInfo) -> dict[str, Any]:
    device = api.get_gpu_device(index).capabilities
    return {
        "index": index,
        "name": info.device_name(),
        "type": "software" if info.type() is GpuType.CPU else info.type().name.lower(),
        "default": index == api.get_default_gpu_index(),
        "vulkan": _version(info.api_version()),
        "vendor_id": info.vendor_id(),
        "device_id": info.device_id(),
        "driver": info.driver_name,
        "driver_id": device.driver_id,
        "driver_version": info.driver_version(),
        "heaps": [heap._asdict() for heap in info.heaps],
        "limits": {name: getattr(device, name) for name in LIMITS},
        "features": {name: getattr(device, name) for name in FEATURES},
        "subgroup_size": device.subgroup_size or None,
        "subgroup_operations": sorted(device.subgroup_operations),
        "matrix_shapes": [shape._asdict() for shape in device.matrix_shapes],
        "multipliers": _multipliers(api.get_gpu_device(index)),
        "options": effective_options(device),
        "tuned_problems": len(load_tuning(device)),
    }


def _multipliers(device: VulkanDevice) -> dict[str, dict[str, Any]]:
    """Say of each multiplier whether plans use it, and why. One that has no verdict yet is checked now."""
    capabilities, self_check, found = device.capabilities, SelfCheck(), {}
    for multiplier in MULTIPLIERS:
        name, reason = multiplier.name, lack_of(multiplier, capabilities)
        if not reason and not traits_of(capabilities).fast_shared_memory:
            reason = "the device has no fast shared memory, so only `vkncnn tune` would choose it"
        if not reason:
            try:
                with device.context() as context:
                    self_check.allows([name], context, device)
            except DeviceError as error:
                reason = f"it could not be checked: {error}"
        if reason:
            found[name] = {"in_use": False, "reason": reason}
        else:
            usable, fault = self_check.verdicts[name]
            found[name] = {"in_use": usable, "reason": f"it {fault or 'passed its check'}"}
    return found


def _check(index: int) -> dict[str, Any]:
    from ...check.conformance import run_conformance  # builds every case, which the other commands need not wait for

    with progress_bar() as bars:
        bar = bars.add_task("cases", total=None)
        report = run_conformance(index, lambda outcome: bars.advance(bar))
    failures = [each._asdict() for each in report.failures]
    return {"device": index, "validated": report.validated, "cases": len(report.outcomes), "failures": failures}


def _names(flags: dict[str, bool], wanted: bool) -> str:
    return ", ".join(name for name, value in flags.items() if value == wanted) or "none"


def _show(report: dict[str, Any]) -> None:
    say(f"vkncnn {report['vkncnn']}, Python {report['python']}, numpy {report['numpy']}, {report['system']}")
    for position, compiler in enumerate(report["compilers"]):
        role = "For what that refuses" if position else "Compiler"
        say(f"{role}: {compiler['name']} at {compiler['path']} ({compiler['version']})")
    say(f"Cache: {report['cache']}" + (f", not used: {report['cache_problem']}" if report["cache_problem"] else ""))
    for device in report["devices"]:
        say()
        _show_device(device)
    if report["problems"]:
        say()
        say("Vulkan cannot be used, so models will run on numpy:")
        for problem in report["problems"]:
            say(f"  {problem}")
    elif report["auto"]["device"] is None:
        say()
        say(f"`--device auto` takes numpy: {report['auto']['reason']} `--device vulkan` takes the default device.")
    else:
        say()
        say(f"`--device auto` takes device {report['auto']['device']}.")
    if checked := report.get("conformance"):
        say()
        if failures := checked["failures"]:
            rows = [(each["case"], each["mode"], f"{each['error']:.1e}", each["problem"]) for each in failures]
            print_table(["case", "mode", ">error", "problem"], rows)
        score = f"{checked['cases'] - len(failures)} of {checked['cases']} pass"
        watched = "with" if checked["validated"] else "without"
        say(f"Conformance of device {checked['device']}: {score}, {watched} the validation layer")


def _show_device(device: dict[str, Any]) -> None:
    say(f"Device {device['index']}: {device['name']}{' (the default)' * device['default']}")
    heaps = (f"{format_bytes(heap['size'])} {'local' if heap['device_local'] else 'host'}" for heap in device["heaps"])
    identity = f"{device['vendor_id']:04x}:{device['device_id']:04x}"
    facts = {
        "type": f"{device['type']}, Vulkan {device['vulkan']}, id {identity}",
        "driver": f"{device['driver'] or 'unnamed'}, version {device['driver_version']:#x}",
        "memory": ", ".join(heaps),
        "has": _names(device["features"], True),
        "lacks": _names(device["features"], False),
        "subgroups": f"size {device['subgroup_size'] or 'unknown'}; {', '.join(device['subgroup_operations'])}",
        "matrix shapes": ", ".join("{m}x{n}x{k} {operands}".format(**each) for each in device["matrix_shapes"])
        or "none",
        **{
            f"{name} multiplier": f"{'in use' if state['in_use'] else 'not in use'}: {state['reason']}"
            for name, state in device["multipliers"].items()
        },
        **{name: format_bytes(limit) if name in BYTE_LIMITS else limit for name, limit in device["limits"].items()},
        "options with effect": _names(device["options"], True),
        "options without": _names(device["options"], False),
        "tuned problems": device["tuned_problems"],
    }
    for name, value in facts.items():
        say(f"  {name:22} {value}")
