"""Wraps a user's GLSL function in a kernel. It sees single numbers, and nothing of quads or formats."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from math import prod
from typing import Any

from ...core.errors import ShaderError
from ...core.tensor.spec import Shape
from ..device.compiler import find_compiler
from ..plan import views
from ..plan.builder import Builder
from ..plan.glsl import SHADER_FOLDER
from ..plan.lowering import lowers
from ..plan.program import Uniform
from ..plan.shader_layer import ShaderLayer
from ..plan.source import SHARED_FILES
from ..plan.values import Kernel, Operand, Value

COORDINATES = "int c, int d, int y, int x"


@lowers(ShaderLayer)
def shader_layer(builder: Builder, layer: ShaderLayer, inputs: Sequence[Value], shapes: Sequence[Shape]) -> Value:
    shape = _with_five_axes(shapes[0])
    blobs = [builder.view(builder.reshape(builder.view(value), _with_five_axes(value.shape))) for value in inputs]
    uniforms = [Uniform.of(builder.layer, name, value) for name, value in layer.uniforms().items()]

    reads: dict[str, Operand] = {}
    sizes: dict[str, Any] = {"out": shape}
    # What the user's code sees: each global's type, and the size that it is set from.
    variables = {"output_shape": ("ivec4", "VKNCNN_SHAPE(p.out)")}
    for index, blob in enumerate(blobs):
        reads[f"input{index}"] = views.broadcast(blob, (shape[0], *blob.shape[1:]))
        sizes[f"input{index}_size"] = blob.shape
        variables[f"input{index}_shape"] = "ivec4", f"VKNCNN_SHAPE(p.input{index}_size)"
    for index, uniform in enumerate(uniforms):
        sizes[f"uniform{index}"] = uniform
        variables[uniform.name] = "int" if isinstance(uniform.value, int) else "float", f"p.uniform{index}"

    label = re.sub(r"[^\w.]", "_", layer.type, flags=re.ASCII)
    own = "".join(f"{kind} {name};\n" for name, (kind, _) in variables.items()) + f'#line 1 "{label}"\n{layer.glsl}'
    _check(label, own, len(blobs))
    # The user's code may reuse any name of ours, now and in later releases.
    renamed = {name: f"user_{name}" for name in sorted(_our_names() & set(re.findall(r"\w+", own)))}
    set_up = " ".join(f"{renamed.get(name, name)} = {size};" for name, (_, size) in variables.items())
    body = [
        '#include "include/custom_inputs.glsl"',
        *(f"VKNCNN_READER({name})" for name in reads),
        re.sub(r"\w+", lambda word: renamed.get(word[0], word[0]), own),
        f"void vkncnn_set_up() {{ {set_up} }}",
        '#include "custom.comp"',
    ]
    kernel = Kernel(label, reads, sizes, body="\n".join(body), loops=builder.traits.max_loops, flops=100 * prod(shape))
    return builder.reshape(builder.pending(kernel, shape, 4), shapes[0])


def _with_five_axes(shape: Shape) -> Shape:
    """Return (batch, c, d, h, w). As in ncnn, three axes are (c, h, w)."""
    batch, *axes = shape
    if len(axes) == 3:
        axes.insert(1, 1)
    return (batch, *(1,) * (4 - len(axes)), *axes)


@cache
def _our_names() -> frozenset[str]:
    text = "\n".join(
        (SHADER_FOLDER / name).read_text(encoding="utf-8") for name in (*SHARED_FILES, "include/overflow.glsl")
    )
    return frozenset(re.findall(r"^(?:const )?\w+ (\w+) ?[(=]", text, re.MULTILINE)) | {
        "emit",
        "slice",
        "p",
        "GROUP",
        "Sizes",
    }


@lru_cache(maxsize=256)
def _check(label: str, own: str, inputs: int) -> None:
    """Compile the user's code alone, so that a mistake in it is an error, not a reason to fall back to numpy."""
    stubs = "".join(f"float input{index}({COORDINATES}) {{ return 0.0; }}\n" for index in range(inputs))
    source = f'#version 450\n{stubs}{own}\n#line 1 "vkncnn"\nvoid main() {{ float result = compute(0, 0, 0, 0); }}\n'
    result = find_compiler().compile({source: label}, "vulkan1.0")[source]
    if isinstance(result, ShaderError):
        raise result
