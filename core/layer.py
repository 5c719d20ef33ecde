"""The base of every layer, built in or custom."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from .arguments import also_named, checked_methods, fits
from .errors import LayerError, ShapeError, UsageError
from .formats.modelbin import ModelBin
from .formats.paramdict import ParamDict
from .inference import checked_infer, describe
from .option import Option
from .tensor.mat import Mat, Numbers, as_mat
from .tensor.spec import Array, Spec

PACKAGE = __name__.partition(".")[0]
# Any to a type checker, as a subclass narrows them to one Mat or to a list.
Blobs = Annotated[Any, lambda given: fits(given, Numbers | Sequence[Numbers]), "a Mat or a list of Mats"]
Tops = Annotated[Any, lambda given: fits(given, Mat | Sequence[Mat]), "a Mat or a list of Mats"]


@checked_methods
class Layer:
    """ncnn's Layer, which has two faces.

    Programs written for ncnn call or override `forward` and `forward_inplace`, which take Mats. Back ends call
    `infer` and `run`, which take arrays. A subclass implements one face, and this class provides the other.
    """

    one_blob_only = False
    support_inplace = False
    support_batch = False
    support_packing = False
    support_any_packing = False
    support_bf16_storage = False
    support_fp16_storage = False
    support_int8_storage = False
    support_image_storage = False
    support_vulkan_packing = False
    support_vulkan_any_packing = False
    # Whether an input may be other than float32, and whether it may have no values. If not, `infer` never sees one.
    takes_any_type = True
    takes_empty = True

    def __init__(self) -> None:
        self.name = ""
        self.type = type(self).__name__
        self.typeindex = -1
        self.bottoms: list[int] = []
        self.tops: list[int] = []
        self.bottom_shapes: list[Mat] = []
        self.top_shapes: list[Mat] = []
        self.featmask = 0
        self.support_vulkan: bool = getattr(self, "support_vulkan", _takes_arrays(self))

    def __repr__(self) -> str:
        return f"<{describe(self)}>"

    def load_param(self, pd: ParamDict) -> int:
        return 0

    def load_model(self, mb: ModelBin) -> int:
        return 0

    def create_pipeline(self, opt: Option) -> int:
        return 0

    def destroy_pipeline(self, opt: Option) -> int:
        return 0

    @also_named(bottom_blob="bottom", bottom_blobs="bottom", top_blob="top", top_blobs="top")
    def forward(self, bottom: Blobs, top: Tops, opt: Option | None = None) -> int:
        """Fill `top` from `bottom`. Both are Mats, or both are lists of Mats."""
        opt = opt or Option()
        bottoms, tops = list(map(as_mat, _listed(bottom))), _listed(top)
        if _takes_arrays(self):
            results = [Mat._of_value(value, opt.blob_allocator) for value in _run_alone(self, bottoms, len(tops), opt)]
        elif overrides(self, "forward_inplace"):
            results = [mat.clone(opt.blob_allocator) for mat in bottoms]
            if status := self.forward_inplace(results if isinstance(bottom, list | tuple) else results[0], opt):
                return status
        else:
            raise LayerError(f"{describe(self)} implements neither forward nor forward_inplace")
        for target, result in zip(tops, results, strict=False):
            target._become(result)
        if isinstance(top, list):
            top += results[len(top) :]
        return 0

    @also_named(bottom_top_blob="bottom_top", bottom_top_blobs="bottom_top")
    def forward_inplace(self, bottom_top: Blobs, opt: Option | None = None) -> int:
        """Replace a Mat, or each of a list of Mats, by the layer's result."""
        if not _takes_arrays(self):
            raise LayerError(f"{describe(self)} does not implement forward_inplace")
        mats = list(map(as_mat, _listed(bottom_top)))
        for mat, value in zip(mats, _run_alone(self, mats, len(mats), opt or Option()), strict=False):
            if Spec.of(value) == Spec.of(mat._value()) and mat.elempack == 1:
                mat._numbers(write=True)[...] = value  # the Mat may be a view of a larger one
            else:
                mat._become(Mat._of_value(value))
        return 0

    def infer(self, specs: Sequence[Spec]) -> list[Spec] | None:
        """Return what the layer makes of such inputs, or None if only running it tells."""
        return None

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        """Return the outputs. Every array has the batch as its first axis, and inputs are never written to."""
        return run_through_mats(self, values, opt)


def overrides(layer: Layer, method: str) -> bool:
    return getattr(type(layer), method) is not getattr(Layer, method)


def takes_mats(layer: Layer) -> bool:
    """Whether a layer was written for ncnn. Its `run` and `infer`, if it has any, are then its own business."""
    if any("run" in vars(base) and base.__module__.startswith(f"{PACKAGE}.") for base in _subclass_chain(layer)):
        return False
    return overrides(layer, "forward") or overrides(layer, "forward_inplace")


def _subclass_chain(layer: Layer) -> tuple[type, ...]:
    bases = type(layer).__mro__
    return bases[: bases.index(Layer)]


def _takes_arrays(layer: Layer) -> bool:
    return overrides(layer, "run") and not takes_mats(layer)


def run_through_mats(layer: Layer, values: Sequence[Array], opt: Option) -> list[Array]:
    """Do what `Layer.run` does, through `forward` or `forward_inplace`."""
    if layer.support_batch:
        return _forward_arrays(layer, values, opt)
    samples = [_forward_arrays(layer, sample, opt) for sample in split_batch(values)]
    return samples[0] if len(samples) == 1 else join_batch(layer, samples)


def _run_alone(layer: Layer, bottoms: list[Mat], top_count: int, opt: Option) -> list[Array]:
    values = [as_blob(mat._value()) for mat in bottoms]
    if not layer.name:  # outside a Net, only the call says how many blobs there are
        layer.bottoms, layer.tops = list(range(len(values))), list(range(top_count))
    checked_infer(layer, [Spec.of(value) for value in values])
    with np.errstate(all="ignore"):
        return layer.run(values, opt)


def _forward_arrays(layer: Layer, values: Sequence[Array], opt: Option) -> list[Array]:
    # Copies, because custom code may write to its inputs and expects ncnn's layout.
    bottoms = [Mat._of_value(value, opt.blob_allocator) for value in values]
    single = layer.one_blob_only
    if single and not bottoms:
        bottoms = [Mat()]
    if overrides(layer, "forward_inplace") and (
        (layer.support_inplace and opt.lightmode) or not overrides(layer, "forward")
    ):
        tops = bottoms
        status = layer.forward_inplace(tops[0] if single else tops, opt)
    else:
        tops = [Mat() for _ in layer.tops or [0]]
        status = layer.forward(bottoms[0], tops[0], opt) if single else layer.forward(bottoms, tops, opt)
    require_success(layer, "forward", status)
    if len(tops) < len(layer.tops) or (single and len(layer.tops) > 1):
        raise LayerError(f"{describe(layer)} makes fewer than the {len(layer.tops)} outputs that the file lists")
    return [as_blob(as_mat(top)._value()) for top in tops[: len(layer.tops) or None]]


def require_success(layer: Layer, method: str, status: Any) -> None:
    """Raise LayerError unless a layer's method returned 0 or nothing."""
    if status is not None and not (isinstance(status, int | np.integer) and status == 0):
        shown = status if isinstance(status, int) else f"a {type(status).__name__}"
        raise LayerError(f"{method} of {describe(layer)} returned {shown}; 0 means success")


def as_blob(value: Array) -> Array:
    """Narrow numpy's default types, which no layer computes in, to float32."""
    return value.astype(np.float32) if value.itemsize > 4 or value.dtype == np.bool_ else value


def common_batch(batches: Sequence[int]) -> int:
    """Return the batch of a layer's outputs. An input with one sample serves all."""
    batch = max(batches, default=1)
    if any(other not in (1, batch) for other in batches):
        raise ShapeError(f"the inputs have different batch sizes: {', '.join(map(str, batches))}")
    return batch


def split_batch(values: Sequence[Array]) -> list[list[Array]]:
    """Return the inputs of each sample, each still with a batch axis."""
    batch = common_batch([len(value) for value in values])
    return [[value[index : index + 1] if len(value) > 1 else value for value in values] for index in range(batch)]


def join_batch(layer: Layer, samples: Sequence[Sequence[Array]]) -> list[Array]:
    """Undo `split_batch` for a layer's outputs."""
    if len({tuple(output.shape for output in sample) for sample in samples}) > 1:
        raise ShapeError(f"{describe(layer)} gives outputs of different shapes for the samples of one batch")
    return [np.concatenate(outputs) for outputs in zip(*samples, strict=True)]


def _listed(blobs: Any) -> Sequence[Any]:
    if blobs is None:
        raise UsageError("a Mat or a list of Mats is needed, not None")
    return blobs if isinstance(blobs, list | tuple) else [blobs]
