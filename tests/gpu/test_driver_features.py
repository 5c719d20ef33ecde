"""What is believed of a driver's matrices and dot products, and how its loader is found."""

import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import vkncnn
from vkncnn.gpu.device import loader
from vkncnn.gpu.device.driver import vk
from vkncnn.gpu.device.info import usable_shapes
from vkncnn.gpu.device.quirks import objection_to_matrices
from vkncnn.gpu.device.testing import switched
from vkncnn.gpu.plan.capabilities import Capabilities, DriverId, MatrixShape, VendorId

WINDOWS_INTEL = {"vendor_id": VendorId.INTEL, "driver_id": DriverId.INTEL_WINDOWS}
# Each device, whether it accelerates dot products of mixed signs, and a word of the objection to its matrices.
DEVICES = {
    "RDNA 3": ({"vendor_id": VendorId.AMD, "subgroup_sizes": (32, 64)}, True, None),
    "RDNA 2": ({"vendor_id": VendorId.AMD, "subgroup_sizes": (32, 64)}, False, "emulate"),
    "GCN": ({"vendor_id": VendorId.AMD, "subgroup_sizes": (64,)}, False, "emulate"),
    "NVIDIA": ({"vendor_id": VendorId.NVIDIA, "subgroup_sizes": (32,)}, False, None),
    "Xe2": ({"vendor_id": VendorId.INTEL, "subgroup_sizes": (16, 32)}, True, None),
    "Arc A on Linux": ({"vendor_id": VendorId.INTEL, "subgroup_sizes": (8, 16, 32)}, True, "slower"),
    "Arc A on Windows": (WINDOWS_INTEL | {"subgroup_sizes": (8, 16, 32)}, True, "slower"),
    "Xe on Windows": (WINDOWS_INTEL | {"subgroup_sizes": (8, 16, 32), "device_class": "integrated"}, True, None),
    "Adreno": ({"vendor_id": VendorId.QUALCOMM, "subgroup_sizes": (64,)}, True, "wrong"),
    "lavapipe": ({"device_class": "software", "subgroup_sizes": (8,)}, False, "emulates"),
}


@pytest.mark.no_device
@pytest.mark.parametrize("name", DEVICES)
def test_matrices_are_off_where_they_are_slow_or_wrong(name):
    facts, mixed_sign_dots, word = DEVICES[name]
    objection = objection_to_matrices(Capabilities(**{"device_class": "discrete"} | facts), mixed_sign_dots)
    assert word in objection if word else objection == ""


def test_only_shapes_with_exact_or_fp32_sums_on_one_subgroup_are_used():
    def listed(m, operands, sums, scope="SUBGROUP", saturating=False):
        a, c = (getattr(vk, f"COMPONENT_TYPE_{name}_KHR") for name in (operands, sums))
        sizes, scope = {"MSize": m, "NSize": 8, "KSize": 16}, getattr(vk, f"SCOPE_{scope}_KHR")
        types = {"AType": a, "BType": a, "CType": c, "ResultType": c}
        return vk.struct(
            "CooperativeMatrixPropertiesKHR", **sizes, **types, scope=scope, saturatingAccumulation=saturating
        )

    offered = [
        listed(1, "FLOAT16", "FLOAT16"),
        listed(2, "FLOAT16", "FLOAT32", scope="WORKGROUP"),
        listed(3, "UINT8", "SINT32"),
        listed(4, "SINT8", "SINT32", saturating=True),
        listed(16, "FLOAT16", "FLOAT32"),
        listed(8, "SINT8", "SINT32"),
        listed(16, "FLOAT16", "FLOAT32"),
    ]
    device = Capabilities(fp16_storage=True, fp16_arithmetic=True, int8_storage=True, int8_arithmetic=True)
    assert usable_shapes(offered, device) == (MatrixShape(16, 8, 16, "fp16"), MatrixShape(8, 8, 16, "int8"))
    assert usable_shapes(offered, replace(device, fp16_arithmetic=False)) == (MatrixShape(8, 8, 16, "int8"),)


def test_a_software_device_uses_what_it_emulates_only_when_it_is_told_to():
    info = vkncnn.get_gpu_info()
    if info.capabilities.device_class != "software":
        pytest.skip("needs a software device")
    usual = vkncnn.get_gpu_device().capabilities
    with switched(all_multipliers=True):
        forced = vkncnn.get_gpu_device().context().capabilities
    assert not usual.matrix_shapes and not usual.integer_dot
    assert forced.cooperative_matrix == ("VK_KHR_cooperative_matrix" in info.extensions)
    assert forced.integer_dot == ("VK_KHR_shader_integer_dot_product" in info.extensions)
    assert ("emulates" in usual.no_matrices_because) == forced.cooperative_matrix
    assert ("emulates" in usual.no_integer_dot_because) == forced.integer_dot


@pytest.fixture
def mac(tmp_path, monkeypatch):
    """The root folder of a Mac that has nothing installed."""
    monkeypatch.setattr(loader, "sys", SimpleNamespace(platform="darwin", prefix=str(tmp_path / "python")))
    monkeypatch.setattr(loader, "MACOS_PREFIXES", [f"{tmp_path}{prefix}" for prefix in loader.MACOS_PREFIXES])
    monkeypatch.setenv("VULKAN_SDK", str(tmp_path / "sdk"))
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return tmp_path


@pytest.mark.no_device
def test_a_mac_is_searched_where_the_sdk_and_homebrew_install(mac):
    assert loader.library_paths() == []
    assert loader.how_to_install() == "Run: brew install molten-vk vulkan-loader"
    best_first = [
        "sdk/lib/libvulkan.1.dylib",
        "opt/homebrew/lib/libvulkan.1.dylib",
        "usr/local/lib/libvulkan.1.dylib",
        "opt/homebrew/lib/libMoltenVK.dylib",
        "home/VulkanSDK/1.4.321.0/macOS/lib/libMoltenVK.dylib",
    ]
    for name in best_first:
        (mac / name).parent.mkdir(parents=True, exist_ok=True)
        (mac / name).touch()
    assert loader.library_paths() == [mac / name for name in best_first]


@pytest.mark.skipif(sys.platform != "linux", reason="borrows Linux's loader")
def test_a_loader_that_no_bare_name_finds_is_opened_by_its_path(mac):
    mapped = Path("/proc/self/maps").read_text(encoding="utf-8").split()
    for prefix in ("sdk", "opt/homebrew"):
        (mac / prefix / "lib").mkdir(parents=True)
    (mac / "sdk/lib/libvulkan.1.dylib").write_bytes(b"built for another processor")
    (mac / "opt/homebrew/lib/libvulkan.1.dylib").symlink_to(next(word for word in mapped if "/libvulkan.so" in word))
    script = f"""
        import importlib.util, os, sys, types, vkncnn
        from vkncnn.gpu.device import loader

        folder = os.path.dirname(importlib.util.find_spec("vulkan").origin)
        spec = importlib.util.spec_from_file_location("vulkan._vulkancache", folder + "/_vulkancache.py")
        declarations = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(declarations)

        class FindsNoBareName:
            def __getattr__(self, name, ffi=declarations.ffi):
                return getattr(ffi, name)

            def dlopen(self, name, ffi=declarations.ffi):
                library = ffi.dlopen(os.path.abspath(name))
                print(name)
                return library

        declarations.ffi = FindsNoBareName()
        loader.sys = types.SimpleNamespace(platform="darwin", prefix="", modules=sys.modules)
        loader.MACOS_PREFIXES = {loader.MACOS_PREFIXES!r}
        print(vkncnn.VkMat(3).numpy())
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", cwd=mac)
    assert done.stdout.splitlines() == [str(mac / "opt/homebrew/lib/libvulkan.1.dylib"), "[0. 0. 0.]"], done.stderr
