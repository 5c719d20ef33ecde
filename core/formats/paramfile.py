"""Read a text or binary param file into records, which say nothing yet about what a layer does."""

import codecs
import itertools
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import AnyStr

from .. import limits
from ..errors import Error, FormatError, LimitError, ParamError
from . import foreign
from .limit_scan import ARRAY_KEY, END_OF_PARAMS, LEAST_SCANNED_BYTES, STRING_KEY, scan_binary, scan_text
from .paramdict import PARAM_COUNT, Number, ParamDict, Value, Word

LONGEST_NUMBER = 400

LINE = re.compile(r"\S[^\n]*")
TOKEN = re.compile(r'-?[0-9]+="[^"]*"|\S+')
PARAM = re.compile(r"(-?[0-9]{1,9})=(.*)")
COUNT = re.compile(r"[0-9]{1,18}")
INTEGER = re.compile(r"[+-]?[0-9]+")
REAL = re.compile(r"[+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]+)?|inf|nan)", re.IGNORECASE | re.ASCII)
# UTF-32 first: its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(slots=True)
class LayerRecord:
    where: str  # the file and line, for messages
    type: str | int
    name: str
    bottoms: list[int]
    tops: list[int]
    params: ParamDict = field(default_factory=ParamDict)


@dataclass
class ParamFile:
    source: str
    layers: list[LayerRecord] = field(default_factory=list)
    blob_names: list[str] = field(default_factory=list)
    oddities: list[str] = field(default_factory=list)  # each deserves a warning


def parse(data: bytes | str, source: str) -> ParamFile:
    """Read either form of a param file. `source` names it in messages."""
    if len(data) > limits.PARAM_FILE_BYTES:
        raise LimitError(f"{source} is larger than the limit of {limits.PARAM_FILE_BYTES:,} bytes for a param file")
    head = data[: foreign.HEAD_BYTES]
    if advice := foreign.identify(head.encode(errors="replace") if isinstance(head, str) else head):
        raise FormatError(f"{source} is no ncnn param file, but {advice}")
    if isinstance(data, bytes) and data.startswith(foreign.BINARY_MAGIC):
        _scan(scan_binary, data, source)
        parsed = _BinaryParser(data, source).parse()
    else:
        parsed = _TextParser(data if isinstance(data, str) else decode(data), source).parse()
    if not parsed.layers:
        raise FormatError(f"{source} has no layers")
    return parsed


def _scan(scan: Callable[[AnyStr], None], data: AnyStr, source: str) -> None:
    try:
        if len(data) >= LEAST_SCANNED_BYTES:
            scan(data)
    except Error as error:
        raise type(error)(f"{source}: {error}") from None


def decode(data: bytes) -> str:
    """Decode text in UTF-8, UTF-16, UTF-32 or GBK. Any other bytes become the Latin-1 letters."""
    marked = [encoding for mark, encoding in BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    if not marked and len(data) >= 4 and data[:4].count(0) == 2:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in [*marked[:1], "utf-8", "gb18030"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


class _TextParser:
    def __init__(self, text: str, source: str) -> None:
        self.text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")
        self.file = ParamFile(source)
        self.blobs: dict[str, int] = {}
        self.produced: set[int] = set()

    def parse(self) -> ParamFile:
        if str(foreign.MAGIC) in self.text[: foreign.HEAD_BYTES]:
            _scan(scan_text, self.text, self.file.source)
        lines = self._lines()
        header: list[str] = []
        number = 1
        while len(header) < 3 and (line := next(lines, None)):
            number = line[0]
            header += line[1]
        layer_count, blob_count = self._header(header[:3])
        for line_number, tokens in itertools.chain([(number, header[3:])], lines):
            where = f"{self.file.source}, line {line_number}"
            if tokens and len(self.file.layers) == layer_count and not _continues_the_graph(tokens):
                self.file.oddities.append(f"{where} and what follows is no layer, and is ignored")
                break
            if len(self.file.layers) >= layer_count and _only_gathers(tokens):
                self.file.oddities.append(f"{where}: this Noop is past the header's count of layers, and is ignored")
                continue
            try:
                self._line(tokens, where)
            except Error as error:
                raise type(error)(f"{where}: {error}") from None
        found = len(self.file.layers), len(self.file.blob_names)
        if found != (layer_count, blob_count):
            self.file.oddities.append(
                f"the header of {self.file.source} says {layer_count} layers and {blob_count} blobs, but the file "
                f"has {found[0]} and {found[1]}. All of them are used; correct the second line, unless the file "
                "was cut short"
            )
        return self.file

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        matches = list(itertools.islice(LINE.finditer(self.text), limits.LAYERS + 3))
        if len(matches) > limits.LAYERS + 2:
            raise LimitError(f"{self.file.source} has more lines than the limit of {limits.LAYERS:,} layers")
        number, position = 1, 0
        for match in matches:
            number += self.text.count("\n", position, match.start())
            position = match.start()
            if not match[0].startswith("#"):
                yield number, TOKEN.findall(match[0]) if '"' in match[0] else match[0].split()

    def _header(self, header: list[str]) -> tuple[int, int]:
        source = self.file.source
        if not header and not self.text.strip():
            raise FormatError(f"{source} is empty, or holds only zeros as a weight file may; are the two swapped?")
        if header[:1] != [str(foreign.MAGIC)]:
            if re.search(r"[\0-\x08]", self.text[: foreign.HEAD_BYTES]):
                raise FormatError(f"{source} is binary but no param file. If it is the .bin, the two files are swapped")
            if len(header) == 3 and all(map(COUNT.fullmatch, header[:2])):
                raise FormatError(f"{source} lacks the first line {foreign.MAGIC}: it is too old; convert it again")
            raise FormatError(f"{source} is no param file: it starts with {self.text[:30]!r}, not {foreign.MAGIC}")
        if len(header) < 3 or not all(map(COUNT.fullmatch, header)):
            raise FormatError(f"{source}, line 2: the numbers of layers and blobs are needed, not {header[1:]}")
        limits.require_within(int(header[1]), limits.LAYERS, f"layers in {source}")
        limits.require_within(int(header[2]), limits.BLOBS, f"blobs in {source}")
        return int(header[1]), int(header[2])

    def _line(self, tokens: list[str], where: str) -> None:
        """Read a line, which is one layer as a rule, but may hold several or carry on the last one's parameters."""
        position = 0
        while position < len(tokens):
            token = tokens[position]
            if self.file.layers and (match := PARAM.fullmatch(token)):
                _set_text_param(self.file.layers[-1], int(match[1]), match[2])
                position += 1
            elif _starts_a_layer(tokens[position : position + 4]):
                position = self._layer(tokens, position, where)
            elif token.startswith("#"):
                return
            elif position:
                raise FormatError(
                    f"{token[:40]!r} in layer {self.file.layers[-1].name!r} is no parameter, which is id=value "
                    "without spaces. If it is a blob, correct the layer's numbers of inputs and outputs"
                )
            else:
                raise FormatError(
                    "a layer starts with its type, its name and its numbers of inputs and outputs, "
                    f"not {' '.join(tokens[:4])[:120]!r}"
                )

    def _layer(self, tokens: list[str], start: int, where: str) -> int:
        type, name, bottom_count, top_count = tokens[start : start + 4]
        count = int(bottom_count) + int(top_count)
        names = tokens[start + 4 : start + 4 + count]
        limits.require_within(len(self.file.layers) + 1, limits.LAYERS, "layers")
        limits.require_within(len(names), limits.ARRAY_LENGTH, "blobs of one layer")
        if len(names) < count or any(map(PARAM.fullmatch, names)):
            raise FormatError(f"layer {name!r} says {bottom_count} inputs and {top_count} outputs, but names fewer")
        bottoms = [self._find(blob) for blob in names[: int(bottom_count)]]
        tops = [self._produce(blob, where) for blob in names[int(bottom_count) :]]
        self.file.layers.append(LayerRecord(where, type, name, bottoms, tops))
        return start + 4 + count

    def _find(self, name: str) -> int:
        if name not in self.blobs:
            self.blobs[name] = self._add(name)
        return self.blobs[name]

    def _produce(self, name: str, where: str) -> int:
        blob = self._find(name)
        if blob in self.produced:
            self.file.oddities.append(f"{where}: an earlier layer makes {name!r} too, and the name means that one")
            blob = self._add(name)
        self.produced.add(blob)
        return blob

    def _add(self, name: str) -> int:
        self.file.blob_names.append(name)
        limits.require_within(len(self.file.blob_names), limits.BLOBS, "blobs")
        return len(self.file.blob_names) - 1


def _starts_a_layer(tokens: list[str]) -> bool:
    return len(tokens) >= 4 and all(map(COUNT.fullmatch, tokens[2:4]))


def _continues_the_graph(tokens: list[str]) -> bool:
    return _starts_a_layer(tokens) or bool(PARAM.fullmatch(tokens[0]))


def _only_gathers(tokens: list[str]) -> bool:
    """Whether a line is a Noop that ties outputs together. Past the count ncnn never sees it, and names them all."""
    return _starts_a_layer(tokens) and tokens[0] == "Noop" and int(tokens[2]) > int(tokens[3])


def _set_text_param(layer: LayerRecord, key: int, text: str) -> None:
    id = ARRAY_KEY - key if key <= ARRAY_KEY else key
    try:
        layer.params.set(_checked_id(id), _counted_array(text) if key <= ARRAY_KEY else _text_value(text))
    except Error as error:
        raise type(error)(f"layer {layer.name!r}, id {id}: {error}") from None


def _checked_id(id: int) -> int:
    if not 0 <= id < PARAM_COUNT:
        raise ParamError(f"a parameter's id must be from 0 to {PARAM_COUNT - 1}, not {id}")
    return id


def _text_value(text: str) -> Value:
    if text.startswith('"'):
        if len(text) < 2 or not text.endswith('"'):
            raise ParamError(f"the string {text[:40]!r} has no closing quote")
        return text[1:-1]
    if text[:1].isalpha():
        return text
    return _numbers(text) if "," in text else _number(text)


def _counted_array(text: str) -> tuple[Number, ...]:
    length, *items = _numbers(text)
    if isinstance(length, int):
        limits.require_within(length, limits.ARRAY_LENGTH, "values in an array")
    if length != len(items):
        hint = "; write a decimal point, not a comma" if len(items) > length else ""
        raise ParamError(f"the array says that it has {length} values, but has {len(items)}{hint}")
    return tuple(items)


def _numbers(text: str) -> tuple[Number, ...]:
    limits.require_within(text.count(","), limits.ARRAY_LENGTH, "values in an array")
    return tuple(map(_number, text.removesuffix(",").split(",")))


def _number(text: str) -> Number:
    if len(text) > LONGEST_NUMBER:
        raise ParamError(f"{text[:40]!r}... is no number")
    if INTEGER.fullmatch(text):
        if not -(2**31) <= int(text) < 2**31:
            raise ParamError(f"{text[:40]} does not fit a 32-bit integer; if it is a float, give it a decimal point")
        return int(text)
    if REAL.fullmatch(text):
        return float(text)
    raise ParamError(f"{text[:40]!r} is no number")


class _BinaryParser:
    """Layers and blobs have no names here, so their indexes serve as names."""

    def __init__(self, data: bytes, source: str) -> None:
        self.data = data
        self.position = len(foreign.BINARY_MAGIC)
        self.file = ParamFile(source)

    def parse(self) -> ParamFile:
        where = self.file.source
        try:
            layer_count = self._count(limits.LAYERS, "layers")
            self.file.blob_names = list(map(str, range(self._count(limits.BLOBS, "blobs"))))
            for index in range(layer_count):
                where = f"{self.file.source}, byte {self.position}"
                self.file.layers.append(self._layer(str(index), where))
        except Error as error:
            raise type(error)(f"{where}: {error}") from None
        if self.data[self.position :].strip(b"\0"):
            self.file.oddities.append(f"{self.file.source} goes on after its last layer; the rest is ignored")
        return self.file

    def _layer(self, name: str, where: str) -> LayerRecord:
        (type,) = self._ints(1)
        counts = [self._count(limits.ARRAY_LENGTH, "blobs of one layer") for _ in range(2)]
        bottoms, tops = (list(self._ints(count)) for count in counts)
        for blob in bottoms + tops:
            if not 0 <= blob < len(self.file.blob_names):
                raise FormatError(f"layer {name} uses blob {blob}, but the header says {len(self.file.blob_names)}")
        layer = LayerRecord(where, type, name, bottoms, tops)
        while (key := self._ints(1)[0]) != END_OF_PARAMS:
            layer.params.set(*self._param(key))
        return layer

    def _param(self, key: int) -> tuple[int, Value]:
        if key <= STRING_KEY:
            length = self._count(limits.ARRAY_LENGTH, "letters in a string")
            return _checked_id(STRING_KEY - key), decode(self._bytes(-(-length // 4) * 4)[:length].partition(b"\0")[0])
        if key <= ARRAY_KEY:
            length = self._count(limits.ARRAY_LENGTH, "values in an array")
            return _checked_id(ARRAY_KEY - key), tuple(map(Word, self._ints(length)))
        return _checked_id(key), Word(self._ints(1)[0])

    def _count(self, limit: int, what: str) -> int:
        (count,) = self._ints(1)
        if count < 0:
            raise FormatError(f"the number of {what} is {count}")
        limits.require_within(count, limit, what)
        return count

    def _ints(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"<{count}i", self._bytes(4 * count))

    def _bytes(self, size: int) -> bytes:
        chunk = self.data[self.position : self.position + size]
        if len(chunk) < size:
            raise FormatError("the file ends too soon; download or convert it again")
        self.position += size
        return chunk
