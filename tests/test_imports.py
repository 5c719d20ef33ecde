"""What importing the package loads. What each folder may import is in pyproject.toml, for import-linter."""

import subprocess
import sys


def modules_after(statement, folder):
    script = f"import sys; {statement}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=folder)
    return {name.split(".")[0] for name in done.stdout.split()}


def test_importing_the_package_loads_nothing_heavy(tmp_path):
    loaded = modules_after("import vkncnn; vkncnn.Net()", tmp_path)
    assert "numpy" in loaded
    assert not loaded & {"vulkan", "ncnn", "torch", "onnxruntime", "click", "PIL", "rich"}


def test_the_command_line_starts_without_a_vulkan_loader(tmp_path):
    assert not modules_after("import vkncnn.tools.cli", tmp_path) & {"vulkan", "ncnn"}
