"""A TIFF's description: what microscopes and slide scanners write there, and a result's OME-XML."""

import contextlib
import dataclasses
import math
import re
import uuid
from typing import Any
from xml.etree import ElementTree

import tifffile

from ...picture.metadata import SYMBOLS, Axis, Channel, Metadata, unit_named
from ...picture.source import Info
from ...picture.stack import Arrangement

Described = tuple[Metadata, tuple[str, ...]]  # and what is left out

_KEYS = {"t": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}
_OME_KEPT = {"OME", "Image", "Pixels", "Channel", "TiffData", "UUID", "LightPath", "Description"}
_IMAGEJ_PARTS = {"Labels": "slice labels", "ROI": "regions of interest", "Overlays": "overlays"}
_IMAGEJ_PARTS |= {"cf": "calibration of values", "Properties": "properties", "Plot": "plot"}
_NO_UNITS = ("", "pixel", "pixels", "px", "frame", "frames")
# As Aperio, Ventana, Leica and PerkinElmer write it.
_OBJECTIVE = r"""(?:\|AppMag ?= ?|\sMagnification=["']|<(?:objective|Magnification)>)(\d*[.,]?\d+)"""


def _microns(across: float, down: float) -> tuple[Axis, ...]:
    return Axis("y", down, "micrometer"), Axis("x", across, "micrometer")


def _unit(text: str) -> str | None:
    """Return a unit's name. An unknown one stays as it was written, so that nobody takes it for another."""
    return unit_named(text) or (None if text.strip().lower() in _NO_UNITS else text)


def _power(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        return power if 0 < (power := float((text or "").replace(",", "."))) < math.inf else None
    return None


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _ome(tiff: Any, number: int, metadata: Metadata) -> Described:
    root = ElementTree.fromstring(tiff.ome_metadata)
    image = root.findall("{*}Image")[number]
    pixels: Any = image.find("{*}Pixels")
    axes = [
        Axis(name, float(pixels.get(key)), _unit(pixels.get(f"{key}Unit", "s" if name == "t" else "µm")))
        for name, key in _KEYS.items()
        if float(pixels.get(key, 0)) > 0
    ]
    channels = [
        Channel(each.get("Name"), f"{int(each.get('Color')) >> 8 & 0xFFFFFF:06X}" if each.get("Color") else None)
        for each in pixels.findall("{*}Channel")
    ]
    texts = [("Description", each.text) for each in image.findall("{*}Description") if each.text]
    others = {_name(each) for parent in (root, image, pixels) for each in parent} - _OME_KEPT
    if any(set(each.attrib) - {"ID", "Name", "Color", "SamplesPerPixel"} for each in pixels.findall("{*}Channel")):
        others.add("channel settings")
    used = image.find("{*}ObjectiveSettings")
    lenses = [each for each in root.findall(".//{*}Objective") if used is None or each.get("ID") == used.get("ID")]
    found = dataclasses.replace(
        metadata,
        magnification=_power(lenses[0].get("NominalMagnification")) if len(lenses) == 1 else None,
        axes=tuple(axes),
        channels=tuple(channels) if any(each != Channel() for each in channels) else (),
        texts=(*metadata.texts, *texts),
    )
    return found, (f"parts of its OME-XML ({', '.join(sorted(others))})",) if others else ()


def _imagej_axes(facts: dict[str, Any], page: Any) -> tuple[Axis, ...]:
    steps = {"t": facts.get("finterval"), "z": facts.get("spacing")}
    units = {name: _unit(str(facts.get(f"{name}unit", facts.get("unit", "")))) for name in "zyx"}
    units["t"] = _unit(str(facts.get("tunit", "s")))
    if units["x"] and min(page.resolution) > 0:
        steps |= {"y": 1 / page.resolution[1], "x": 1 / page.resolution[0]}
        steps["z"] = steps["z"] or (1 if facts.get("slices", 1) > 1 else None)  # ImageJ leaves out a spacing of 1
    sizes = {name: abs(float(step)) for name, step in steps.items() if step}
    # An origin is the pixel at which the axis is zero.
    return tuple(
        Axis(name, size, units[name], 0 - size * float(facts.get(f"{name}origin", 0))) for name, size in sizes.items()
    )


def _imagej(tiff: Any, page: Any, metadata: Metadata) -> Described:
    facts = tiff.imagej_metadata
    tables = facts.get("LUTs", [])
    channels = [
        Channel(None, bytes(each[:, -1]).hex().upper()) for each in (tables if isinstance(tables, list) else [tables])
    ]
    texts = (("Comment", facts["Info"]),) if facts.get("Info") else ()
    found = dataclasses.replace(
        metadata, axes=_imagej_axes(facts, page), channels=tuple(channels), texts=metadata.texts + texts
    )
    return found, tuple(f"ImageJ's {name}" for key, name in _IMAGEJ_PARTS.items() if key in facts)


def _leica_microns(description: str, page: Any) -> tuple[Axis, ...]:
    """Return a Leica slide's pixel size, from its view's size in nanometres."""
    for image in ElementTree.fromstring(description).findall(".//{*}image"):
        pixels, view = image.find("{*}pixels"), image.find("{*}view")
        if pixels is not None and view is not None and int(pixels.attrib["sizeX"]) == page.imagewidth:
            return _microns(
                int(view.attrib["sizeX"]) / page.imagewidth / 1e3, int(view.attrib["sizeY"]) / page.imagelength / 1e3
            )
    return ()


def _slide(tiff: Any, page: Any, metadata: Metadata) -> Described:
    """Read a slide's description, and keep it as a comment, where no reader takes it for the result's layout."""
    first = tiff.pages.first
    packets = [each.tags.valueof(700, b"") for each in (first, page)]
    words = [first.description, *(each.decode(errors="replace") for each in packets if isinstance(each, bytes))]
    words = [each.rstrip("\0") for each in dict.fromkeys(words) if each and "rdf:RDF" not in each]
    metadata = dataclasses.replace(metadata, texts=(*metadata.texts, *(("Comment", each) for each in words)))
    if size := re.search(r"(?:\|MPP ?= ?|ScanRes=[\"'])(\d*[.,]?\d+(?:[eE]-?\d+)?)", " ".join(words)):
        microns = float(size[1].replace(",", "."))
        metadata = dataclasses.replace(metadata, axes=_microns(microns, microns) if microns else ())
    elif tiff.is_scn:
        metadata = dataclasses.replace(metadata, axes=_leica_microns(first.description, page))
    if power := re.search(_OBJECTIVE, " ".join(words)):
        metadata = dataclasses.replace(metadata, magnification=_power(power[1]))
    has_overlaps = any("TileJointInfo" in each for each in words)
    return metadata, ("the overlaps of its tiles, which are not stitched",) if has_overlaps else ()


def read_description(tiff: Any, page: Any, series: int | None, is_slide: bool, metadata: Metadata) -> Described:
    """Add what a description tells to the metadata. `series` numbers the image in an OME or ImageJ file."""
    with contextlib.suppress(ElementTree.ParseError, ValueError, LookupError, TypeError, AttributeError):
        if tiff.is_ome and series is not None:
            return _ome(tiff, series, metadata)
        if tiff.is_imagej:
            return _imagej(tiff, page, metadata)
        if is_slide or "|AppMag = " in page.description:
            return _slide(tiff, page, metadata)
        if not page.description.startswith(("<?xml", "<OME")):
            extra = set((tiff.shaped_metadata or [{}])[0]) - {"shape", "axes", "truncated"} if page.is_shaped else ()
            comment = (("Comment", page.description),) if extra else ()
            return dataclasses.replace(metadata, texts=metadata.texts + comment), ()
    return metadata, ("its description, which is damaged or tells of other files",)


def _colour(text: str | None) -> int:
    """Return RGBA as a signed number, which is white by default."""
    is_valid = re.fullmatch("[0-9a-fA-F]{6}", text or "")
    return int.from_bytes(bytes.fromhex(f"{text}FF"), "big", signed=True) if is_valid else -1


def _with_objective(text: str, power: float) -> str:
    """Add an objective to OME-XML, as tifffile writes no instruments."""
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
