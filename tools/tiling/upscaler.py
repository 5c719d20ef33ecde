"""An image-to-image model as a function from pixels to pixels."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from functools import cached_property, partial
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np

from ...core import limits
from ...core.arguments import checked_methods, require
from ...core.errors import DeviceError, UsageError
from ...core.mapping import OVERLAPPING_THREADS, OrderedMap
from ...core.net import Net
from ...core.stored import State, Stored
from ...core.tensor.conversion import USUAL_ORDERS, Conversion, has_alpha
from ...core.tensor.interchange import as_pixels, restorer_of
from ...core.tensor.spec import Array
from ...loading import load
from .cuts import DEFAULT_MEMORY, Cutter, Progress, smaller_tile
from .geometry import BICUBIC_RADIUS
from .tile_runner import TileRunner

# A plan is made for a capacity above its size, and other programs want memory too.
SHARE_OF_FREE_MEMORY = 1 / 4
MOST_MEMORY = 2 << 30
# The turns of `tta` alternate between plans, and a back end keeps only small plans while they are idle.
MOST_MEMORY_WITH_TTA = 128 << 20
LEAST_SCALE = 1 / 64
WHOLE_PICTURE = sys.maxsize  # as a tile


class Kind(NamedTuple):
    """What the memory of a tile depends on, beside its size."""

    dtype: np.dtype[Any]
    alpha: bool


@checked_methods
class Upscaler(Stored):
    """Runs an upscaler or a denoiser on pictures of any size. Threads may share one.

    `path`, `weights`, `device`, `precision` and `options` are as for `load`. `tile` is the side of the part that each
    run adds, in input pixels: by default the largest that suits the device's memory, and 0 for the whole picture.
    `scale` resizes the model's result to that many times the input. `tta` averages over the eight flips and turns.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        weights: Any = None,
        *,
        device: Literal["auto", "cpu", "vulkan"] | int = "auto",
        precision: Literal["fp32", "fp16"] = "fp16",
        tile: int | None = None,
        scale: float | None = None,
        tta: bool = False,
        **options: Any,
    ) -> None:
        net = load(path, weights, device=device, precision=precision, **options)
        graph = net.graph
        if len(graph.inputs) != 1 or len(graph.outputs) != 1:
            raise UsageError(
                f"an Upscaler needs one input and one output, but the model takes {graph.spell(graph.inputs)} "
                f"and gives {graph.spell(graph.outputs)}. A Tiler can choose among them"
            )
        self._set_up(net, tile=tile, scale=scale, tta=tta)
        self._owns_net = True

    @classmethod
    def of_net(cls, net: Net, **settings: Any) -> "Upscaler":
        """Take a loaded Net and the settings of `_set_up`. For vkncnn's own tools; not part of the stable API."""
        upscaler = cls.__new__(cls)
        upscaler._set_up(net, **settings)
        return upscaler

    def _set_up(
        self,
        net: Net,
        *,
        tile: int | None = None,
        scale: float | None = None,
        tta: bool = False,
        overlap: int | None = None,
        input: str | int | None = None,
        output: str | int | None = None,
        channels: str | None = None,
        mean: Any = None,
        norm: Any = None,
        output_range: tuple[float, float] | None = None,
    ) -> None:
        if tile is not None and not (isinstance(tile, Integral) and int(tile) >= 0):
            raise UsageError(f"tile is a number of pixels, 0 for the whole picture, or None, not {tile!r}")
        if scale is not None and not (isinstance(scale, Real) and LEAST_SCALE <= float(scale) < math.inf):
            raise UsageError(f"scale is a number from {LEAST_SCALE} up, or None for the model's own, not {scale!r}")
        require("tta", tta, bool)
        self._cutter = cutter = Cutter(net.graph, overlap, input, output)
        self.geometry = geometry = cutter.geometry
        conversion = Conversion.of(channels, mean, norm).for_channels(geometry.channels)
        if conversion.channel_count != geometry.channels:
            raise UsageError(f"the model takes {geometry.channels} channels, not {channels}")
        if geometry.output_channels not in USUAL_ORDERS:
            raise UsageError(
                f"the model gives {geometry.output_channels} channels, which is no grey, RGB or RGBA picture"
            )
        self.scale = float(geometry.scale if scale is None else scale)
        self._resizes = self.scale != float(geometry.scale)
        if self._resizes:  # the filter reads the model's output beyond a tile's share
            cutter.overlap += math.ceil(BICUBIC_RADIUS / min(self.scale, float(geometry.scale))) + 1
        tables = conversion.table(), conversion.inverse_table(geometry.output_channels, output_range)
        self._runner = TileRunner(net._loaded(), net.opt, cutter, tables, self._resizes, bool(tta))
        self._tiles: dict[Kind, int] = {}
        self._net = net
        self._owns_net = self._closed = False
        self._settings: State = {
            "tile": None if tile is None else int(tile),
            "scale": None if scale is None else self.scale,
            "tta": bool(tta),
            "overlap": overlap,
            "input": input,
            "output": output,
            "output_range": output_range,
            **conversion._asdict(),
        }

    @property
    def tile(self) -> int:
        """The largest side of a tile of an opaque 8-bit picture, or 0 for no tiles. It shrinks if memory runs out."""
        return self._tile_for(Kind(np.dtype(np.uint8), alpha=False)) % WHOLE_PICTURE

    def output_size(self, height: int, width: int) -> tuple[int, int]:
        """Return the result's height and width."""
        if self._resizes:
            return max(1, round(height * self.scale)), max(1, round(width * self.scale))
        return self._cutter.output_length(height), self._cutter.output_length(width)

    def __call__(self, picture: Any, progress: Progress | None = None) -> Any:
        """Return the result for a PIL image, or for uint8 or uint16 pixels, as the same kind.

        Pixels are (height, width) or (height, width, channels): grey, grey and alpha, RGB or RGBA.
        `progress(done, total)` is called after each run of the model, perhaps from another thread.
        """
        pixels = as_pixels(picture)
        return restorer_of(picture)(self._upscaled(pixels, progress, self._threads))

    def map(self, pictures: Iterable[Any], progress: Callable[[int, int, int], None] | None = None) -> OrderedMap[Any]:
        """Iterate over the results, in order. On a GPU, one picture's transfers overlap the work on another.

        A picture's error is raised in its place, and the iterator can go on after it.
        `progress(index, done, total)` is called after each run of the model, perhaps from another thread.
        """
        if isinstance(pictures, np.ndarray) and pictures.ndim == 3 and pictures.shape[2] <= 4:
            raise UsageError(f"map takes several pictures, but an array of the shape {pictures.shape} is one")
        stopped = threading.Event()

        def report(index: int, done: int, total: int) -> None:
            if stopped.is_set():
                raise CancelledError
            if progress:
                progress(index, done, total)

        def prepare(index: int, picture: Any) -> Callable[[], Any]:
            pixels, restore = as_pixels(picture).copy(), restorer_of(picture)
            return lambda: restore(self._upscaled(pixels, partial(report, index), threads=0))

        return OrderedMap(prepare, pictures, self._threads, stopped)

    def close(self) -> None:
        """Free the memory on the device. Dropping the Upscaler does the same."""
        self._closed = True
        self._runner.close()
        if self._owns_net:
            self._net.close()

    def __enter__(self) -> "Upscaler":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _store(self) -> State:
        return {"net": self._net, **self._settings}

    def _restore(self, state: State) -> None:
        self._set_up(**state)

    @property
    def _threads(self) -> int:
        """numpy has no transfers to hide, and keeps the cores busy by itself."""
        return OVERLAPPING_THREADS if self._device() else 0

    def _device(self) -> Any:
        if self._closed:
            raise UsageError("the Upscaler was closed")
        return self._runner.device

    def _upscaled(self, pixels: Array, progress: Progress | None, threads: int) -> Array:
        size = self.output_size(*pixels.shape[:2])
        limits.require_within(4 * math.prod(size), limits.BLOB_ELEMENTS, "values in the upscaled picture")
        kind = Kind(pixels.dtype, has_alpha(pixels.shape[2]))
        tile = first_tile = self._tile_for(kind)
        # A back end repeats a run after its device was lost, but cannot bring back the sum of the earlier turns.
        may_repeat = self._settings["tta"]
        while True:
            try:
                result = self._in_tiles(pixels, size, tile, progress, threads)
            except MemoryError as error:
                tile = smaller_tile(tile, pixels.shape[:2], error)
            except DeviceError:
                if not may_repeat:
                    raise
                may_repeat = False
            else:
                if tile < first_tile:  # only now, as one picture that is too large for the host must not slow the rest
                    self._tiles[kind] = tile
                return result

    def _in_tiles(
        self, pixels: Array, size: tuple[int, int], tile: int, progress: Progress | None, threads: int
    ) -> Array:
        takes, gives = self.geometry.channels, self.geometry.output_channels
        height, width, channels = pixels.shape
        alpha, even_out = has_alpha(channels), self._settings["tile"] is None
        lost = self.geometry.lost
        if even_out and (height + lost) * (width + lost) <= (tile + lost) ** 2:
            tile = WHOLE_PICTURE
        tiles = self._runner.tiles((height, width), size if self._resizes else None, alpha, tile, even_out)
        if len(tiles) > 1:
            self._cutter.warn_of_seams()
        # A grey model takes each colour in turn.
        splits = takes == gives == 1 and channels > 2
        parts = [pixels[:, :, [colour, 3][: 1 + alpha]] for colour in range(3)] if splits else [pixels]
        is_grey = gives == 1 or (channels < 3 and takes > 1)
        carries_alpha = alpha and not takes == gives == 4
        shape = (*size, (1 if is_grey else 3) + (alpha or takes < gives == 4))
        step = _counter(progress, len(parts) * self._runner.count_runs(tiles))
        results = [self._runner.run(part, tiles, shape, carries_alpha, step, threads) for part in parts]
        return np.dstack([*(result[:, :, 0] for result in results[:2]), results[2]]) if splits else results[0]

    def _tile_for(self, kind: Kind) -> int:
        if kind not in self._tiles:
            tile = self._settings["tile"]
            if tile is None:
                estimate = partial(self._runner.estimate_memory, kind.dtype)
                tile = self._cutter.largest_tile(estimate, self._memory, self._bytes_around_model(kind))
            self._tiles[kind] = tile or WHOLE_PICTURE
        return self._tiles[kind]

    def _bytes_around_model(self, kind: Kind) -> float:
        """Return what the layers of the PixelGraph add for each pixel of the input."""
        native, scale = float(self.geometry.scale), self.scale
        float_pixels = (
            self._settings["tta"] * 4 * native**2  # a turn and the sum, each inside and outside of a plan
            + self._resizes * (native + scale) * scale
            + kind.alpha * (3 + (1 + scale) * scale)
        )
        return 4 * (4 * float_pixels + kind.dtype.itemsize * scale**2)

    @cached_property
    def _memory(self) -> int:
        """The bytes that the blobs of one tile may take. It is asked once, before this Upscaler holds any."""
        if (device := self._device()) is None:
            return DEFAULT_MEMORY
        with device.context() as context:
            free, binding = context.available_bytes(), context.capabilities.max_storage_range
        # A layer's input and output each fit about one binding.
        most = min(MOST_MEMORY_WITH_TTA if self._settings["tta"] else MOST_MEMORY, 2 * binding)
        return min(int(free * SHARE_OF_FREE_MEMORY), most)


def _counter(progress: Progress | None, total: int) -> Callable[[], None]:
    """Return the function that reports one more run. Threads take turns in it."""
    lock, done = threading.Lock(), 0

    def step() -> None:
        nonlocal done
        with lock:
            done += 1
            if progress:
                progress(done, total)

    return step
