"""Classify a folder of pictures on Dask workers.

    python examples/dask_folder.py model.param photos/                       # workers on this machine
    python examples/dask_folder.py model.param photos/ tcp://SCHEDULER:8786  # a cluster that is running

Workers need vkncnn, but neither the model's files nor the pictures: both are sent to them.
"""

import argparse
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from distributed import Client, Future, as_completed
from PIL import Image, ImageOps

import vkncnn

SIZE = (224, 224)
SUFFIXES = {".bmp", ".jpeg", ".jpg", ".png", ".webp"}
# Enough to keep the workers busy, and few enough that a large folder is never in memory at once.
PICTURES_IN_FLIGHT = 64


def classify(net: vkncnn.Net, encoded: bytes) -> str:
    """Runs on a worker, whose threads share one Net. Change the scaling to suit your model."""
    try:
        picture = ImageOps.exif_transpose(Image.open(io.BytesIO(encoded))).convert("RGB").resize(SIZE)
    except OSError:
        return "not a readable picture"
    scores = np.ravel(np.asarray(net(np.asarray(picture, np.float32).transpose(2, 0, 1) / 255)))
    return f"class {scores.argmax()} ({scores.max():.4f})"


def classify_folder(client: Client, net: vkncnn.Net, folder: Path) -> Iterator[tuple[Path, str]]:
    """Yield each picture's result as it arrives."""
    shared_net = client.scatter(net, broadcast=True, hash=False)  # pickled once, and planned once on each worker
    waiting = (path for path in sorted(folder.iterdir()) if path.suffix.lower() in SUFFIXES)
    paths: dict[Future, Path] = {}
    finished = as_completed()

    def submit(count: int) -> None:
        for path in islice(waiting, count):
            future = client.submit(classify, shared_net, path.read_bytes(), pure=False)
            paths[future] = path
            finished.add(future)

    submit(PICTURES_IN_FLIGHT)
    for future in finished:
        submit(1)
        yield paths.pop(future), future.result()


def connect(scheduler: str | None, workers: int) -> Client:
    if scheduler:
        return Client(scheduler)
    # Dask serves HTTP even without its dashboard, so that is tied to the loopback address too.
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("scheduler", nargs="?")
    parser.add_argument("--workers", type=int, default=2, help="how many to start if there is no scheduler")
    parser.add_argument("--device", choices=["auto", "vulkan", "cpu"], default="auto")
    args = parser.parse_args()

    net = vkncnn.load(args.model, device=args.device)
    with connect(args.scheduler, args.workers) as client:
        for path, result in classify_folder(client, net, args.folder):
            print(f"{path.name}: {result}")


if __name__ == "__main__":
    main()
