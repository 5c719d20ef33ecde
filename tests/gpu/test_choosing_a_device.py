"""The default device, and "auto", which never leaves a GPU unused in silence."""

import sys
import warnings
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from fake_devices import fake_info, list_devices

import vkncnn
from vkncnn.gpu.device import automatic, compiler
from vkncnn.gpu.device import device as devices
from vkncnn.gpu.device.info import GpuType
from vkncnn.gpu.plan.capabilities import DriverId

pytestmark = pytest.mark.no_device

SOFTWARE = fake_info(GpuType.CPU, 64 << 30, "llvmpipe")
RASPBERRY_PI = fake_info(GpuType.INTEGRATED, name="V3D 7.1", driver_id=DriverId.MESA_V3DV)
DOZEN = fake_info(GpuType.DISCRETE, 24 << 30, driver_id=DriverId.MESA_DOZEN)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A Linux machine's root folder, with nothing in it."""
    monkeypatch.setattr(automatic, "sys", SimpleNamespace(platform="linux"))
    monkeypatch.setattr(automatic, "ROOT", tmp_path)
    monkeypatch.setattr(automatic, "_warned_of", set())
    (tmp_path / "model.param").write_text("7767517\n2 2\nInput in 0 1 in\nReLU out 1 1 in out\n")
    return tmp_path


def plug_in(machine, vendor, kind="0x030000"):
    slot = machine / "sys/bus/pci/devices" / f"slot-{vendor}-{kind}"
    slot.mkdir(parents=True)
    (slot / "class").write_text(f"{kind}\n")
    (slot / "vendor").write_text(f"{vendor}\n")


def warnings_of_two_loads(machine):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not any(vkncnn.load(machine / "model.param").opt.use_vulkan_compute for _ in range(2))
    assert all(each.category is vkncnn.FallbackWarning and each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def test_the_order_of_preference(monkeypatch):
    worst_first = [SOFTWARE, RASPBERRY_PI, DOZEN, fake_info(GpuType.INTEGRATED, 32 << 30)]
    worst_first += [fake_info(GpuType.DISCRETE, 4 << 30), fake_info(GpuType.DISCRETE, 8 << 30)]
    for count in range(1, len(worst_first) + 1):
        list_devices(monkeypatch, *worst_first[:count])
        assert vkncnn.get_default_gpu_index() == count - 1


def test_a_translation_layer_is_taken_only_where_there_is_no_native_driver(monkeypatch):
    monkeypatch.setattr(automatic, "find_compiler", lambda: None)
    list_devices(monkeypatch, DOZEN, fake_info(GpuType.DISCRETE, 23 << 30))
    assert automatic.choose_device() == 1
    list_devices(monkeypatch, SOFTWARE, DOZEN)
    assert automatic.choose_device() == 1


def test_a_driver_that_is_slower_than_the_cpu_is_skipped_with_one_warning(machine, monkeypatch):
    list_devices(monkeypatch, RASPBERRY_PI, SOFTWARE)
    (message,) = warnings_of_two_loads(machine)
    assert "V3D 7.1 is reported to be slower than the CPU" in message


def test_a_gpu_without_its_driver_is_warned_of_once(machine, monkeypatch):
    list_devices(monkeypatch, SOFTWARE)
    plug_in(machine, "0x10de", kind="0x030200")
    (message,) = warnings_of_two_loads(machine)
    assert "only a software device, llvmpipe" in message and "no Vulkan driver" in message


def test_a_gpu_without_a_compiler_is_warned_of_once(machine, monkeypatch):
    list_devices(monkeypatch, fake_info())
    monkeypatch.setattr(compiler, "find_tools", list)
    (message,) = warnings_of_two_loads(machine)
    assert "no GLSL compiler" in message


@pytest.mark.parametrize(("system", "warns"), [("darwin", True), ("linux", False)])
def test_a_missing_loader_is_worth_a_warning_on_any_mac(machine, monkeypatch, system, warns):
    def no_loader():
        raise vkncnn.DeviceError("the Vulkan loader is not installed")

    monkeypatch.setattr(devices.registry, "infos", no_loader)
    monkeypatch.setattr(automatic.sys, "platform", system)
    assert ["loader is not installed" in message for message in warnings_of_two_loads(machine)] == [True] * warns


def test_a_server_has_no_gpu_and_gets_no_warning(machine, monkeypatch):
    list_devices(monkeypatch, SOFTWARE)
    plug_in(machine, "0x1a03")  # a management chip's screen
    plug_in(machine, "0x8086", kind="0x020000")  # a network card
    assert warnings_of_two_loads(machine) == []


@pytest.mark.skipif(sys.platform == "win32", reason="makes a symbolic link")
@pytest.mark.parametrize(("driver", "is_gpu"), [("panthor", True), ("virtio_gpu", False)])
def test_a_gpu_that_is_on_no_bus_is_known_by_its_kernel_driver(machine, driver, is_gpu):
    node = machine / "sys/class/drm/renderD128/device"
    node.mkdir(parents=True)
    (machine / driver).mkdir()
    (node / "driver").symlink_to(machine / driver)
    assert automatic.seems_to_have_a_gpu() == is_gpu


@pytest.mark.parametrize(("hardware", "is_gpu"), [(r"PCI\VEN_1002&DEV_1638", True), (r"vmbus\{da0a7802}", False)])
def test_windows_is_asked_through_its_registry(monkeypatch, hardware, is_gpu):
    def open_key(parent, name):
        if name == "Properties":
            raise PermissionError
        return nullcontext(name)

    registry = SimpleNamespace(
        HKEY_LOCAL_MACHINE=0,
        OpenKey=open_key,
        QueryInfoKey=lambda key: (2, 0, 0),
        EnumKey=lambda key, position: ["Properties", "0000"][position],
        QueryValueEx=lambda key, name: (hardware, 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", registry)
    monkeypatch.setattr(automatic, "sys", SimpleNamespace(platform="win32"))
    assert automatic.seems_to_have_a_gpu() == is_gpu
