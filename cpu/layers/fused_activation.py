"""The activation that a convolution or an InnerProduct applies to its own result."""

from ...core.formats.params import floats, param
from ...core.operator import Operator
from .activations import fused_activation
from .elementwise import Pointwise


class Activated(Operator):
    activation_type = param(9, 0)
    activation_params = floats(10)

    activation: Pointwise | None = None

    def check(self) -> None:
        self.activation = fused_activation(self.activation_type, self.activation_params)
