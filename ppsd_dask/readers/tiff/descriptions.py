"""What microscopes and slide scanners write into a TIFF's description: sizes, channels and the like."""

import contextlib
import dataclasses
import re
from typing import Any
from xml.etree import ElementTree

from ...picture.metadata import UNITS, Axis, Channel, Metadata

Described = tuple[Metadata, tuple[str, ...]]  # and what is left out

_OME_KEPT = {"OME", "Image", "Pixels", "Channel", "TiffData", "UUID", "LightPath", "Description"}
_IMAGEJ_PARTS = {"Labels": "slice labels", "ROI": "regions of interest", "Overlays": "overlays"}


def _microns(across: float, down: float) -> tuple[Axis, ...]:
    return Axis("y", down, "micrometer"), Axis("x", across, "micrometer")


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _ome(tiff: Any, number: int, metadata: Metadata) -> Described:
    root = ElementTree.fromstring(tiff.ome_metadata)
    image = root.findall("{*}Image")[number]
    pixels: Any = image.find("{*}Pixels")
    keys = {"t": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}
    axes = [
        Axis(name, float(pixels.get(key)), UNITS.get(pixels.get(f"{key}Unit", "s" if name == "t" else "µm")))
        for name, key in keys.items()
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
    found = dataclasses.replace(
        metadata,
        axes=tuple(axes),
        channels=tuple(channels) if any(each != Channel() for each in channels) else (),
        texts=(*metadata.texts, *texts),
    )
    return found, (f"parts of its OME-XML ({', '.join(sorted(others))})",) if others else ()


def _imagej(tiff: Any, page: Any, metadata: Metadata) -> Described:
    facts = tiff.imagej_metadata
    unit, axes = UNITS.get(str(facts.get("unit", "")).replace("\\u00B5", "µ")), []
    if facts.get("finterval"):
        axes.append(Axis("t", float(facts["finterval"]), UNITS.get(facts.get("tunit", "s"))))
    if facts.get("spacing"):
        axes.append(Axis("z", abs(float(facts["spacing"])), UNITS.get(facts.get("zunit", ""), unit)))
    if unit and min(page.resolution) > 0:
        axes += [Axis("y", 1 / page.resolution[1], unit), Axis("x", 1 / page.resolution[0], unit)]
    tables = facts.get("LUTs", [])
    channels = [
        Channel(None, bytes(each[:, -1]).hex().upper()) for each in (tables if isinstance(tables, list) else [tables])
    ]
    texts = (("Comment", facts["Info"]),) if facts.get("Info") else ()
    found = dataclasses.replace(metadata, axes=tuple(axes), channels=tuple(channels), texts=metadata.texts + texts)
    return found, tuple(f"ImageJ's {name}" for key, name in _IMAGEJ_PARTS.items() if key in facts)


def _leica_microns(description: str, page: Any) -> tuple[Axis, ...]:
    """A view's size is given in nanometres."""
    for image in ElementTree.fromstring(description).findall(".//{*}image"):
        pixels, view = image.find("{*}pixels"), image.find("{*}view")
        if pixels is not None and view is not None and int(pixels.attrib["sizeX"]) == page.imagewidth:
            return _microns(
                int(view.attrib["sizeX"]) / page.imagewidth / 1e3, int(view.attrib["sizeY"]) / page.imagelength / 1e3
            )
    return ()


def _slide(tiff: Any, page: Any, metadata: Metadata) -> Described:
    """The scanner's words are kept as a comment, where no reader takes them for the result's layout."""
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
    return metadata, ("the overlaps of its tiles, which are not stitched",) * any(
        "TileJointInfo" in each for each in words
    )


def described(tiff: Any, page: Any, series: int | None, is_slide: bool, metadata: Metadata) -> Described:
    """`series` is the number of the picture within an OME or ImageJ file."""
    with contextlib.suppress(ElementTree.ParseError, ValueError, LookupError, TypeError, AttributeError):
        if tiff.is_ome and series is not None:
            return _ome(tiff, series, metadata)
        if tiff.is_imagej:
            return _imagej(tiff, page, metadata)
        if is_slide:
            return _slide(tiff, page, metadata)
        if not page.description.startswith(("<?xml", "<OME")):
            extra = set((tiff.shaped_metadata or [{}])[0]) - {"shape", "axes", "truncated"} if page.is_shaped else ()
            comment = (("Comment", page.description),) if extra else ()
            return dataclasses.replace(metadata, texts=metadata.texts + comment), ()
    return metadata, ("its description, which is damaged or tells of other files",)
