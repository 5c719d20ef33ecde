"""Recognise the files that people pass in the place of a model, and say what to do."""

import re

HEAD_BYTES = 512
MAGIC = 7767517
BINARY_MAGIC = MAGIC.to_bytes(4, "little")

CONVERT = "convert it with pnnx, and load the .ncnn.param and .ncnn.bin that it writes"
PNNX = "pnnx's own format; load the .ncnn.param and .ncnn.bin that pnnx wrote beside it"

_SIGNATURES = [
    (rb"version https://git-lfs", "a Git LFS pointer; run `git lfs pull`, or download the file itself"),
    (rb"PK\x03\x04.*(data\.pkl|/data/|/version|/byteorder|/code/)", f"a PyTorch file; {CONVERT}"),
    (rb"\x80[\x02-\x05]", f"a PyTorch file or another pickle; {CONVERT}"),
    (rb"PK\x03\x04.{26}[\w.]*\.(weight|bias|data|running_mean)", f"a zip archive in {PNNX}"),
    (rb"PK\x03\x04", "a zip archive; unpack it. If it is a .pnnx.bin, load the .ncnn.bin that pnnx wrote beside it"),
    (rb"\x1f\x8b\x08|7z\xbc\xaf|Rar!|\xfd7zXZ", "a compressed archive; unpack it"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)", "an HTML page; download the raw file instead"),
    (rb"\x08[\x01-\x20][\x12\x1a\x22\x28\x32\x3a]", f"an ONNX model; {CONVERT}"),
    (rb'.{4}\x00{4}\{"', f"a safetensors file; load it in PyTorch and {CONVERT}"),
    (rb".{4}TFL3", "a TensorFlow Lite model, which ncnn cannot read"),
    (rb"\s*7767517\s.*\spnnx\.Input\s|\s*7767517\s+\d+\s+\d+\s+pnnx\.", f"a graph in {PNNX}"),
]


def identify(head: bytes) -> str | None:
    """Say what a file that starts with these bytes is, and what to do, if it is no ncnn file."""
    return next((advice for pattern, advice in _SIGNATURES if re.match(pattern, head, re.DOTALL)), None)


def is_param(head: bytes) -> bool:
    """Say whether a file starts like a text or binary param file."""
    return head.startswith(BINARY_MAGIC) or str(MAGIC).encode() in head[:48].replace(b"\0", b"")
