"""The wheel, built from the source distribution as an installer would."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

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
