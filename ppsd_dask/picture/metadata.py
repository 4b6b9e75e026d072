"""What travels with the pixels."""

import contextlib
import dataclasses
import math
import re
import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from . import xmp

if TYPE_CHECKING:
    from .palette import Palette

JPEG_ICC = b"ICC_PROFILE\0"
DESCRIPTIVE_TAGS = (270, 271, 272, 306, 315, 33432)  # description, make, model, date, artist, copyright
EXIF_DIRECTORIES = (34665, 34853)
_ORIENTATION, _RESOLUTION, _RESOLUTION_UNIT = 274, (282, 283), 296
_MICRONS = {"nanometer": 1e-3, "micrometer": 1, "millimeter": 1e3, "centimeter": 1e4, "meter": 1e6, "angstrom": 1e-4}
# OME-Zarr's names, by the symbols of OME-XML and ImageJ. The first of each is OME-XML's.
UNITS = {"Å": "angstrom", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter", "cm": "centimeter", "m": "meter"}
UNITS |= {"in": "inch", "ns": "nanosecond", "µs": "microsecond", "ms": "millisecond", "s": "second", "min": "minute"}
UNITS |= {"h": "hour", "d": "day", "sec": "second", "inch": "inch", "um": "micrometer", "micron": "micrometer"}

TiffTag = tuple[int, int, int, Any]  # code, type, count, value

# What a message calls each field that a format cannot hold.
NAMES = {
    "icc": "the colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
    "cicp": "the colour code",
    "geo_tags": "the map's tags",
    "iptc": "IPTC",
    "texts": "comments and text fields",
    "colour_chunks": "gamma and chromaticities",
    "axes": "physical sizes and positions",
    "channels": "channel names and colours",
}


@dataclass(frozen=True)
class Axis:
    name: str  # t, z, y or x
    step: float
    unit: str | None = None  # as OME-Zarr spells it
    origin: float = 0.0


@dataclass(frozen=True)
class Channel:
    name: str | None = None
    colour: str | None = None  # RRGGBB
    window: tuple[float, float] | None = None  # the values that a viewer shows as black and as white


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # from its TIFF header on
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # across, down
    cicp: tuple[int, int] | None = None  # colour primaries and transfer function, by ITU-T H.273
    geo_tags: tuple[TiffTag, ...] = ()
    iptc: bytes | None = None
    texts: tuple[tuple[str, str], ...] = ()  # keyword and text, as in PNG; a JPEG's are all "Comment"
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()  # PNG's gAMA, cHRM and their kin
    axes: tuple[Axis, ...] = ()
    channels: tuple[Channel, ...] = ()
    magnification: float | None = None  # the power of a microscope's objective
    palette: "Palette | None" = None

    @property
    def found(self) -> list[str]:
        return [name for name in NAMES if getattr(self, name)]

    def axis(self, name: str) -> Axis | None:
        """As the file gave it, or else as its resolution implies."""
        implied = Axis(name, float(f"{25400 / self.dpi[name == 'y']:.12g}"), "micrometer") if self.dpi else None
        return next((each for each in self.axes if each.name == name), implied if name in "yx" else None)

    @property
    def comments(self) -> list[str]:
        """The texts, for formats that know no keywords."""
        return [text if keyword == "Comment" else f"{keyword}: {text}" for keyword, text in self.texts]

    @property
    def has_only_a_resolution(self) -> bool:
        """Whether `dpi` says all that the axes do."""
        return all(each.name in "yx" and each.unit in _MICRONS and not each.origin for each in self.axes)

    def completed(self) -> "Metadata":
        """With a resolution that is given only in passing, and without pointers to what no result holds."""
        microns = {each.name: each.step * _MICRONS.get(each.unit or "", 0) for each in self.axes}
        physical = (25400 / microns["x"], 25400 / microns["y"]) if microns.get("x") and microns.get("y") else None
        dpi = physical or self.dpi or exif_dpi(self.exif or b"")
        is_sound = dpi and all(1e-3 < each < 2**31 for each in dpi)
        return dataclasses.replace(
            self, dpi=dpi if is_sound else None, xmp=self.xmp and xmp.without_attachments(self.xmp)
        )

    def turned_upright(self, orientation: int) -> "Metadata":
        """For pixels that have been turned, so that no viewer turns them again."""
        turned = {"y": "x", "x": "y"} if orientation >= 5 else {}
        return dataclasses.replace(
            self,
            exif=self.exif and _upright_exif(self.exif),
            xmp=self.xmp and xmp.upright(self.xmp),
            dpi=(self.dpi[1], self.dpi[0]) if self.dpi and orientation >= 5 else self.dpi,
            axes=tuple(dataclasses.replace(each, name=turned.get(each.name, each.name)) for each in self.axes),
        )

    def oriented(self, orientation: int) -> "Metadata":
        """For pixels that are stored as they were, in a format that may only have EXIF to say so."""
        if exif_orientation(self.exif) == orientation:
            return self
        return dataclasses.replace(self, exif=_with_orientation(self.exif, orientation))


def colour_code(primaries: int, transfer: int) -> tuple[int, int] | None:
    """None for sRGB and for unspecified colours, which need no tag."""
    if (primaries in (1, 2) and transfer in (2, 13)) or max(primaries, transfer) > 255:
        return None
    return 1 if primaries == 2 else primaries, 13 if transfer == 2 else transfer


def bare_exif(data: bytes | None) -> bytes | None:
    """Containers put various prefixes before the TIFF header."""
    header = re.search(rb"II\*\0|MM\0\*", (data or b"")[:32])
    return data[header.start() :] if data and header else None


def _find_tag(exif: bytes, wanted: int) -> tuple[str, int, int] | None:
    """The struct format and place of a tag's value or offset, and the place of the link to the thumbnail."""
    order = "<" if exif[:2] == b"II" else ">"
    with contextlib.suppress(struct.error):  # damaged EXIF is carried along as it is
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        end = start + 2 + 12 * struct.unpack_from(f"{order}H", exif, start)[0]
        for entry in range(start + 2, end, 12):
            code, kind, _, _ = struct.unpack_from(f"{order}HHII", exif, entry)
            if code == wanted:
                return order + ("I" if kind in (4, 5) else "H"), entry + 8, end
    return None


def _tag(exif: bytes, code: int, default: int) -> int:
    found = _find_tag(exif, code)
    return struct.unpack_from(found[0], exif, found[1])[0] if found else default


def exif_dpi(exif: bytes) -> tuple[float, float] | None:
    per_inch = {2: 1, 3: 2.54}.get(_tag(exif, _RESOLUTION_UNIT, 2), math.nan)
    with contextlib.suppress(struct.error, ZeroDivisionError):
        layout = "<II" if exif[:2] == b"II" else ">II"
        across, down = (struct.unpack_from(layout, exif, _tag(exif, code, len(exif))) for code in _RESOLUTION)
        return per_inch * across[0] / across[1], per_inch * down[0] / down[1]
    return None


def exif_orientation(exif: bytes | None) -> int:
    value = _tag(exif or b"", _ORIENTATION, 1)
    return value if 1 <= value <= 8 else 1


def _upright_exif(exif: bytes) -> bytes:
    found = _find_tag(exif, _ORIENTATION)
    if not found or exif_orientation(exif) == 1:
        return exif
    layout, place, link = found
    edited = bytearray(exif)
    struct.pack_into(layout, edited, place, 1)
    edited[link : link + 4] = bytes(4)  # the thumbnail would now lie on its side
    return bytes(edited)


def _with_orientation(exif: bytes | None, orientation: int) -> bytes:
    """A new first directory is appended, so that nothing moves."""
    exif = exif or b"II*\0\x08" + bytes(9)
    order = "<" if exif[:2] == b"II" else ">"
    try:
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        (count,) = struct.unpack_from(f"{order}H", exif, start)
        *listed, link = struct.unpack_from(order + "H10s" * count + "4s", exif, start + 2)
    except struct.error:  # no reader can use such EXIF
        return _with_orientation(None, orientation)
    entries = dict(zip(listed[::2], listed[1::2], strict=True))
    entries[_ORIENTATION] = struct.pack(f"{order}HIH2x", 3, 1, orientation)
    exif += bytes(len(exif) % 2)
    table = b"".join(struct.pack(f"{order}H10s", *each) for each in sorted(entries.items()))
    directory = struct.pack(f"{order}H", len(entries)) + table + link
    return exif[:4] + struct.pack(f"{order}I", len(exif)) + exif[8:] + directory


def from_pillow(info: dict[Any, Any]) -> Metadata:
    """From the `info` of a Pillow or pillow-heif image."""
    packet, dpi = info.get("xmp"), info.get("dpi")
    return Metadata(
        icc=info.get("icc_profile") or None,
        exif=bare_exif(info.get("exif")),
        xmp=(packet.encode() if isinstance(packet, str) else packet) or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
    )
