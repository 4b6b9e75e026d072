"""What the attributes of a Zarr picture say: OME's, GeoZarr's, and those of ppsd's own results."""

import base64
import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from ..picture import geo
from ..picture.geo import coordinates
from ..picture.geo.gdal import TiffTag
from ..picture.metadata import Axis, Channel, Metadata
from ..picture.metadata.units import unit_named

_BLOCKS = ("icc", "exif", "xmp", "iptc")


def _axes(names: str, listed: list[dict[str, str]], ome: dict[str, Any]) -> tuple[Axis, ...]:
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
    """Of a result of any version. The earlier ones have fewer keys."""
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
    """None, unless both the place and the coordinate system are understood."""
    with contextlib.suppress(LookupError, ValueError, TypeError, AttributeError):
        a, b, x, d, e, y = map(float, attributes["spatial:transform"][:6])
        half = 0 if attributes.get("spatial:registration") == "node" else 0.5
        place = geo.from_world((a, d, b, e, x + half * (a + b), y + half * (d + e)))
        code = attributes.get("proj:code")
        return *place, *coordinates.keys_for(code, None if code else attributes["proj:wkt2"])
    return ()


def described(
    names: str, listed: list[dict[str, str]], ome: dict[str, Any], attributes: dict[str, Any]
) -> tuple[Metadata, list[str]]:
    """From the group's attributes and the array's; and those of the array's that are left out."""
    metadata = _own(ome.get("ppsd") or {})
    metadata = replace(metadata, axes=_axes(names, listed, ome) if ome else (), channels=_channels(ome))
    if ome.get("ppsd"):  # whose arrays only repeat what the group says
        return metadata, []
    unread = set(attributes) - {"_ARRAY_DIMENSIONS"}
    if tags := _geo_tags(attributes):
        unread = {each for each in unread if not each.startswith(("proj:", "spatial:", "zarr_conventions", "_CRS"))}
    return replace(metadata, geo_tags=tags), sorted(unread)


def label_colours(ome: dict[str, Any]) -> bytes | None:
    """A palette's colours, if the array holds labels of which each has one."""
    with contextlib.suppress(LookupError, ValueError, TypeError):
        colours = {each["label-value"]: bytes(each["rgba"]) for each in ome["image-label"]["colors"]}
        table = b"".join(colours[number] for number in range(len(colours)))
        return table if 0 < len(table) == 4 * len(colours) <= 1024 else None
    return None
