"""What GDAL's own two TIFF tags say about a map's values: their scale, their statistics and the mark for no data."""

import contextlib
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

TiffTag = tuple[int, int, int, Any]  # code, type, count, value

METADATA, NODATA = 42112, 42113
_ASCII = 2
_ON_THE_SCALE = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "MEDIAN", "MODE", "HISTOMIN", "HISTOMAX")


def _text(tags: Sequence[TiffTag], code: int) -> str:
    value = next((each[3] for each in tags if each[0] == code), "")
    return value if isinstance(value, str) else ""


def _with_text(tags: Sequence[TiffTag], code: int, text: str) -> tuple[TiffTag, ...]:
    return *(each for each in tags if each[0] != code), (code, _ASCII, 0, text)


def _document(tags: Sequence[TiffTag]) -> ElementTree.Element:
    with contextlib.suppress(ElementTree.ParseError):  # GDAL ignores such a text too
        return ElementTree.fromstring(_text(tags, METADATA))
    return ElementTree.Element("GDALMetadata")


def _with_document(tags: Sequence[TiffTag], root: ElementTree.Element) -> tuple[TiffTag, ...]:
    return _with_text(tags, METADATA, ElementTree.tostring(root, encoding="unicode"))


def _number(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        return float((text or "").replace(",", "."))
    return None


def nodata_in(tags: Sequence[TiffTag]) -> float | None:
    return _number(_text(tags, NODATA))


def with_nodata(tags: Sequence[TiffTag], nodata: float) -> tuple[TiffTag, ...]:
    return _with_text(tags, NODATA, f"{nodata:.17g}")


def band_values(tags: Sequence[TiffTag], role: str) -> dict[int, float]:
    """The "scale" or the "offset" of each band that has one."""
    items = [(each.get("sample", ""), _number(each.text)) for each in _document(tags) if each.get("role") == role]
    return {int(band): value for band, value in items if band.isdecimal() and value is not None}


def with_scale(tags: Sequence[TiffTag], scale: float, offset: float, bands: int) -> tuple[TiffTag, ...]:
    """Return the tags with that scale and offset for each band, unless a band has its own."""
    root = _document(tags)
    for role, value in (("scale", scale), ("offset", offset)):
        for band in sorted(set(range(bands)) - set(band_values(tags, role))):
            ElementTree.SubElement(root, "Item", name=role.upper(), sample=str(band), role=role).text = repr(value)
    return _with_document(tags, root)


def rescaled(tags: Sequence[TiffTag], factor: float, bands: int) -> tuple[TiffTag, ...]:
    """For values that were multiplied by `factor`. The first `bands` get a scale even if they had none."""
    root = _document(with_scale(tags, 1, 0, bands))
    for item in root:
        kind, _, name = item.get("name", "").partition("_")
        if (value := _number(item.text)) is None:
            continue
        if item.get("role") == "scale":
            item.text = repr(value / factor)
        elif kind == "STATISTICS" and name in _ON_THE_SCALE:
            item.text = repr(value * factor)
    if (nodata := nodata_in(tags)) is not None and factor > 1:  # one that no pixel could hold stays out of reach
        tags = with_nodata(tags, nodata * factor)
    return _with_document(tags, root)


def without_statistics(tags: Sequence[TiffTag]) -> tuple[TiffTag, ...]:
    root = _document(tags)
    kept = [each for each in root if not each.get("name", "").startswith("STATISTICS_")]
    if len(kept) == len(root):
        return tuple(tags)
    root[:] = kept
    return _with_document(tags, root)
