"""Read the text that people save, in whatever encoding their editor chose."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from ...core.errors import FormatError, ModelWarning, warn

# UTF-32's marks come first, since one of them starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
WESTERN = "cp1252"
LEGACY_ENCODINGS = [WESTERN, "gb18030", "cp932", "cp949", "cp1251", "big5", "euc_jp", "cp1250", "koi8_r", "cp1253"]
LEGACY_ENCODINGS += ["cp1254", "cp1255", "cp1256", "cp874", "mac_roman", "cp850"]
WESTERN_TEXT = re.compile("[\0-\x7f\xa0\xa1\xab\xae\xb0\xb4\xb5\xbb\xbf-\xff\u0152\u0153\u2013-\u2026\u20ac\u2122]*")
RUN_OF_NON_ASCII = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])")
CONTROL_CODES = re.compile("[\0-\x08\x0e-\x19]")


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    """Return a file's lines, without their endings and without the blank lines at its end."""
    content = path.read_bytes()
    encoding = encoding or _encoding_of(content, path)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise FormatError(f"{path} is not text in the encoding {encoding}: {error}") from None
    if CONTROL_CODES.search(text):
        raise FormatError(f"{path} is not a text file")
    # Files that were joined have a mark inside. DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").rstrip()
    return re.split(r"\r*\n|\r", text) if text else []


def _encoding_of(content: bytes, path: Path) -> str:
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return encoding
    if b"\0" in content:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    with suppress(UnicodeError):
        content.decode()
        return "utf-8"
    guess = _legacy_encoding(content)
    if guess is None:
        raise FormatError(f"{path} is in no known encoding; save it as UTF-8")
    warn(f"{path} is not UTF-8, and is read as {guess}; if that garbles it, see --encoding", ModelWarning)
    return guess


def _legacy_encoding(content: bytes) -> str | None:
    # Statistics fail on a few words. Accents that stand alone between plain letters are Western European.
    if not RUN_OF_NON_ASCII.search(content) and WESTERN_TEXT.fullmatch(content.decode(WESTERN, "replace")):
        return WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=LEGACY_ENCODINGS, threshold=1.0).best()
    return best.encoding if best else None
