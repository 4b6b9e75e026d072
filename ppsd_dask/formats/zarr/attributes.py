"""A Zarr image's attributes, read and written: those of OME-Zarr 0.5, of GeoZarr and GDAL, and ppsd's own."""

import base64
import contextlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...picture import geo
from ...picture.geo import TiffTag
from ...picture.metadata import Axis, Channel, Metadata, unit_named
from ...picture.source import Info
from ...picture.stack import Arrangement
from ...storage.stamp import Stamp

_BLOCKS = ("icc", "exif", "xmp", "iptc")

# Readers know a convention by its UUID.
_PROJ = {"name": "proj:", "uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f"}
_SPATIAL = {"name": "spatial:", "uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"}

VERSION = 4
_TYPES = {"t": "time", "c": "channel"}
_COLOURS = {"grey": ["FFFFFF"], "rgb": ["FF0000", "00FF00", "0000FF"], "cmyk": ["00FFFF", "FF00FF", "FFFF00", "FFFFFF"]}


def read_axes(names: str, listed: list[dict[str, str]], ome: dict[str, Any]) -> tuple[Axis, ...]:
    multiscale, steps, origins = ome["multiscales"][0], np.ones(len(names)), np.zeros(len(names))
    for owner in (multiscale["datasets"][0], multiscale):
        for move in owner.get("coordinateTransformations", ()):
            steps, origins = steps * move.get("scale", 1), origins * move.get("scale", 1) + move.get("translation", 0)
    units = [unit_named(each.get("unit")) or each.get("unit") for each in listed]
    axes = map(Axis, names, steps.tolist(), units, origins.tolist())
    return tuple(each for each in axes if each.name != "c" and each != Axis(each.name, 1.0))


def _channels(ome: dict[str, Any]) -> tuple[Channel, ...]:
    channels = []
    for each in (ome.get("omero") or {}).get("channels", ()):
        window = each.get("window", {})
        shown = (window["start"], window["end"]) if {"start", "end"} <= set(window) else None
        channels.append(Channel(each.get("label"), each.get("color"), shown))
    return tuple(channels)


def _own(ours: dict[str, Any]) -> Metadata:
    """Read the metadata of a ppsd result of any version. The earlier ones have fewer keys."""
    blocks: dict[str, Any] = {name: base64.b64decode(ours[name]) for name in _BLOCKS if name in ours}
    pairs: dict[str, Any] = {name: tuple(ours[name]) for name in ("dpi", "cicp") if ours.get(name)}
    chunks = ours.get("colour_chunks", {}).items()
    return Metadata(
        **blocks,
        **pairs,
        geo_tags=tuple(geo.tag(int(code), value) for code, value in ours.get("geo_tags", {}).items()),
        texts=tuple((keyword, text) for keyword, text in ours.get("texts", ())),
        colour_chunks=tuple((kind.encode(), base64.b64decode(body)) for kind, body in chunks),
        magnification=ours.get("magnification"),
    )


def _geo_tags(attributes: dict[str, Any]) -> tuple[TiffTag, ...]:
    """Return GeoZarr's attributes as tags, or none unless both the place and the system are understood."""
    with contextlib.suppress(LookupError, ValueError, TypeError, AttributeError):
        a, b, x, d, e, y = map(float, attributes["spatial:transform"][:6])
        half = 0 if attributes.get("spatial:registration") == "node" else 0.5
        place = geo.from_world((a, d, b, e, x + half * (a + b), y + half * (d + e)))
        code = attributes.get("proj:code")
        return *place, *geo.keys_for(code, None if code else attributes["proj:wkt2"])
    return ()


def read_metadata(
    names: str, listed: list[dict[str, str]], ome: dict[str, Any], attributes: dict[str, Any]
) -> tuple[Metadata, list[str]]:
    """Return the metadata in a group's and an array's attributes, and the names of those that are left out."""
    metadata = _own(ome.get("ppsd") or {})
    metadata = replace(metadata, axes=read_axes(names, listed, ome) if ome else (), channels=_channels(ome))
    if ome.get("ppsd"):  # whose arrays only repeat what the group says
        return metadata, []
    unread = set(attributes) - {"_ARRAY_DIMENSIONS"}
    if tags := _geo_tags(attributes):
        unread = {each for each in unread if not each.startswith(("proj:", "spatial:", "zarr_conventions", "_CRS"))}
    return replace(metadata, geo_tags=tags), sorted(unread)


def label_colours(ome: dict[str, Any]) -> bytes | None:
    """Return a palette's colours, if the array holds labels of which each has one."""
    with contextlib.suppress(LookupError, ValueError, TypeError):
        colours = {each["label-value"]: bytes(each["rgba"]) for each in ome["image-label"]["colors"]}
        table = b"".join(colours[number] for number in range(len(colours)))
        return table if 0 < len(table) == 4 * len(colours) <= 1024 else None
    return None


def _system(tags: Sequence[TiffTag]) -> dict[str, Any]:
    if not (system := geo.system_of(tags)):
        return {}
    wkt, known = system.to_wkt(version="WKT2_2019"), system.to_authority(confidence_threshold=100)
    return ({"proj:code": ":".join(known)} if known else {"proj:wkt2": wkt}) | {"_CRS": {"wkt": wkt}}


def _place(tags: Sequence[TiffTag], level: int) -> dict[str, Any]:
    if not (world := geo.as_world(tags)):
        return {}
    a, d, b, e, x, y = world
    size, corner = 2**level, (x - (a + b) / 2, y - (d + e) / 2)
    transform = [a * size, b * size, corner[0], d * size, e * size, corner[1]]
    return {"spatial:dimensions": ["y", "x"], "spatial:transform": transform, "spatial:registration": "pixel"}


def _values(info: Info) -> dict[str, Any]:
    """Return an array's one scale and offset or, if the bands differ, lists of them under rioxarray's names."""
    bands = range(info.channels - info.has_alpha)
    scales, offsets = (geo.band_values(info.metadata.geo_tags, role) for role in ("scale", "offset"))
    lines = [(scales.get(band, 1.0), offsets.get(band, 0.0)) for band in bands]
    if len(set(lines)) > 1:
        return {"scales": [each for each, _ in lines], "offsets": [each for _, each in lines]}
    return {"scale_factor": lines[0][0], "add_offset": lines[0][1]} if lines[0] != (1, 0) else {}


def map_attributes(info: Info, level: int) -> dict[str, Any]:
    system, place = _system(info.metadata.geo_tags), _place(info.metadata.geo_tags, level)
    used = [convention for convention, own in ((_PROJ, system), (_SPATIAL, place)) if own]
    return ({"zarr_conventions": used} if used else {}) | system | place | _values(info)


def map_messages(info: Info) -> list[str]:
    """Return messages about how GDAL will see the result."""
    tags, hidden = info.metadata.geo_tags, []
    if geo.has_system(tags) and not _system(tags):
        hidden.append("a coordinate system that it does not know")
    if not geo.as_world(tags) and any(each[0] in (*geo.PLACE, geo.RPC) for each in tags):
        hidden.append("its control points or camera model")
    if "scales" in _values(info):
        hidden.append("its bands' own scales and offsets")
    messages = [f"kept where GDAL does not read it, so for GDAL write TIFF: {'; '.join(hidden)}"] if hidden else []
    if array_dtype(info) != info.samples.dtype:
        messages.append("its 8-bit numbers are stored in 16 bits, so that GDAL takes none of them for nodata")
    return messages


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def multiscale_attribute(axes: list[Axis], levels: int, holds_labels: bool) -> dict[str, Any]:
    def moves(level: int) -> list[dict[str, Any]]:
        factors = [2**level if each.name in "yx" else 1 for each in axes]
        pairs = list(zip(axes, factors, strict=True))
        # A mean lies amid its pixels. Of labels, the first is taken.
        starts = [each.origin + (0 if holds_labels else each.step * (factor - 1) / 2) for each, factor in pairs]
        return [
            {"type": "scale", "scale": [each.step * factor for each, factor in pairs]},
            {"type": "translation", "translation": starts},
        ]

    return {
        "name": "restored",
        "type": "nearest" if holds_labels else "mean",
        "axes": [
            {"name": each.name, "type": _TYPES.get(each.name, "space"), **({"unit": each.unit} if each.unit else {})}
            for each in axes
        ],
        "datasets": [{"path": str(level), "coordinateTransformations": moves(level)} for level in range(levels)],
    }


def _omero(info: Info, count: int) -> dict[str, Any]:
    listed = info.metadata.channels
    if not listed or count % len(listed):
        return {}
    peak = float(np.iinfo(info.samples.dtype).max if info.samples.dtype.kind == "u" else info.samples.peak)
    each_has = count // len(listed)
    colours = [*_COLOURS[info.colour], *["FFFFFF"] * each_has]

    def entry(channel: Channel, sample: int) -> dict[str, Any]:
        start, end = channel.window or (0, info.samples.peak)
        colour = (each_has == 1 and channel.colour) or colours[sample]
        window = {"min": 0, "max": peak, "start": start, "end": end}
        return {**({"label": channel.name} if channel.name else {}), "color": colour, "active": True, "window": window}

    return {"omero": {"channels": [entry(each, sample) for each in listed for sample in range(each_has)]}}


def group_metadata(info: Info, arrangement: Arrangement, levels: int, stamp: Stamp) -> dict[str, Any]:
    metadata = info.metadata
    axes = [metadata.axis(name) or Axis(name, 1.0) for name in (*arrangement.lead, "y", "x")]
    ours = {
        "stamp": str(stamp),
        "version": VERSION,
        "colour": info.colour,
        "dtype": info.samples.dtype.name,  # of the values; the arrays of a map may have a wider one
        "is_stack": bool(arrangement.axes),
        "has_mask": info.has_mask,
        "dpi": metadata.dpi,
        "cicp": metadata.cicp,
        "geo_tags": {str(code): value for code, _, _, value in metadata.geo_tags},
        "magnification": metadata.magnification,
        "has_bands": info.has_bands,
        "texts": metadata.texts,
        "colour_chunks": {kind.decode(): _text(body) for kind, body in metadata.colour_chunks},
        **{name: _text(data) for name in ("icc", "exif", "xmp", "iptc") if (data := getattr(metadata, name))},
    }
    ome = {
        "version": "0.5",
        "multiscales": [multiscale_attribute(axes, levels, info.holds_labels)],
        **_omero(info, arrangement.lead.get("c", 1)),
    }
    if metadata.image_label:
        ome["image-label"] = json.loads(metadata.image_label)
    elif metadata.palette:
        colours = [{"label-value": number, "rgba": each} for number, each in enumerate(metadata.palette.table.tolist())]
        ome["image-label"] = {"colors": colours}
    return {"zarr_format": 3, "node_type": "group", "attributes": {"ppsd": ours, "ome": ome}}


def array_dtype(info: Info) -> np.dtype:
    """Return the type of a result's arrays.

    GDAL takes Zarr's fill value for the mark of no data, and Zarr demands one. 8 bits have no value to spare, so a map
    without such a mark keeps its numbers in 16.
    """
    is_map = any(each[0] in (*geo.PLACE, geo.RPC) for each in info.metadata.geo_tags)
    needs_room = is_map and info.nodata is None and info.samples.dtype == np.uint8
    return np.dtype(np.uint16) if needs_room else info.samples.dtype


def array_arguments(info: Info, level: int) -> dict[str, Any]:
    """Return a level's attributes and fill value. That of a map without nodata is the least likely value."""
    arguments: dict[str, Any] = {"attributes": map_attributes(info, level)}
    nodata, dtype = info.nodata, array_dtype(info)
    if nodata is None and info.metadata.geo_tags and dtype != np.uint8:
        nodata = np.nan if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max
    return arguments if nodata is None else arguments | {"fill_value": dtype.type(nodata)}
