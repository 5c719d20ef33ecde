"""The compiler, and caches that are damaged, foreign, unwritable or shared."""

import os
import re
import subprocess
import sys
from collections import deque
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small_nets import (
    assert_runs_on_vulkan,
    counting_calls,
    failing,
    on_vulkan,
    output_of,
    smoothing,
    start_python,
    weighted,
)

import vkncnn
from vkncnn.gpu.device import compiler, compiler_tools, disk_cache, driver_cache
from vkncnn.gpu.device.compiler import Compiler, find_compiler
from vkncnn.gpu.device.compiler_tools import Compiled, Glslc, find_tools
from vkncnn.gpu.device.driver import Status
from vkncnn.gpu.device.testing import Switches, switched
from vkncnn.gpu.plan import glsl
from vkncnn.gpu.plan.capabilities import DriverId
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


def test_lines_keep_their_numbers_around_includes_and_a_bad_include_is_named(cache, shader_folder, each_compiler):
    (shader_folder / "long.glsl").write_text("\n" * 50)
    (shader_folder / "loop.glsl").write_text('#include "loop.glsl"\n')
    skipped = kernel("undefined();", '#if 0\n#include "long.glsl"\n#else\n#include "long.glsl"\n#endif')
    looping, absent = (kernel(header=f'#include "{name}.glsl"') for name in ("loop", "absent"))
    results = each_compiler.compile(dict.fromkeys([skipped, looping, absent], "own"), "vulkan1.0")
    assert "own:8" in str(results[skipped])
    assert "includes itself" in str(results[looping])
    assert "there is no absent" in str(results[absent])


MATRIX_KERNEL = kernel(
    "coopmat<float, gl_ScopeSubgroup, 16, 16, gl_MatrixUseAccumulator> sums; float first = sums[0];",
    "#extension GL_KHR_cooperative_matrix : require\n#extension GL_KHR_memory_scope_semantics : require",
)


class OldGlslc(Glslc):
    """Answers as Debian 12's does to a matrix kernel."""

    def compile(self, texts, environment):
        return Compiled([b""] * len(texts), "error: '#extension' : extension not supported: GL_KHR_cooperative_matrix")


def test_an_old_system_compiler_does_not_cost_the_matrix_units(cache, tmp_path):
    (tmp_path / "glslc").touch()
    old = OldGlslc(tmp_path / "glslc")
    broken = MATRIX_KERNEL.replace("sums[0]", "missing")
    sources = {MATRIX_KERNEL: "gemm", broken: "broken"}
    results = Compiler((old, *find_tools())).compile(sources, "vulkan1.1")
    assert b"SPV_KHR_cooperative_matrix" in results[MATRIX_KERNEL]
    assert "missing" in str(results[broken]), "the message is that of a compiler that can read the kernel"
    alone = Compiler((old,)).compile(sources, "vulkan1.1")[MATRIX_KERNEL]
    assert re.match("gemm needs GL_KHR_cooperative_matrix, .* pip install", str(alone))


@pytest.mark.parametrize(("system", "flags"), [("win32", 0x08000000), ("linux", 0)])
def test_no_console_window_opens_on_windows(monkeypatch, tmp_path, system, flags):
    given = []
    monkeypatch.setattr(compiler_tools, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(
        subprocess, "run", lambda command, **options: given.append(options) or SimpleNamespace(stdout=b"", stderr=b"")
    )
    Glslc(tmp_path / "glslc").version()
    Glslc(tmp_path / "glslc").compile([kernel()], "vulkan1.0")
    assert [options["creationflags"] for options in given] == [flags, flags]


def test_a_frozen_app_that_unpacks_its_compiler_anew_keeps_its_cache(tmp_path, monkeypatch):
    unpacked = [tmp_path / start / "glslang" for start in ("first", "second")]
    for seconds, path in enumerate(unpacked):
        path.parent.mkdir()
        path.write_bytes(b"a program")
        os.utime(path, (seconds, seconds))
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert compiler._fingerprint(unpacked[0]) == compiler._fingerprint(unpacked[1])


def test_the_debug_word_writes_kernels_that_compile_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VKNCNN_DEBUG", "kernels")
    assert Switches.from_environment() == Switches(kernels=True)
    with switched(kernels=True):
        run_as_a_new_process_would()
    texts = {path.name: path.read_text(encoding="utf-8") for path in (tmp_path / "vkncnn-debug").iterdir()}
    assert any(name.startswith("pooling-") for name in texts)
    assert not any(re.search("^#include", text, re.MULTILINE) for text in texts.values())
    for text in texts.values():
        assert find_tools()[0].compile([text], "vulkan1.1").spirv[0].startswith(SPIRV_MAGIC)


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


def test_a_device_reads_the_drivers_cache_once(cache):
    with counting_calls() as calls, closing(vkncnn.VulkanDevice()) as device:
        for model in (smoothing(1), weighted(layers=1)):
            net = on_vulkan(model)
            net.set_vulkan_device(device)
            assert_runs_on_vulkan(model, net)
    assert calls["CreatePipelineCache"] == calls["DestroyPipelineCache"] == 1


def test_a_stored_cache_that_the_driver_refuses_is_replaced_by_an_empty_one(cache):
    expected = run_as_a_new_process_would()
    with failing("CreatePipelineCache", Status.INITIALIZATION_FAILED), counting_calls() as calls:
        np.testing.assert_array_equal(run_as_a_new_process_would(), expected)
    assert calls["CreateDevice"] == calls["CreatePipelineCache"] == 1


def test_moltenvk_is_given_no_stored_cache_and_leaves_none(cache, monkeypatch):
    run_as_a_new_process_would()
    info, given, create = vkncnn.get_gpu_info(), [], driver_cache.DriverCache._create
    monkeypatch.setattr(info, "capabilities", replace(info.capabilities, driver_id=DriverId.MOLTENVK))
    monkeypatch.setattr(
        driver_cache.DriverCache, "_create", lambda self, data: given.append(data) or create(self, data)
    )
    with counting_calls() as calls:
        run_as_a_new_process_would()
    assert given == [b""]
    assert not calls["GetPipelineCacheData"]


posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@posix_only
@pytest.mark.parametrize("opened", [".", "spirv", "spirv/entry"])
def test_what_other_accounts_can_write_to_is_not_read(cache, caplog, opened):
    disk_cache.store("spirv/entry", b"ours")
    assert disk_cache.load("spirv/entry") == b"ours"
    (cache / opened).chmod(0o777)
    assert disk_cache.load("spirv/entry") is None
    disk_cache.store("spirv/entry", b"again")
    if opened == "spirv/entry":
        assert disk_cache.load("spirv/entry") == b"again"
    else:
        assert (cache / "spirv/entry").read_bytes().endswith(b"ours")
        (record,) = (record for record in caplog.records if record.levelname == "WARNING")
        assert f"other accounts can write to {cache / opened}" in record.getMessage()


@posix_only
def test_the_cache_is_private_under_any_umask(cache):
    before = os.umask(0)
    try:
        disk_cache.store("spirv/entry", b"ours")
    finally:
        os.umask(before)
    assert disk_cache.load("spirv/entry") == b"ours"
    assert not any(path.stat().st_mode & 0o077 for path in [cache, *cache.rglob("*")])


@posix_only
@pytest.mark.parametrize(
    ("owner", "group", "members", "is_trusted"),
    [(1000, "ann", [], True), (1000, "ann", ["bob"], False), (1000, "staff", [], False), (1001, "ann", [], False)],
)
def test_a_group_may_write_only_if_it_is_the_users_own(monkeypatch, tmp_path, owner, group, members, is_trusted):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(disk_cache.pwd, "getpwuid", lambda number: SimpleNamespace(pw_name="ann"))
    monkeypatch.setattr(disk_cache.grp, "getgrgid", lambda number: SimpleNamespace(gr_name=group, gr_mem=members))
    assert disk_cache._is_private(tmp_path, SimpleNamespace(st_uid=owner, st_gid=50, st_mode=0o775)) == is_trusted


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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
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
