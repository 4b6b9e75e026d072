"""Find a place in a format for each piece of metadata. What has none becomes a message."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from PIL import Image

from ..picture import geo, iptc, xmp
from ..picture.metadata import NAMES, Axis, Metadata, exif_dpi, profiles
from ..picture.metadata.directories import from_exif
from ..picture.metadata.units import MICRONS, is_time
from ..picture.source import Info
from . import geo_zarr
from .sinks import JP2, JPEG, JPEG_XL, OME_TIFF, Sink

_LARGEST_JPEG_EXIF = 65527
_SOFTWARE = 305
_COLOURS = {"grey": "grey", "rgb": "RGB", "cmyk": "CMYK"}
_SRGB_CHUNKS = (
    (b"gAMA", (45455).to_bytes(4, "big")),
    (b"cHRM", bytes.fromhex("00007a26000080840000fa00000080e8000075300000ea6000003a9800001770")),
)


def _fields(sink: Sink, metadata: Metadata) -> set[str]:
    """Those that have room for what this picture has in them."""
    fields = set(sink.fields)
    if sink == JPEG and len(metadata.exif or b"") > _LARGEST_JPEG_EXIF:
        fields.remove("exif")
    if not metadata.is_indexed:
        fields.discard("palette")
    if sink == JPEG_XL and metadata.cicp and (metadata.icc or not profiles.is_common(metadata.cicp)):
        fields.remove("cicp")
    return fields


def _with_fitting_profile(sink: Sink, info: Info, fields: Collection[str]) -> tuple[Metadata, list[str]]:
    """Readers ignore or refuse a profile that is for other channels than the file has."""
    metadata, messages = info.metadata, []
    shown = "rgb" if metadata.is_indexed else info.colour
    stored = "rgb" if shown == "grey" and not sink.has_grey else shown
    if metadata.icc and (meant := profiles.colour_of_profile(metadata.icc)) not in (None, stored):
        is_for_greys = shown == "grey" and meant in ("grey", "rgb")
        metadata = replace(metadata, icc=profiles.with_same_greys(metadata.icc, stored) if is_for_greys else None)
        if not metadata.icc:
            messages.append(f"its colour profile is left out, as it does not describe {_COLOURS[stored]} pixels")
    if metadata.cicp and "cicp" not in fields and "icc" in fields:
        profile = metadata.icc or profiles.from_colour_code(metadata.cicp, stored)
        metadata = replace(metadata, icc=profile, cicp=None) if profile else metadata
    return metadata, messages


def _resolution_as_exif(dpi: tuple[float, float]) -> bytes:
    exif = Image.Exif()
    exif[282], exif[283], exif[296] = *dpi, 2
    return exif.tobytes()[6:]


def _moved_into_xmp(sink: Sink, metadata: Metadata, fields: Collection[str]) -> Metadata:
    packet = metadata.xmp
    if metadata.iptc and "iptc" not in fields:
        properties, is_all = iptc.as_xmp(metadata.iptc)
        for name, values in properties.items():
            if not xmp.has(packet, name):
                packet = xmp.with_property(packet, name, values)
        metadata = replace(metadata, iptc=None) if is_all else metadata
    if metadata.texts and "texts" not in fields and not xmp.has(packet, "exif:UserComment"):
        packet, metadata = xmp.with_property(packet, "exif:UserComment", metadata.comments), replace(metadata, texts=())
    if sink.family == "tiff" and not xmp.has(packet, "CreatorTool"):  # the stamp takes the place of EXIF's software
        for software in from_exif(metadata.exif, (_SOFTWARE,)).values():
            packet = xmp.with_property(packet, "xmp:CreatorTool", [iptc.as_text(software.data)])
    return replace(metadata, xmp=packet)


def _moved(sink: Sink, metadata: Metadata, fields: Collection[str]) -> Metadata:
    """Without the fields that the format lacks, wherever others can stand in for them."""
    if "xmp" in fields:
        metadata = _moved_into_xmp(sink, metadata, fields)
    if metadata.has_only_a_resolution and "axes" not in fields:
        metadata = replace(metadata, axes=())
    if metadata.dpi and "dpi" not in fields and "exif" in fields:
        exif = metadata.exif or _resolution_as_exif(metadata.dpi)
        is_told = np.allclose(exif_dpi(exif) or 0, metadata.dpi, rtol=1e-3)
        metadata = replace(metadata, exif=exif, dpi=None if is_told else metadata.dpi)
    is_srgb = all(each in _SRGB_CHUNKS or each[0] == b"sRGB" for each in metadata.colour_chunks)
    return replace(metadata, colour_chunks=()) if is_srgb and "colour_chunks" not in fields else metadata


def _has_known_unit(axis: Axis) -> bool:
    """OME-XML can give a length in pixels, but would take a time without a unit for seconds."""
    return is_time(axis.unit) if axis.name == "t" else axis.unit in (None, *MICRONS)


def _without_foreign_parts(sink: Sink, metadata: Metadata, has_world_file: bool) -> tuple[Metadata, list[str]]:
    """Of fields that the format keeps only in part; and the names of those parts."""
    tags, lost = metadata.geo_tags, []
    if has_world_file:
        if not geo.is_only_a_place(tags):
            lost.append("the map's tags other than its place")
        metadata = replace(metadata, geo_tags=())
    elif sink == JP2 and any(each[0] not in geo.GEOREFERENCE for each in tags):
        lost.append("the map's tags other than its place and coordinate system")
        metadata = replace(metadata, geo_tags=tuple(each for each in tags if each[0] in geo.GEOREFERENCE))
    if sink == OME_TIFF:
        known = [each for each in metadata.axes if _has_known_unit(each)]
        lost += [f"the step along {each.name}, whose unit is not known" for each in metadata.axes if each not in known]
        if any(each.origin for each in known):
            lost.append("where its axes start")
        metadata = replace(metadata, axes=tuple(known))
    return metadata, lost


def keep_metadata(sink: Sink, info: Info, *, has_world_file: bool) -> tuple[Metadata, list[str]]:
    """What the format holds of it, and what to tell of the rest."""
    fields = _fields(sink, info.metadata)
    metadata, messages = _with_fitting_profile(sink, info, fields)
    metadata, parts = _without_foreign_parts(sink, _moved(sink, metadata, fields), has_world_file)
    lost = [name for name in metadata.found if name not in fields]
    if names := [*(NAMES[name] for name in lost), *parts]:
        messages.append(f"not kept, as this {sink.title} has no place for it: {', '.join(names)}")
    if sink.is_store:
        messages += geo_zarr.messages(info)
    return replace(metadata, **{name: getattr(Metadata(), name) for name in lost}), messages
