"""Time a model in a fresh process, so that its start and its memory are its own. That process runs this module."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...core.errors import Error, UsageError, warn
from ...core.tensor.spec import Array
from ...gpu.device.disk_cache import cache_folder, distrust
from ..shared.console import describe_error
from ..shared.files import read_arrays, write_arrays
from ..shared.recipe import Recipe
from . import stopwatch

ENGINES = {
    "vkncnn": ["-m", f"{__package__}.benchmark"],
    "ncnn": [str(Path(__file__).with_name("ncnn_peer.py"))],
}
WARMUP_RUNS = 1


@dataclass(frozen=True)
class Measurement:
    seconds: list[float]
    first_seconds: float  # from before loading to the first result
    peak_bytes: int | None
    outputs: dict[str, Array]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def summary(self) -> dict[str, Any]:
        return {
            "median_seconds": self.median,
            "least_seconds": min(self.seconds),
            "most_seconds": max(self.seconds),
            "first_seconds": self.first_seconds,
            "peak_bytes": self.peak_bytes,
        }


@dataclass(frozen=True)
class Benchmark:
    recipe: Recipe
    device_name: str
    inputs: Mapping[int, Array]
    wanted: Sequence[int]
    runs: int
    cold: bool  # start with no compiled shaders
    compared: Sequence[int] = ()  # the blobs that a Measurement keeps

    def measure(self, engine: str) -> Measurement:
        with TemporaryDirectory(prefix="vkncnn-") as name:
            folder = Path(name)
            (folder / stopwatch.REQUEST).write_text(json.dumps(self._request()), encoding="utf-8")
            write_arrays(folder / stopwatch.INPUTS, {str(blob): array for blob, array in self.inputs.items()})
            done = subprocess.run(
                [sys.executable, *ENGINES[engine], folder],
                cwd=folder,  # so that nothing in the working directory is imported by mistake
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                env=os.environ | (_empty_cache(folder / "cache") if self.cold else {}),
            )
            if not (folder / stopwatch.ANSWER).exists():
                said = done.stderr.strip().rpartition("\n")[2] if done.returncode > 0 else "it crashed"
                raise Error(f"{engine} failed on {self.recipe.param}: {said}")
            for line in done.stdout.splitlines() if engine == "vkncnn" else ():
                warn(line, UserWarning)
            answer = json.loads((folder / stopwatch.ANSWER).read_bytes())
            return Measurement(**answer, outputs=read_arrays(folder / stopwatch.OUTPUTS) if self.compared else {})

    def _request(self) -> dict[str, Any]:
        recipe = self.recipe
        return {
            "param": os.path.abspath(recipe.param),
            "weights": os.path.abspath(str(recipe.weight_file)),
            "device": recipe.device,
            "device_name": self.device_name,
            "options": recipe.options,
            "featmasks": recipe.featmasks,
            "wanted": list(self.wanted),
            "compared": list(self.compared),
            "warmup": WARMUP_RUNS,
            "runs": self.runs,
        }


def require_installed(engine: str) -> None:
    if find_spec(engine) is None:
        raise UsageError(f"{engine} is not installed: pip install {engine}")


def _empty_cache(folder: Path) -> dict[str, str]:
    """Return the environment that hides compiled shaders, Mesa's too, but not what `vkncnn tune` found."""
    folder.mkdir()
    if (tuning := cache_folder() / "tuning").is_dir() and not distrust(tuning):
        (folder / "vkncnn").mkdir(mode=0o700)
        shutil.copytree(tuning, folder / "vkncnn" / "tuning")
    return {"XDG_CACHE_HOME": str(folder)}


def _start(request: dict[str, Any]) -> stopwatch.Infer:
    files = Path(request["param"]), Path(request["weights"])
    net = Recipe(*files, request["device"], request["options"], request["featmasks"]).load()
    return lambda inputs, wanted: list(net(inputs, outputs=wanted).values())


if __name__ == "__main__":
    warnings.showwarning = lambda message, *where: print(*str(message).splitlines())
    try:
        stopwatch.measure(Path(sys.argv[1]), _start)
    except Error as error:
        sys.exit(describe_error(error))
