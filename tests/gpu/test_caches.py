"""The compiler, and caches that are damaged, foreign, unwritable or shared."""

import os
import subprocess
from collections import deque
from contextlib import closing

import numpy as np
import pytest
from small_nets import assert_runs_on_vulkan, counting_calls, on_vulkan, output_of, smoothing, start_python

import vkncnn
from vkncnn.gpu.device import compiler, disk_cache, driver_cache
from vkncnn.gpu.device.compiler import Compiler, find_compiler
from vkncnn.gpu.device.compiler_tools import Glslc, find_tools
from vkncnn.gpu.device.testing import switched
from vkncnn.gpu.plan import glsl
from vkncnn.gpu.run import warm_up

SPIRV_MAGIC = (0x07230203).to_bytes(4, "little")


def kernel(body="", header=""):
    return f"#version 450\n{header}\nlayout(local_size_x = 1) in;\nvoid main() {{ {body} }}\n"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "vkncnn"


@pytest.fixture
def launches(monkeypatch):
    """The command lines of the compilers that were started."""
    started, run = [], subprocess.run

    def record(arguments, **options):
        started.append(arguments)
        return run(arguments, **options)

    monkeypatch.setattr(subprocess, "run", record)
    return started


@pytest.fixture
def shader_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(glsl, "SHADER_FOLDER", tmp_path)
    glsl.included.cache_clear()
    yield tmp_path
    glsl.included.cache_clear()


def only(name, monkeypatch):
    """Hide every compiler but this one."""
    tools = [tool for tool in find_tools() if tool.name == name][:1]
    if not tools:
        is_required = os.environ.get("CI") == "true" and name != "slang-glslang"
        (pytest.fail if is_required else pytest.skip)(f"{name} is not installed")
    monkeypatch.setattr(compiler, "find_tools", lambda: tools)
    return find_compiler()


@pytest.fixture(params=["glslc", "glslang", "slang-glslang"])
def each_compiler(request, monkeypatch):
    return only(request.param, monkeypatch)


def run_as_a_new_process_would():
    model = smoothing(1)
    net = on_vulkan(model)
    with closing(vkncnn.VulkanDevice()) as device:
        net.set_vulkan_device(device)
        with counting_calls() as calls:
            assert_runs_on_vulkan(model, net)
        assert calls["CreateComputePipelines"]
        return model.run_on(net).outputs[0]


def test_each_compiler_runs_a_model_alone(cache, each_compiler, launches):
    run_as_a_new_process_would()
    (tool,) = each_compiler.tools
    assert {arguments[0] for arguments in launches} == (set() if tool.name == "slang-glslang" else {tool.path})
    assert tool.version()


def test_errors_name_the_file_and_line_and_spare_the_other_shaders(cache, shader_folder, each_compiler, monkeypatch):
    monkeypatch.setattr(compiler, "core_count", lambda: 1)
    (shader_folder / "broken.glsl").write_text("\n\nint f() { return missing; }\n")
    sources = {kernel("undefined();"): "own", kernel(): "sound", kernel(header='#include "broken.glsl"'): "including"}
    results = each_compiler.compile(sources, "vulkan1.0")
    own, sound, including = (results[source] for source in sources)
    assert sound.startswith(SPIRV_MAGIC)
    assert "own:4" in str(own) and "missing" not in str(own)
    assert "broken.glsl:3" in str(including)


def test_glslc_starts_once_a_core(cache, launches, monkeypatch):
    found = only("glslc", monkeypatch)
    monkeypatch.setattr(compiler, "core_count", lambda: 2)
    results = found.compile({kernel(f"int x = {index};"): "test" for index in range(7)}, "vulkan1.0")
    assert len(launches) == 2
    assert len(set(results.values())) == 7


def test_a_change_to_a_nested_include_is_compiled_again(cache, shader_folder):
    (shader_folder / "outer.glsl").write_text('#include "inner.glsl"\n')
    source, results = kernel("int x = VALUE;", '#include "outer.glsl"'), []
    for value in (1, 1, 2):
        (shader_folder / "inner.glsl").write_text(f"#define VALUE {value}\n")
        glsl.included.cache_clear()
        results.append(find_compiler().compile({source: "test"}, "vulkan1.0")[source])
    assert results[0] == results[1] != results[2]
    assert len(list(cache.glob("spirv/*"))) == 2


def test_a_compiler_that_does_not_run_is_an_error_of_that_shader(cache, tmp_path):
    (tmp_path / "glslc").write_text("not a program")
    (error,) = Compiler((Glslc(tmp_path / "glslc"),)).compile({kernel(): "test"}, "vulkan1.0").values()
    assert isinstance(error, vkncnn.ShaderError)
    assert "did not run" in str(error)


def test_a_warm_cache_starts_no_compiler(cache, launches):
    run_as_a_new_process_would()
    assert launches
    assert {path.name for path in cache.iterdir()} == {"spirv", "pipelines"}
    launches.clear()
    run_as_a_new_process_would()
    assert not launches


@pytest.mark.parametrize("damage", ["emptied", "cut", "flipped", "swapped"])
def test_a_damaged_cache_gives_the_same_result_and_is_repaired(cache, launches, damage):
    expected = run_as_a_new_process_would()
    contents = {path: path.read_bytes() for path in sorted(cache.glob("*/*"))}
    others = [*contents.values()][1:] + [*contents.values()][:1]
    for (path, content), other in zip(contents.items(), others, strict=True):
        flipped = content[:-5] + bytes([content[-5] ^ 1]) + content[-4:]
        path.write_bytes({"emptied": b"", "cut": content[:-8], "flipped": flipped, "swapped": other}[damage])
    np.testing.assert_array_equal(run_as_a_new_process_would(), expected)
    launches.clear()
    run_as_a_new_process_would()
    assert not launches


def test_another_drivers_data_never_reaches_this_one(cache, monkeypatch):
    expected = run_as_a_new_process_would()
    name = f"pipelines/{vkncnn.get_gpu_info().capabilities.identity}"
    own = disk_cache.load(name)
    given, create = [], driver_cache.DriverCache._create
    monkeypatch.setattr(
        driver_cache.DriverCache, "_create", lambda self, data: given.append(data) or create(self, data)
    )
    run_as_a_new_process_would()
    disk_cache.store(name, own[:16] + bytes(range(16)) + own[32:])
    np.testing.assert_array_equal(run_as_a_new_process_would(), expected)
    assert given == [own, b""]


def test_a_cache_that_cannot_be_written(cache):
    cache.parent.mkdir()
    cache.write_text("a file where the folder should be, which stops even root")
    run_as_a_new_process_would()


def test_two_processes_fill_one_cache_at_once(cache, launches):
    script = "assert_runs_on_vulkan(model, net); print(model.run_on(net).outputs[0].tobytes().hex())"
    first, second = map(output_of, [start_python(script) for _ in range(2)])
    assert first == second
    files = [path.relative_to(cache).as_posix() for path in cache.glob("*/*")]
    assert len(files) > 2
    assert all(disk_cache.load(name) for name in files)


def test_a_software_device_compiles_new_kernels_on_a_second_one(cache, monkeypatch):
    if vkncnn.get_gpu_info().capabilities.device_class != "software":
        pytest.skip("only a software device compiles at its first dispatch")
    model = smoothing(1)
    dispatches = []
    monkeypatch.setattr(warm_up, "core_count", lambda: 2)
    monkeypatch.setattr(warm_up, "FEWEST_KERNELS", 1)
    monkeypatch.setattr(warm_up, "deque", lambda pending: dispatches.extend(pending) or deque())
    with switched(validation=False):
        run_as_a_new_process_would()
        assert [dispatch.variant for dispatch in dispatches] == ["pooling"]
        run_as_a_new_process_would()
        assert len(dispatches) == 1, "kernels that were compiled before need no help"
        assert_runs_on_vulkan(model, on_vulkan(model))
    monkeypatch.undo()
    monkeypatch.setattr(warm_up, "Switches", lambda: vkncnn.get_gpu_device().switches)  # with validation
    with counting_calls() as calls:
        warm_up._help(vkncnn.get_default_gpu_index(), deque(dispatches))
    assert calls["CmdDispatch"] == calls["CreateDevice"] == calls["DestroyDevice"] == 1


def test_without_a_compiler_the_net_runs_on_numpy_and_says_what_to_install(monkeypatch):
    monkeypatch.setattr(compiler, "find_tools", list)
    model = smoothing()
    with pytest.warns(vkncnn.FallbackWarning, match="no GLSL compiler.*apt install glslc"):
        run = model.run(use_vulkan_compute=True)
    assert {step.device for step in run.placements} == {"cpu"}


FALLS_BACK = """
    import vkncnn, warnings
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            assert {step.device for step in model.run_on(net).placements} == {"cpu"}
    assert (vkncnn.get_gpu_count(), vkncnn.get_default_gpu_index(), len(caught)) == (0, -1, 1)
    print(caught[0].message)
"""


def test_without_a_driver_the_net_runs_on_numpy_and_says_what_to_install(tmp_path):
    nothing = str(tmp_path / "none.json")
    message = output_of(start_python(FALLS_BACK, VK_DRIVER_FILES=nothing, VK_ICD_FILENAMES=nothing))
    assert "no Vulkan driver" in message and "mesa-vulkan-drivers" in message


def test_without_a_loader_the_net_runs_on_numpy_and_says_what_to_install(tmp_path):
    (tmp_path / "vulkan.py").write_text("raise OSError('Cannot find Vulkan SDK version')")
    script = f"\n    sys.path.insert(0, {str(tmp_path)!r})" + FALLS_BACK
    message = output_of(start_python(script))
    assert "loader is not installed" in message and "libvulkan1" in message
