"""What travels with the pixels: profiles, EXIF, XMP, resolution and geo tags."""

import contextlib
import dataclasses
import re
import struct
from dataclasses import dataclass
from typing import Any

DESCRIPTIVE_TAGS = (270, 271, 272, 306, 315, 33432)  # description, make, model, date, artist, copyright
EXIF_DIRECTORIES = (34665, 34853)
_ORIENTATION = 274
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>))\s*\d""")

TiffTag = tuple[int, int, int, Any]  # code, type, count, value


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # from its TIFF header on
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # across, down
    cicp: tuple[int, int] | None = None  # colour primaries and transfer function, by ITU-T H.273
    geo_tags: tuple[TiffTag, ...] = ()

    def turned_upright(self, orientation: int) -> "Metadata":
        """For pixels that have been turned, so that no viewer turns them again."""
        return dataclasses.replace(
            self,
            exif=self.exif and _upright_exif(self.exif),
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=(self.dpi[1], self.dpi[0]) if self.dpi and orientation >= 5 else self.dpi,
        )


def bare_exif(data: bytes | None) -> bytes | None:
    """Containers put various prefixes before the TIFF header."""
    header = re.search(rb"II\*\0|MM\0\*", (data or b"")[:32])
    return data[header.start() :] if data and header else None


def _find_orientation(exif: bytes) -> tuple[str, int, int] | None:
    """The orientation's struct format and place, and the place of the link to the thumbnail."""
    order = "<" if exif[:2] == b"II" else ">"
    with contextlib.suppress(struct.error):  # damaged EXIF is carried along as it is
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        end = start + 2 + 12 * struct.unpack_from(f"{order}H", exif, start)[0]
        for entry in range(start + 2, end, 12):
            code, kind, _, _ = struct.unpack_from(f"{order}HHII", exif, entry)
            if code == _ORIENTATION:
                return order + ("I" if kind == 4 else "H"), entry + 8, end
    return None


def exif_orientation(exif: bytes | None) -> int:
    found = _find_orientation(exif or b"")
    value = struct.unpack_from(found[0], exif, found[1])[0] if exif and found else 1
    return value if 1 <= value <= 8 else 1


def _upright_exif(exif: bytes) -> bytes:
    found = _find_orientation(exif)
    if not found or exif_orientation(exif) == 1:
        return exif
    layout, place, link = found
    edited = bytearray(exif)
    struct.pack_into(layout, edited, place, 1)
    edited[link : link + 4] = bytes(4)  # the thumbnail would now lie on its side
    return bytes(edited)


def from_pillow(info: dict[Any, Any]) -> Metadata:
    """From the `info` of a Pillow or pillow-heif image."""
    xmp, dpi = info.get("xmp"), info.get("dpi")
    return Metadata(
        icc=info.get("icc_profile") or None,
        exif=bare_exif(info.get("exif")),
        xmp=(xmp.encode() if isinstance(xmp, str) else xmp) or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
    )
