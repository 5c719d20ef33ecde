"""The files that VKNCNN_DEBUG writes, in a folder under the current one."""

import hashlib
import logging
import re
from pathlib import Path

from ..plan.glsl import whole_text
from ..plan.program import Shader

FOLDER = Path("vkncnn-debug")

logger = logging.getLogger(__name__)


def _file_name(stem: str, suffix: str, text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    safe_stem = re.sub(r"\W", "_", stem, flags=re.ASCII)[:60]
    return f"{safe_stem}-{digest}.{suffix.lstrip('.')}"


def write(stem: str, suffix: str, text: str) -> Path:
    """Write a text under a name that its content decides, so that it replaces no other."""
    path = FOLDER / _file_name(stem, suffix, text)
    try:
        FOLDER.mkdir(exist_ok=True)
        path.write_bytes(text.encode(errors="replace"))
    except OSError as error:
        logger.warning("VKNCNN_DEBUG cannot write %s: %s", path, error)
    return path


def _kernel_text(shader: Shader) -> str:
    constants = ", ".join(map(str, shader.constants)) or "none"
    return f"{whole_text(shader.source)}// Specialization constants, by id: {constants}\n"


def kernel_file_name(shader: Shader) -> str:
    return _file_name(shader.name, "comp", _kernel_text(shader))


def write_kernel(shader: Shader) -> None:
    write(shader.name, "comp", _kernel_text(shader))
