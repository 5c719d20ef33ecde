"""The geometry that every filter's kernel is given."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ...core.tensor.spec import Shape
from ...cpu.layers.filter import Filter
from ..plan.program import View


class Window(NamedTuple):
    """How a filter slides over an image, on three axes. A filter of lower rank has leading axes of size 1."""

    size: Shape
    out: Shape
    kernel: Shape
    stride: Shape
    dilation: Shape
    pad: Shape  # before each axis; for a deconvolution, what is cut there
    pad_value: float = 0.0

    @classmethod
    def of(cls, layer: Filter, size: Shape, out: Shape, pad: Sequence[int], pad_value: float = 0.0) -> "Window":
        kernel, stride, dilation = map(three_axes, (layer.kernel, layer.stride, layer.dilation))
        return cls(three_axes(size), three_axes(out), kernel, stride, dilation, three_axes(pad, 0), pad_value)

    @property
    def taps(self) -> int:
        return prod(self.kernel)

    @property
    def is_planar(self) -> bool:
        """Whether it is an undilated 2-D filter with one stride."""
        flat = self.size[0] == self.out[0] == self.kernel[0] == 1 and self.pad[0] == 0
        return flat and self.dilation[1:] == (1, 1) and self.stride[1] == self.stride[2]

    def sizes(self, image: View, unit: int = 1) -> dict[str, int | float | Shape]:
        """Return the window as a kernel's sizes, with the image's pitches counted in `unit` numbers."""
        return {**self._asdict(), "taps": self.taps, "pitch": tuple(pitch // unit for pitch in image.strides[-3:])}


def three_axes(values: Sequence[int], missing: int = 1) -> Shape:
    return (missing,) * (3 - len(values)) + tuple(values)
