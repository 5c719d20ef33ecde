"""What a picture file says beside its pixels."""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from PIL import ExifTags, Image, TiffTags

from ...core.tensor.spec import Array

Note = Callable[[str], None]  # tells the user what was left out

EXIF_PREFIX = b"Exif\0\0"
SHORT, LONG = 3, 4  # TIFF's numbers for these types
XMP_KEY = "XML:com.adobe.xmp"
XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")
IPTC_RESOURCE = 0x0404
# The tags of a TIFF that describe its subject. The others describe how its pixels are stored.
DESCRIPTIVE_TAGS = frozenset(
    ExifTags.Base[name]
    for name in (
        *("DocumentName", "ImageDescription", "Make", "Model", "PageName", "PageNumber", "Software", "DateTime"),
        *("Artist", "HostComputer", "Copyright", "Rating", "RatingPercent", "ExifOffset", "GPSInfo"),
        *("XPTitle", "XPComment", "XPAuthor", "XPKeywords", "XPSubject"),
    )
)
SEPARATELY_KEPT_TAGS = frozenset({ExifTags.Base.InterColorProfile, ExifTags.Base.IPTCNAA})
FIRST_PRIVATE_TAG = 32768  # from here on, tags hold such things as map coordinates and Photoshop's layers
# Descriptions that state the size, by which their readers would misread a result.
LAYOUT_DESCRIPTION = re.compile(r'^\{"shape":|(?P<scientific>^ImageJ=|<OME\b)')


@dataclass(frozen=True)
class Metadata:
    """It describes the upright picture."""

    exif: bytes | None = None  # a TIFF structure, without the prefix that JPEG gives it
    xmp: bytes | None = None
    iptc: bytes | None = None
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    comment: bytes | None = None
    text: dict[str, str] = field(default_factory=dict)  # PNG's text chunks
    colour_chunks: dict[bytes, bytes] = field(default_factory=dict)  # PNG's ways to state colour without a profile


class Frame(NamedTuple):
    pixels: Array
    metadata: Metadata = Metadata()
    milliseconds: float = 0  # how long an animation shows it


def read_metadata(image: Image.Image, sideways: bool, note: Note) -> Metadata:
    info, text = image.info, dict(getattr(image, "text", {}))
    xmp = _as_bytes(info.get("xmp") or text.get(XMP_KEY))
    text.pop(XMP_KEY, None)
    dpi = _resolution(image)
    return Metadata(
        exif=_read_exif(image, text, note),
        xmp=xmp and XMP_ORIENTATION.sub(rb"\g<1>1", xmp),
        iptc=_read_iptc(image),
        icc_profile=_as_bytes(info.get("icc_profile")),
        dpi=(dpi[1], dpi[0]) if dpi and sideways else dpi,
        comment=None if "comment" in text else _as_bytes(info.get("comment")),
        text=text,
    )


def _as_bytes(value: Any) -> bytes | None:
    value = value.encode("utf-8", "replace") if isinstance(value, str) else value
    return value if value and isinstance(value, bytes) else None


def _resolution(image: Image.Image) -> tuple[float, float] | None:
    # Pillow makes up a resolution for a TIFF, or a JPEG with EXIF, that states none.
    with suppress(Exception):
        made_up = image.format in ("TIFF", "JPEG", "MPO") and not image.info.get("jfif_unit")
        if not made_up or ExifTags.Base.XResolution in image.getexif():
            across, down = map(float, image.info["dpi"])
            if 0 < across < 65536 and 0 < down < 65536:
                return across, down
    return None


def _read_iptc(image: Image.Image) -> bytes | None:
    if image.format == "TIFF":
        with suppress(KeyError):
            # Writers disagree about this tag's type, so only its bytes make sense.
            return image.tag_v2._tagdata[ExifTags.Base.IPTCNAA]  # type: ignore[attr-defined]
    return _as_bytes(image.info.get("photoshop", {}).get(IPTC_RESOURCE))


def _read_exif(image: Image.Image, text: dict[str, str], note: Note) -> bytes | None:
    try:
        if hexadecimal := text.pop("Raw profile type exif", None):  # as ImageMagick stores it
            return bytes.fromhex("".join(hexadecimal.split("\n")[3:])).removeprefix(EXIF_PREFIX)
        if image.format != "TIFF":
            return (_as_bytes(image.info.get("exif")) or b"").removeprefix(EXIF_PREFIX) or None
        kept = Image.Exif()
        kept.update(_tiff_tags(image.getexif(), note))
        return kept.tobytes().removeprefix(EXIF_PREFIX) if kept else None
    except Exception:  # Pillow raises anything for a tag of an odd type.
        note("its EXIF metadata is damaged, and was left out")
        return None


def _tiff_tags(exif: Image.Exif, note: Note) -> dict[int, Any]:
    tags = descriptive_tags(exif)
    lost = {tag for tag in exif if tag >= FIRST_PRIVATE_TAG} - DESCRIPTIVE_TAGS - SEPARATELY_KEPT_TAGS
    if layout := LAYOUT_DESCRIPTION.search(str(tags.get(ExifTags.Base.ImageDescription))):
        del tags[ExifTags.Base.ImageDescription]
        lost |= {ExifTags.Base.ImageDescription} if layout["scientific"] else set()
    if lost:
        names = (TiffTags.lookup(tag).name.replace("unknown", str(tag)) for tag in sorted(lost))
        note(f"this metadata of the TIFF was left out: {', '.join(names)}")
    return tags


def descriptive_tags(exif: Image.Exif) -> dict[int, Any]:
    tags: dict[int, Any] = {tag: exif[tag] for tag in DESCRIPTIVE_TAGS & set(exif)}
    for directory in {ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo} & set(tags):
        tags[directory] = {tag: value for tag, value in exif.get_ifd(directory).items() if tag != ExifTags.IFD.Interop}
    return {tag: value for tag, value in tags.items() if value != {}}


def exif_for(exif: bytes, width: int, height: int) -> bytes:
    """Return EXIF that states an upright picture of this size. Raise ValueError if it is damaged.

    The values change in place. Writing the tags anew would break the maker's notes, which hold offsets.
    """
    block, order = bytearray(exif), {b"II": "<", b"MM": ">"}.get(exif[:2], "")
    tags = ExifTags.Base
    values: dict[int, int] = {tags.Orientation: 1}
    values |= {tags.ImageWidth: width, tags.ImageLength: height}
    values |= {tags.ExifImageWidth: width, tags.ExifImageHeight: height}

    def number(kind: str, at: int) -> int:
        return struct.unpack_from(order + kind, block, at)[0]

    def entries(start: int) -> range:
        return range(start + 2, start + 2 + 12 * number("H", start), 12)

    def all_entries(main: range) -> Iterator[int]:
        for entry in main:
            yield entry
            if number("H", entry) == tags.ExifOffset:
                yield from entries(number("I", entry + 8))

    if not order:
        raise ValueError("no byte order")
    try:
        main = entries(number("I", 4))
        for entry in all_entries(main):
            if (value := values.get(number("H", entry))) is not None:
                layout, kind = ("HIHxx", SHORT) if value <= 0xFFFF else ("HII", LONG)
                struct.pack_into(order + layout, block, entry + 2, kind, 1, value)
    except struct.error as error:
        raise ValueError("an offset leads outside") from error
    # The next directory holds the thumbnail of the old picture, which may lie on its side.
    block[main.stop : main.stop + 4] = bytes(4)
    return bytes(block)
