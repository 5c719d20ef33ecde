"""ncnn's questions about the CPU, and its OpenMP settings."""

import functools
import os

import numpy as np
import psutil

from .arguments import checked, require
from .errors import UsageError

# numpy has no OpenMP runtime to hand these to, so they are only remembered.
_settings = {"powersave": 0, "num_threads": 0, "dynamic": 0, "blocktime": 0}


def _usable_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@checked
def get_cpu_count() -> int:
    """Return the logical CPUs that this process may use."""
    return len(_usable_cpus())


@checked
@functools.cache
def get_physical_cpu_count() -> int:
    """Return the cores behind those CPUs, or the CPUs where the system does not tell."""
    logical, physical = psutil.cpu_count(), psutil.cpu_count(logical=False)
    return max(1, get_cpu_count() * physical // logical) if logical and physical else get_cpu_count()


@checked
def get_big_cpu_count() -> int:
    """Every CPU counts as big, because BLAS does not tell them apart."""
    return get_cpu_count()


@checked
def get_physical_big_cpu_count() -> int:
    return get_physical_cpu_count()


@checked
def get_little_cpu_count() -> int:
    return 0


@checked
def get_physical_little_cpu_count() -> int:
    return 0


def _has_feature(name: str) -> int:
    core = getattr(np, "_core", None) or np.core
    return int(core._multiarray_umath.__cpu_features__.get(name, False))


@checked
def cpu_support_arm_neon() -> int:
    return _has_feature("NEON")


@checked
def cpu_support_arm_vfpv4() -> int:
    return _has_feature("NEON_VFPV4")


@checked
def cpu_support_arm_asimdhp() -> int:
    return _has_feature("ASIMDHP")


@checked
def cpu_support_x86_avx() -> int:
    return _has_feature("AVX")


@checked
def cpu_support_x86_avx2() -> int:
    return _has_feature("AVX2")


@checked
def get_cpu_powersave() -> int:
    return _settings["powersave"]


@checked
def set_cpu_powersave(powersave: int) -> int:
    if powersave not in (0, 1, 2):
        raise UsageError(f"powersave must be 0, 1 or 2, not {powersave!r}")
    _settings["powersave"] = powersave
    return 0


@checked
def get_omp_num_threads() -> int:
    return _settings["num_threads"] or 1


@checked
def set_omp_num_threads(num_threads: int) -> None:
    require("num_threads", num_threads, float | None)
    _settings["num_threads"] = num_threads


@checked
def get_omp_dynamic() -> int:
    return _settings["dynamic"]


@checked
def set_omp_dynamic(dynamic: int) -> None:
    require("dynamic", dynamic, int)
    _settings["dynamic"] = dynamic


@checked
def get_omp_thread_num() -> int:
    return 0


@checked
def get_kmp_blocktime() -> int:
    return _settings["blocktime"]


@checked
def set_kmp_blocktime(time_ms: int) -> None:
    require("time_ms", time_ms, int)
    _settings["blocktime"] = time_ms
