"""A model: its graph, its weights and its options."""

import contextlib
import operator
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from typing_extensions import Self

from . import net_state
from .arguments import also_named, checked_methods, require
from .backend import DEVICE_FINDERS, Backend
from .blob import Blob
from .builder import CustomType, build_graph, load_blocks, load_weights
from .custom_layer import for_the_engine, for_the_user
from .engine import Engine
from .errors import FormatError, ModelWarning, UsageError, warn
from .extractor import Extractor
from .formats import paramfile, sources
from .formats.modelbin import ModelBin, ModelBinFromMatArray
from .formats.sources import Source
from .function_layer import FunctionCreator
from .graph import Graph
from .layer import Layer, require_success
from .mapping import OVERLAPPING_THREADS, OrderedMap, copied_inputs
from .operator import Operator
from .option import Option, narrowed, snapshot
from .picture_input import refuse_pil_image
from .registry import type_key
from .stored import State, Stored
from .tensor.layout import MAX_RANK
from .tensor.mat import NO_BATCH, Mat
from .tensor.spec import Array, Spec

WARNINGS_A_FILE = 5
BlobKey = str | bytes | int
BLOB_KEY = (str, bytes, int, np.integer)
# Options that hold objects of this process's Vulkan device.
DEVICE_OPTIONS = (
    "blob_vkallocator",
    "workspace_vkallocator",
    "staging_vkallocator",
    "kvcache_vkallocator",
    "pipeline_cache",
)


@checked_methods
class Net(Stored):
    """Load a param file, then its weights. Threads may share a loaded Net, each with its own Extractor."""

    def __init__(self) -> None:
        self._option = Option()
        self._custom_types: dict[str | int, CustomType] = {}
        self._custom_layers: list[tuple[Layer, CustomType]] = []
        self._file: paramfile.ParamFile | None = None
        self._graph = Graph()
        self._weights_touched = False
        self._pipelines: list[Layer] = []
        self._engine: Engine | None = None
        self._device: Any = None
        self._device_index: int | None = None
        self._lock = threading.RLock()

    @property
    def opt(self) -> Option:
        """The options. Assigning an Option copies it, as in ncnn."""
        return self._option

    @opt.setter
    def opt(self, option: Option) -> None:
        require("opt", option, Option)
        vars(self._option).update(vars(option))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def __del__(self) -> None:
        # Back ends free themselves; only custom layers need to be told.
        with contextlib.suppress(Exception):
            self._destroy_custom_layers()

    def register_custom_layer(
        self,
        type: str | bytes | int | None = None,
        creator: Callable[[], Layer] | None = None,
        destroyer: Callable[[Layer], Any] | None = None,
        *,
        index: int | None = None,
    ) -> int:
        """Have `creator()` make the layers of a type, by name or index, also in the place of a built-in one."""
        key = index if type is None else type
        if not isinstance(key, BLOB_KEY) or not callable(creator):
            raise UsageError("type must be a layer type's name or index, and creator a function that returns a Layer")
        require("destroyer", destroyer, Callable | None)
        self._custom_types[type_key(key)] = CustomType(creator, destroyer)
        return 0

    def register_function(self, type: str | int, function: Callable[..., Any]) -> int:
        """Make a numpy function the layer of a type. It takes an array for each input and returns the outputs."""
        require("function", function, Callable)
        return self.register_custom_layer(type, FunctionCreator(function))

    def set_vulkan_device(self, device_index: Any = None, *, vkdev: Any = None) -> None:
        """Choose the GPU, by index or as a VulkanDevice. A negative index means the default one."""
        device = vkdev if device_index is None else device_index
        if isinstance(device, int | np.integer):
            index = int(device) if device >= 0 else None
            device = None if index is None else DEVICE_FINDERS["vulkan"](index)
        elif device is None or isinstance(getattr(device, "index", None), int):
            index = device and device.index
        else:
            raise UsageError(f"device_index must be an index, or vkdev a VulkanDevice, not {device!r}")
        self._device, self._device_index = device, index
        if self._engine:
            self._engine.use_device(device)

    def vulkan_device(self) -> Any:
        """Return the chosen device, or the default one if the Net uses Vulkan, or None."""
        if self._device is None and self.opt.use_vulkan_compute and self._file:
            return DEVICE_FINDERS["vulkan"](-1)
        return self._device

    @also_named(dr="protopath")
    def load_param(self, protopath: Source) -> int:
        """Read the graph, text or binary, from a path, an open file, bytes or a DataReader."""
        return self._load_graph(*sources.read_param(protopath))

    @also_named(dr="protopath")
    def load_param_bin(self, protopath: Source) -> int:
        """The same as `load_param`, which tells the two forms apart."""
        return self.load_param(protopath)

    def load_param_mem(self, mem: Source) -> int:
        """Read the graph from a string or from bytes."""
        return self._load_graph(mem, "the param text") if isinstance(mem, str) else self.load_param(mem)

    @also_named(dr="modelpath")
    def load_model(self, modelpath: Source | ModelBin | list[Any]) -> int:
        """Read the weights from a path, an open file, bytes, a DataReader, a ModelBin or a list of Mats."""
        with self._lock:
            if self._file is None:
                raise UsageError("there is no graph to give weights to; call load_param first")
            if self._weights_touched:  # layers may have cached what they made of the old weights
                self._rebuild(self._file)
            self._weights_touched = True
            mapped = None
            if isinstance(modelpath, ModelBin | list):
                blocks = modelpath if isinstance(modelpath, ModelBin) else ModelBinFromMatArray(modelpath)
                load_blocks(self._graph, blocks, f"the {type(blocks).__name__}")
            else:
                with sources.open_weights(modelpath) as source:
                    load_weights(self._graph, source)
                    mapped = source.mapped
            for layer, _ in self._custom_layers:
                require_success(layer, "create_pipeline", layer.create_pipeline(narrowed(self.opt, layer.featmask)))
                self._pipelines.append(layer)
            self._engine = Engine(self._graph, self._device, mapped)
        return 0

    def load_model_mem(self, mem: Source) -> int:
        """Read the weights from bytes."""
        return self.load_model(mem)

    def clear(self) -> None:
        """Drop the model and free its memory on the host and the device. Options and registered layers stay."""
        with self._lock:
            engine, self._engine = self._engine, None
            self._file, self._graph, self._weights_touched = None, Graph(), False
            if engine:
                engine.close()
            self._destroy_custom_layers()

    def close(self) -> None:
        """The same as `clear`."""
        self.clear()

    def create_extractor(self) -> Extractor:
        return Extractor(self._loaded(), self.opt, self)

    def __call__(
        self,
        *inputs: Any,
        outputs: BlobKey | Iterable[BlobKey] | None = None,
        batch_index: int = NO_BATCH,
        **named_inputs: Any,
    ) -> Any:
        """Run the model, and return an array, or a dict by name where there are several outputs.

        Inputs go in the model's order, by keyword, or as one dict. `batch_index` is the batch axis of every array.
        """
        extractor = self.create_extractor()
        graph = extractor._engine.graph
        for blob, value in self._by_blob(inputs, named_inputs).items():
            refuse_pil_image(value)
            is_array = not isinstance(value, Mat) and not hasattr(value, "download")
            extractor.input(blob, Mat(graph.numbers_for(blob, value), batch_index) if is_array else value)
        wanted = self._wanted(outputs)
        values = zip(wanted, extractor._take(wanted), strict=True)
        arrays = {graph.blobs[blob].name: _result(value, batch_index) for blob, value in values}
        single = len(arrays) == 1 and (outputs is None or isinstance(outputs, BLOB_KEY))
        return next(iter(arrays.values())) if single else arrays

    def map(
        self, items: Iterable[Any], outputs: BlobKey | Iterable[BlobKey] | None = None, *, batch_index: int = NO_BATCH
    ) -> OrderedMap[Any]:
        """Iterate over what a call gives for each item: one input, a tuple of them, or a dict by name.

        On a GPU, one item's transfers overlap the work on another. An item's error is raised in its place, and the
        iterator can go on after it.
        """
        wanted = self._wanted(outputs)
        chosen = outputs if outputs is None or isinstance(outputs, BLOB_KEY) else wanted

        def prepare(_: int, item: Any) -> Callable[[], Any]:
            inputs = copied_inputs(item)
            return lambda: self(*inputs, outputs=chosen, batch_index=batch_index)

        on_vulkan = self._loaded().backend(self.opt)[0] == "vulkan"
        return OrderedMap(prepare, items, OVERLAPPING_THREADS if on_vulkan else 0)

    def estimate_memory(self, shapes: Any, outputs: BlobKey | Iterable[BlobKey] | None = None) -> int:
        """Return the bytes that a run needs where it would run, weights included.

        `shapes` is the numpy shape of the one input, a list of shapes in the model's order, or a dict by name.
        """
        engine = self._loaded()
        several = isinstance(shapes, list | tuple) and not isinstance(shapes, Spec) and not _is_shape(shapes)
        known = {blob: _spec(shape) for blob, shape in self._by_blob(shapes if several else [shapes], {}).items()}
        return engine.estimate_memory(known, frozenset(self._wanted(outputs)), snapshot(self.opt))

    def blobs(self) -> list[Blob]:
        return list(self._graph.blobs)

    def layers(self) -> list[Layer]:
        return list(map(for_the_user, self._graph.layers))

    def input_indexes(self) -> list[int]:
        return list(self._graph.inputs)

    def output_indexes(self) -> list[int]:
        return list(self._graph.outputs)

    def input_names(self) -> list[str]:
        return [self._graph.blobs[blob].name for blob in self._graph.inputs]

    def output_names(self) -> list[str]:
        return [self._graph.blobs[blob].name for blob in self._graph.outputs]

    @property
    def graph(self) -> Graph:
        """For vkncnn's own tools; not part of the stable API."""
        return self._graph

    def backend(self) -> Backend:
        """Return the back end that the options lead to. For vkncnn's own tools; not part of the stable API."""
        return self._loaded().backend(self.opt)[1]

    def _store(self) -> State:
        if self._engine:
            self._engine.check_weights()
        option = snapshot(self.opt)
        for name in DEVICE_OPTIONS:
            setattr(option, name, None)
        return {
            "option": option,
            "file": net_state.store_file(self._file),
            "layers": self.layers(),
            "blobs": self._graph.blobs,
            "custom_types": net_state.store_custom_types(self._custom_types),
            "weights_touched": self._weights_touched,
            "has_weights": self._engine is not None,
            "device_index": self._device_index,
        }

    def _migrate(self, state: Any, version: int) -> State:
        return {
            "option": state["opt"],
            "file": net_state.store_file(state["_file"]),
            "layers": state["_graph"].layers,
            "blobs": state["_graph"].blobs,
            "custom_types": {},
            "weights_touched": state["_weights_touched"],
            "has_weights": state["loaded"],
            "device_index": state["_device_index"],
        }

    def _restore(self, state: State) -> None:
        Net.__init__(self)
        self.opt, self._file = state["option"], net_state.restore_file(state["file"])
        self._graph = Graph(map(for_the_engine, state["layers"]), state["blobs"])
        self._custom_types = net_state.restore_custom_types(state["custom_types"], self._file, state["layers"])
        self._weights_touched = state["weights_touched"]
        # The creators did not make these copies, so the destroyers do not get them.
        custom = (layer for layer in state["layers"] if not isinstance(layer, Operator))
        self._custom_layers = [(layer, CustomType(type(layer))) for layer in custom]
        if state["device_index"] is not None:
            with contextlib.suppress(UsageError):  # another machine may have fewer devices, and uses its default
                self.set_vulkan_device(state["device_index"])
        if state["has_weights"]:
            self._engine = Engine(self._graph, self._device)

    def _load_graph(self, data: bytes | str, name: str) -> int:
        with self._lock:
            self.clear()
            file = paramfile.parse(data, name)
            self._build(file)
        for oddity in file.oddities[:WARNINGS_A_FILE]:
            warn(oddity, ModelWarning)
        return 0

    def _build(self, file: paramfile.ParamFile) -> None:
        try:
            self._graph = build_graph(file, self._custom_types, self._custom_layers)
        except BaseException:
            self.clear()
            raise
        self._file = file

    def _rebuild(self, file: paramfile.ParamFile) -> None:
        old_layers = self._graph.layers
        self.clear()
        self._build(file)
        for old, new in zip(old_layers, self._graph.layers, strict=True):
            new.support_vulkan, new.featmask = old.support_vulkan, old.featmask

    def _destroy_custom_layers(self) -> None:
        while self._pipelines:
            layer = self._pipelines.pop()
            layer.destroy_pipeline(narrowed(self.opt, layer.featmask))
        while self._custom_layers:
            layer, custom = self._custom_layers.pop()
            if custom.destroyer:
                custom.destroyer(layer)

    def _loaded(self) -> Engine:
        if engine := self._engine:
            return engine
        with self._lock:
            if self._file is None:
                raise UsageError("the Net has no model; call load_param and load_model first")
            if self._engine is None:
                try:
                    self.load_model(b"")  # a graph without weights needs no load_model
                except FormatError:
                    raise UsageError("the Net has no weights; call load_model after load_param") from None
            assert self._engine
            return self._engine

    def _by_blob(self, given: Sequence[Any], named: Mapping[str, Any]) -> dict[int, Any]:
        graph = self._graph
        if len(given) == 1 and isinstance(given[0], Mapping):
            given, named = [], {**given[0], **named}
        if len(given) > len(graph.inputs):
            raise UsageError(f"{len(given)} inputs were given, but the model takes {graph.spell(graph.inputs)}")
        return dict(zip(graph.inputs, given, strict=False)) | {graph.find_blob(key): named[key] for key in named}

    def _wanted(self, outputs: BlobKey | Iterable[BlobKey] | None) -> list[int]:
        if outputs is None:
            return list(self._graph.outputs)
        keys: Iterable[Any] = [outputs] if isinstance(outputs, BLOB_KEY) else outputs
        return [self._graph.find_blob(key) for key in keys]


def _result(value: Array, batch_index: int) -> Array:
    """Return a value as the caller wants it. A batch that was not asked for but is there comes first."""
    if batch_index == NO_BATCH:
        return np.ascontiguousarray(value[0] if len(value) == 1 else value)
    return np.ascontiguousarray(Mat(value, 0).numpy(batch_index=batch_index))


def _is_shape(shape: Any) -> bool:
    return isinstance(shape, list | tuple) and all(isinstance(size, int | np.integer) for size in shape)


def _spec(shape: Any) -> Spec:
    if isinstance(shape, Spec):
        return shape
    if not _is_shape(shape) or not 1 <= len(shape) <= MAX_RANK or min(shape) < 0:
        raise UsageError(f"each of shapes must be one to four sizes, such as (3, 224, 224), not {shape!r}")
    return Spec(tuple(map(operator.index, shape)))
