"""Turn the records of a param file into layers, and give them their weights."""

import contextlib
import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from . import limits
from .blob import Blob
from .custom_layer import for_the_engine
from .errors import Error, FormatError, LayerError, ModelWarning, OutOfMemoryError, ShapeError, warn
from .formats import foreign
from .formats.modelbin import ModelBin, ModelBinFromDataReader
from .formats.paramdict import ParamDict
from .formats.paramfile import LayerRecord, ParamFile
from .formats.sources import WeightSource
from .graph import Graph
from .inference import check_arity, describe, printable
from .layer import Layer, require_success
from .registry import CUSTOM_BIT, LAYERS, create_layer, layer_to_index, type_key
from .tensor.mat import Mat

SHAPE_HINTS_ID = 30
FEATMASK_ID = 31


class CustomType(NamedTuple):
    creator: Callable[[], Layer]
    destroyer: Callable[[Layer], Any] | None = None


# By type name, or by index for a custom layer of a binary param file.
CustomTypes = Mapping[str | int, CustomType]


def build_graph(file: ParamFile, custom: CustomTypes, created: list[tuple[Layer, CustomType]]) -> Graph:
    """Make the layers and give them their parameters. Each custom one goes on `created`, even if a later one fails."""
    _require_known_types(file, custom)
    graph = Graph(blobs=(Blob(name) for name in file.blob_names))
    for record in file.layers:
        key = type_key(record.type)
        if key in custom:
            layer = custom[key].creator()
            if not isinstance(layer, Layer) or not hasattr(layer, "tops"):
                raise LayerError(f"the creator of {key!r} must return a Layer whose __init__ calls Layer.__init__")
            created.append((layer, custom[key]))
            layer = for_the_engine(layer)
        else:
            layer = create_layer(key)
        layer.type, layer.name = str(key), record.name
        layer.typeindex = record.type if isinstance(record.type, int) else layer_to_index(record.type)
        with _blaming(layer, record.where):
            _connect(graph, layer, record)
            require_success(layer, "load_param", layer.load_param(record.params))
    try:
        graph.order  # noqa: B018 - finds a cycle
    except FormatError as error:
        raise FormatError(f"{file.source}: {error}") from None
    return graph


def _require_known_types(file: ParamFile, custom: CustomTypes) -> None:
    keys = dict.fromkeys(type_key(record.type) for record in file.layers)
    unknown = [key for key in keys if key not in custom and key not in LAYERS]
    if not unknown:
        return
    advice = "Register each with Net.register_custom_layer or Net.register_function before loading"
    if any(isinstance(key, str) and key.startswith(("pnnx.", "nn.", "F.", "torch.", "aten::")) for key in unknown):
        advice += ". Names with a dot or :: are operators that pnnx could not convert"
    elif close := difflib.get_close_matches(str(unknown[0]), LAYERS, n=1, cutoff=0.8):
        advice += f". Or is {unknown[0]!r} meant to be {close[0]!r}?"
    names = [printable(key) if isinstance(key, str) else _spell_index(key) for key in unknown]
    raise FormatError(f"{file.source} has layers of unknown types: {', '.join(names)}. {advice}")


def _spell_index(index: int) -> str:
    return f"{index} (custom layer {index - CUSTOM_BIT})" if index >= CUSTOM_BIT else str(index)


def _connect(graph: Graph, layer: Layer, record: LayerRecord) -> None:
    index = len(graph.layers)
    graph.layers.append(layer)
    layer.bottoms, layer.tops = list(record.bottoms), list(record.tops)
    try:
        check_arity(layer, len(layer.bottoms))
    except ShapeError as error:
        raise FormatError(str(error)) from None
    for blob in layer.bottoms:
        graph.blobs[blob].consumer = index
    for blob in layer.tops:
        if graph.blobs[blob].producer >= 0:
            raise FormatError(f"blob {blob} is the output of an earlier layer too")
        graph.blobs[blob].producer = index
    for blob, hint in zip(layer.tops, _shape_hints(record.params, len(layer.tops)), strict=False):
        graph.blobs[blob].shape = hint
    layer.bottom_shapes = [graph.blobs[blob].shape for blob in layer.bottoms]
    layer.top_shapes = [graph.blobs[blob].shape for blob in layer.tops]
    layer.featmask = record.params.read(FEATMASK_ID, "int", layer.featmask)


def _shape_hints(params: ParamDict, top_count: int) -> Iterator[Mat]:
    """Each hint is (dims, w, h, c) or (dims, w, h, d, c). One that makes no sense gives an empty Mat."""
    numbers = params.read(SHAPE_HINTS_ID, "ints", ())
    step = len(numbers) // max(top_count, 1)
    for top in range(top_count if step >= 4 else 0):
        dims, *sizes = numbers[top * step : (top + 1) * step][:5]
        sizes = [*sizes[:2], sizes[-1]] if dims == 3 else sizes[: max(dims, 0)]
        sensible = 1 <= dims == len(sizes) and min(sizes) > 0 and math.prod(sizes) <= limits.BLOB_ELEMENTS
        yield Mat._of_shape((1, *reversed(sizes))) if sensible else Mat()


def load_blocks(graph: Graph, blocks: ModelBin, name: str) -> None:
    """Let each layer take its weights."""
    for layer in graph.layers:
        with _blaming(layer, name):
            require_success(layer, "load_model", layer.load_model(blocks))


def load_weights(graph: Graph, source: WeightSource) -> None:
    """Give the layers their weights, and explain a file that does not fit them."""
    try:
        load_blocks(graph, ModelBinFromDataReader(source.reader), source.name)
    except Error:
        _refuse_foreign_weights(source)
        raise
    if source.whole and (left := source.reader._remaining()):
        _refuse_foreign_weights(source)
        warn(f"{source.name} has {left:,} bytes that no layer reads; is it meant for this param file?", ModelWarning)


def _refuse_foreign_weights(source: WeightSource) -> None:
    # Weights can start with any bytes, so a file is only suspected once its length is wrong.
    if advice := foreign.identify(source.head):
        raise FormatError(f"{source.name} is no ncnn weight file, but {advice}") from None
    if foreign.is_param(source.head):
        raise FormatError(f"{source.name} is a param file; load_model needs the .bin. Are the two swapped?") from None


@contextlib.contextmanager
def _blaming(layer: Layer, where: str) -> Iterator[None]:
    try:
        yield
    except Error as error:
        error.args = (f"{where}: {describe(layer)}: {error}",)
        raise
    except MemoryError:
        raise OutOfMemoryError(f"{where}: {describe(layer)}: the host has no room for its weights") from None
