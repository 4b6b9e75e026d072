"""Read and edit a block of EXIF where it lies, so that all we do not touch stays as it was written."""

import contextlib
import math
import re
import struct

_ORIENTATION, _RESOLUTION, _RESOLUTION_UNIT = 274, (282, 283), 296


def bare_exif(data: bytes | None) -> bytes | None:
    """Containers put various prefixes before the TIFF header."""
    header = re.search(rb"II\*\0|MM\0\*", (data or b"")[:32])
    return data[header.start() :] if data and header else None


def _first_directory(exif: bytes) -> tuple[str, range]:
    """The byte order, and the places of the entries. The link to the thumbnail follows them."""
    order = "<" if exif[:2] == b"II" else ">"
    with contextlib.suppress(struct.error):  # damaged EXIF is carried along as it is
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        return order, range(start + 2, start + 2 + 12 * struct.unpack_from(f"{order}H", exif, start)[0], 12)
    return order, range(0)


def _find_tag(exif: bytes, wanted: int) -> tuple[str, int] | None:
    """The struct format and the place of a tag's value or offset."""
    order, entries = _first_directory(exif)
    with contextlib.suppress(struct.error):
        for entry in entries:
            code, kind, _, _ = struct.unpack_from(f"{order}HHII", exif, entry)
            if code == wanted:
                return order + ("I" if kind in (4, 5) else "H"), entry + 8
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


def _thumbnail_unlinked(exif: bytes) -> bytes:
    link = _first_directory(exif)[1].stop
    return exif[:link] + bytes(4) + exif[link + 4 :] if 0 < link <= len(exif) - 4 else exif


def with_orientation(exif: bytes | None, orientation: int) -> bytes:
    """Nothing moves, since a maker note may depend on its place. The thumbnail would now lie otherwise."""
    exif = exif or b"II*\0\x08" + bytes(9)
    if found := _find_tag(exif, _ORIENTATION):
        edited = bytearray(_thumbnail_unlinked(exif))
        struct.pack_into(found[0], edited, found[1], orientation)
        return bytes(edited)
    order, places = _first_directory(exif)
    entries = [exif[at : at + 12] for at in places if at + 12 <= len(exif)]
    entries.append(struct.pack(f"{order}HHIH2x", _ORIENTATION, 3, 1, orientation))
    entries.sort(key=lambda entry: struct.unpack_from(f"{order}H", entry))
    exif = exif.ljust(max(8, len(exif) + len(exif) % 2), b"\0")
    directory = struct.pack(f"{order}H", len(entries)) + b"".join(entries) + bytes(4)
    return exif[:4] + struct.pack(f"{order}I", len(exif)) + exif[8:] + directory
