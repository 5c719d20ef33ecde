"""Find what is past a limit in a large param file, without reading its numbers.

The parser finds the same faults, but only after the seconds that it may take to reach them. Where a file is not in
the usual form, the scan gives up and leaves it to the parser.
"""

import re

import numpy as np

from .. import limits
from ..tensor.spec import Array
from .expression import MAX_DEPTH, require_small

# The parser gets through a smaller file in a fraction of a second.
LEAST_SCANNED_BYTES = 256 << 10

# A key of ARRAY_KEY - id announces an array with its length first; STRING_KEY - id, in a binary file, a string.
ARRAY_KEY = -23300
STRING_KEY = -23400
END_OF_PARAMS = -233

COMMENT = re.compile(rb"#(?<!\S#)[^\n]*")
LONG_COUNTED_ARRAY = re.compile(rb"-233[0-3][0-9]=\+?0*([1-9][0-9]{4,9})\b(?![.eE])")
TYPES_WITH_EXPRESSIONS = (b"Crop", b"Interp", b"Reshape")
HEADER_WORDS = 3


def scan_text(text: str) -> None:
    data = COMMENT.sub(b"", text.encode(errors="replace"))
    letters = np.frombuffer(data + b" ", np.uint8)
    blank = letters <= ord(" ")
    if b'"' in data:
        blank &= ~np.logical_xor.accumulate(letters == ord('"'))
        blank[-1] = True
    edges = np.flatnonzero(np.diff(blank, prepend=True))
    starts, ends = edges[::2], edges[1::2]
    is_param = np.zeros(len(starts), bool)
    is_param[starts.searchsorted(np.flatnonzero(letters == ord("=")), "right") - 1] = True

    for match in LONG_COUNTED_ARRAY.finditer(data):
        if int(match[1]) > limits.ARRAY_LENGTH and blank[match.start() - 1]:
            limits.require_within(int(match[1]), limits.ARRAY_LENGTH, "values in an array")
    long_params = np.flatnonzero(is_param & (ends - starts > 2 * MAX_DEPTH))
    values = [
        data[start:end].partition(b"=")[2] for start, end in zip(starts[long_params], ends[long_params], strict=True)
    ]
    for value in values:
        if value[:1] in b"+-.0123456789":
            limits.require_within(value.count(b","), limits.ARRAY_LENGTH, "values in an array")

    words = _without_params(letters, starts, is_param).split()
    layers = _walk_layers(words)
    words_before = np.cumsum(~is_param)[long_params] if layers else ()
    for value, owner in zip(values, np.searchsorted(layers, words_before) - 1, strict=False):
        if words[layers[owner]] in TYPES_WITH_EXPRESSIONS and value[:1] not in b"0123456789":
            require_small(value.strip(b'"').decode(errors="replace"))


def _without_params(letters: Array, starts: Array, is_param: Array) -> bytes:
    if not is_param.any():
        return letters.tobytes()
    return letters[starts[0] :][np.repeat(~is_param, np.diff(starts, append=len(letters)))].tobytes()


def _walk_layers(words: list[bytes]) -> list[int]:
    """Return the position of each layer among the words that are no parameters."""
    layers: list[int] = []
    names: list[bytes] = []
    position, made = HEADER_WORDS, 0
    while position + 4 <= len(words) and len(layers) <= limits.LAYERS:
        bottoms, tops = words[position + 2], words[position + 3]
        if not (bottoms.isdigit() and tops.isdigit() and len(bottoms) + len(tops) < 20):
            break
        end = position + 4 + int(bottoms) + int(tops)
        if end > len(words):
            break
        if end - position - 4 > limits.ARRAY_LENGTH:
            limits.require_within(end - position - 4, limits.ARRAY_LENGTH, "blobs of one layer")
        layers.append(position)
        names += words[position + 4 : end]
        position, made = end, made + int(tops)
    limits.require_within(len(layers), limits.LAYERS, "layers")
    limits.require_within(made, limits.BLOBS, "blobs")
    if len(names) > limits.BLOBS:
        limits.require_within(len(set(names)), limits.BLOBS, "blobs")
    return layers


def scan_binary(data: bytes) -> None:
    words = memoryview(data)[: len(data) // 4 * 4].cast("i")
    position = HEADER_WORDS
    try:
        for _ in range(min(words[1], limits.LAYERS)):
            bottoms, tops = words[position + 1], words[position + 2]
            limits.require_within(max(bottoms, tops), limits.ARRAY_LENGTH, "blobs of one layer")
            position += 3 + max(bottoms, 0) + max(tops, 0)
            while (key := words[position]) != END_OF_PARAMS:
                position += 2
                if key <= ARRAY_KEY and (length := words[position - 1]) > 0:
                    what = "letters in a string" if key <= STRING_KEY else "values in an array"
                    limits.require_within(length, limits.ARRAY_LENGTH, what)
                    position += -(-length // 4) if key <= STRING_KEY else length
            position += 1
    except IndexError:  # the parser says that the file ends too soon
        pass
