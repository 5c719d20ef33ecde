"""Time one engine in a process of its own. Both sides of a benchmark use this, so it imports neither."""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

# The files of the folder through which a benchmark talks to such a process.
REQUEST, INPUTS, OUTPUTS, ANSWER = "request.json", "inputs.npz", "outputs.npz", "answer.json"

Arrays = dict[int, Any]  # by blob index
Infer = Callable[[Arrays, list[int]], list[Any]]  # from the inputs and the wanted blobs


def measure(folder: Path, start: Callable[[dict[str, Any]], Infer]) -> None:
    """Load with `start`, and run. Each run goes from the host's arrays to the host's arrays."""
    request = json.loads((folder / REQUEST).read_bytes())
    with np.load(folder / INPUTS) as stored:
        inputs = {int(blob): array for blob, array in stored.items()}
    began = time.perf_counter()
    infer = start(request)
    infer(inputs, request["wanted"])
    first = time.perf_counter() - began

    seconds = []
    for _ in range(request["warmup"] + request["runs"]):
        began = time.perf_counter()
        infer(inputs, request["wanted"])
        seconds.append(time.perf_counter() - began)
    answer = {"first_seconds": first, "seconds": seconds[request["warmup"] :], "peak_bytes": peak_bytes()}
    if request["compared"]:
        np.savez(folder / OUTPUTS, *infer(inputs, request["compared"]))
    (folder / ANSWER).write_text(json.dumps(answer), encoding="utf-8")


def peak_bytes() -> int | None:
    """Return the most resident memory that this process has had, where the system tells."""
    if sys.platform == "linux":
        # getrusage would count what the parent held when it started this process.
        found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text(encoding="utf-8", errors="replace"))
        return int(found[1]) << 10 if found else None
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return getattr(psutil.Process().memory_info(), "peak_wset", None)  # psutil knows the peak on Windows alone
