"""The OME-XML that tells a TIFF's planes apart."""

import re
import uuid
from typing import Any

import tifffile

from ...picture.metadata import UNITS
from ...picture.source import Info
from ...picture.stack import Arrangement

_SYMBOLS = {name: symbol for symbol, name in reversed(UNITS.items())}
_KEYS = {"t": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}


def _colour(text: str | None) -> int:
    """RGBA as a signed number; white by default."""
    is_valid = re.fullmatch("[0-9a-fA-F]{6}", text or "")
    return int.from_bytes(bytes.fromhex(f"{text}FF"), "big", signed=True) if is_valid else -1


def ome_xml(info: Info, arrangement: Arrangement, stamp: str) -> bytes:
    sizes, metadata = dict(zip(arrangement.axes, arrangement.shape, strict=True)), info.metadata
    facts: dict[str, Any] = {}
    for name, key in _KEYS.items():
        if axis := metadata.axis(name):
            facts[key] = axis.step
            facts[f"{key}Unit"] = _SYMBOLS.get(axis.unit or "", "s" if name == "t" else "pixel")
    if len(metadata.channels) == sizes.get("c", 1):
        facts["Channel"] = [
            ({"Name": each.name} if each.name else {}) | ({"Color": _colour(each.colour)} if each.colour else {})
            for each in metadata.channels
        ]
    document = tifffile.OmeXml(UUID=str(uuid.uuid5(uuid.NAMESPACE_OID, stamp)), Creator="ppsd-dask")
    samples = (info.channels,) if info.channels > 1 else ()
    stored = arrangement.planes, 1, 1, *info.shape, info.channels
    axes = arrangement.axes.upper() + "YX" + "S" * len(samples)
    document.addimage(info.samples.dtype, (*arrangement.shape, *info.shape, *samples), stored, axes=axes, **facts)
    return document.tostring(declaration=True).encode()
