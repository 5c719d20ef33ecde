"""Stand-ins for GPUs that the tests have no access to."""

from dataclasses import replace
from types import SimpleNamespace

from vkncnn.gpu.device import device as devices
from vkncnn.gpu.device.info import GpuType
from vkncnn.gpu.plan.capabilities import Capabilities


def fake_info(kind=GpuType.DISCRETE, memory_bytes=8 << 30, name="a GPU", **capabilities):
    """All of a GpuInfo that choosing a device reads."""
    return SimpleNamespace(
        type=lambda: kind,
        device_name=lambda: name,
        memory_bytes=memory_bytes,
        capabilities=replace(Capabilities(), **capabilities),
    )


def list_devices(monkeypatch, *infos):
    monkeypatch.setattr(devices.registry, "infos", lambda: list(infos))
