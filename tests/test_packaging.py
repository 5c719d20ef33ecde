"""The wheel, built from the source distribution as an installer would."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import vkncnn

ROOT = Path(__file__).resolve().parents[1]
NOT_INSTALLED = {"tests", "docs", "examples", "build", "dist"}
IGNORED = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "venv")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return shutil.copytree(ROOT, tmp_path_factory.mktemp("source") / "any-name", ignore=IGNORED)


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        yield archive


def test_the_wheel_holds_every_module_and_shader_and_nothing_else(source, wheel):
    expected = {
        f"vkncnn/{path.relative_to(source).as_posix()}"
        for path in source.rglob("*")
        if path.is_file()
        and path.relative_to(source).parts[0] not in NOT_INSTALLED
        and (path.suffix in (".py", ".pyi", ".typed") or "shaders" in path.relative_to(source).parts)
    }
    assert any(name.endswith(".comp") for name in expected)
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_the_wheel_has_its_licence_and_command(wheel):
    metadata = {Path(name).name: wheel.read(name).decode() for name in wheel.namelist() if ".dist-info/" in name}
    assert "License-Expression: BSD-3-Clause" in metadata["METADATA"]
    assert metadata["LICENSE"].startswith("BSD 3-Clause License")
    assert "vkncnn = vkncnn.tools.cli:main" in metadata["entry_points.txt"]


def test_the_unpacked_wheel_runs_away_from_the_checkout(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    script = "import vkncnn.tools.cli as cli; print(cli.__file__); cli.main(['probe', '--json'])"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert '"devices"' in done.stdout


FROZEN_PROGRAM = """
import numpy as np
import vkncnn

net = vkncnn.Net()
net.opt.use_vulkan_compute = True
net.load_param_mem("7767517\\n2 2\\nInput in 0 1 in\\nSoftmax out 1 1 in out\\n")
with net.create_extractor() as extractor:
    extractor.input("in", np.zeros(4, np.float32))
    print(np.array(extractor.extract("out")[1]), {step.device for step in extractor.placement()})
print(all(getattr(vkncnn, name) is not None for name in vkncnn.__all__))
"""


@pytest.mark.slow
def test_a_frozen_app_runs_on_vulkan_with_nothing_on_its_path(wheel, tmp_path):
    if not vkncnn.get_gpu_count() and os.environ.get("CI") != "true":
        pytest.skip("needs a Vulkan device")
    wheel.extractall(tmp_path / "site")
    (tmp_path / "app.py").write_text(FROZEN_PROGRAM, encoding="utf-8")
    freeze = [sys.executable, "-m", "PyInstaller", "--log-level=WARN", "app.py"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYINSTALLER_CONFIG_DIR": str(tmp_path)}
    done = subprocess.run(freeze, capture_output=True, errors="replace", cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    shutil.rmtree(tmp_path / "site")
    environment = os.environ | {"PATH": "", "VULKAN_SDK": "", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = subprocess.run([tmp_path / "dist/app/app"], capture_output=True, errors="replace", env=environment)
    assert done.stdout.splitlines() == ["[0.25 0.25 0.25 0.25] {'vulkan'}", "True"], done.stderr
