"""What the product may import, and when."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LAYERING = ["core", "cpu", "gpu", "tools"]
# The peer's side of a benchmark: a script that runs in a process of its own, and that nothing imports.
PEER_SCRIPT = "tools/ncnn_peer.py"


def imported_names(source, package):
    """Yield the absolute names that a module imports, in functions and through importlib too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield from (resolve_name(name.value, package) for name in node.args[:1] if isinstance(name, ast.Constant))


def product_imports():
    paths = [*ROOT.glob("*.py"), *(path for folder in LAYERING for path in (ROOT / folder).rglob("*.py"))]
    for path in paths:
        relative = path.relative_to(ROOT)
        for name in imported_names(path.read_text(), ".".join(["vkncnn", *relative.parts[:-1]])):
            yield relative.as_posix(), name.split(".")


def test_every_spelling_of_an_import_is_seen():
    source = "import a.b\nfrom .. import gpu\ndef f():\n    from ..tools.x import y\n    importlib.import_module('c')"
    assert set(imported_names(source, "vkncnn.core")) == {"a.b", "vkncnn.gpu", "vkncnn.tools.x.y", "c"}


def test_imports_point_one_way():
    upward = []
    for path, name in product_imports():
        folder = path.split("/")[0]
        if folder in LAYERING and name[0] == "vkncnn":
            allowed = [*LAYERING[: LAYERING.index(folder) + 1], "shaders"]
            # The root gathers all the parts, so only the topmost may lean on it.
            if folder != LAYERING[-1] and (len(name) == 1 or name[1] not in allowed):
                upward.append((path, ".".join(name)))
    assert upward == []


def test_only_the_peer_script_imports_another_engine():
    users = {(path, name[0]) for path, name in product_imports() if name[0] in ("ncnn", "torch", "onnxruntime")}
    assert users == {(PEER_SCRIPT, "ncnn")}
    assert not [path for path, name in product_imports() if Path(PEER_SCRIPT).stem in name]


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
