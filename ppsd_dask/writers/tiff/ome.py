"""The OME-XML that tells a TIFF's planes apart."""

import re
import uuid
from typing import Any

import tifffile

from ...picture.metadata.units import SYMBOLS
from ...picture.source import Info
from ...picture.stack import Arrangement

_KEYS = {"t": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}


def _colour(text: str | None) -> int:
    """RGBA as a signed number; white by default."""
    is_valid = re.fullmatch("[0-9a-fA-F]{6}", text or "")
    return int.from_bytes(bytes.fromhex(f"{text}FF"), "big", signed=True) if is_valid else -1


def _with_objective(text: str, power: float) -> str:
    """tifffile writes no instruments."""
    objective = f'<Objective ID="Objective:0" NominalMagnification="{power:.12g}"/>'
    instrument = f'<Instrument ID="Instrument:0">{objective}</Instrument>'
    settings = '<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"/>'
    return text.replace("<Image ", instrument + "<Image ", 1).replace("<Pixels ", settings + "<Pixels ", 1)


def ome_xml(info: Info, arrangement: Arrangement, stamp: str) -> bytes:
    sizes, metadata = dict(zip(arrangement.axes, arrangement.shape, strict=True)), info.metadata
    facts: dict[str, Any] = {}
    for name, key in _KEYS.items():
        if axis := metadata.axis(name):
            facts[key] = axis.step
            facts[f"{key}Unit"] = SYMBOLS.get(axis.unit or "", "pixel")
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
    text = document.tostring(declaration=True)
    return (_with_objective(text, metadata.magnification) if metadata.magnification else text).encode()
