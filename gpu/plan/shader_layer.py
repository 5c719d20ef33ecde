"""The base of custom layers that bring their own GLSL."""

from collections.abc import Mapping, Sequence

from ...core.arguments import checked_methods
from ...core.errors import LayerError, ShapeError
from ...core.inference import describe
from ...core.layer import Layer, common_batch, overrides
from ...core.option import Option
from ...core.tensor.sizes import derived
from ...core.tensor.spec import Array, Shape, Spec


@checked_methods
class ShaderLayer(Layer):
    """A layer with one output, each number of which is given by a GLSL function.

    `glsl` defines `float compute(int c, int d, int y, int x)`. docs/custom-layers.md lists what it may use.
    A subclass that also overrides `forward` runs where there is no Vulkan, too.
    """

    glsl = ""
    support_vulkan = True

    def output_shape(self, *shapes: Shape) -> Shape:
        """Return the shape of one sample of the output, as numpy would write it."""
        return shapes[0]

    def uniforms(self) -> Mapping[str, int | float]:
        """Return numbers that the GLSL reads by name. They are asked for at every run."""
        return {}

    def infer(self, specs: Sequence[Spec]) -> list[Spec]:
        shape = tuple(derived(int, size) for size in self.output_shape(*(spec.shape for spec in specs)))
        if not 1 <= len(shape) <= 4 or min(shape) < 1:
            raise ShapeError(f"its output_shape is {shape}, but must be one to four positive sizes")
        return [Spec(shape, common_batch([spec.batch for spec in specs]))]

    def run(self, values: Sequence[Array], opt: Option) -> list[Array]:
        if not (overrides(self, "forward") or overrides(self, "forward_inplace")):
            raise LayerError(f"{describe(self)} has only GLSL, so it needs Vulkan; give it a forward to run on numpy")
        return super().run(values, opt)
