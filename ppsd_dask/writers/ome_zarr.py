"""The group metadata of an OME-Zarr 0.5 result."""

import base64
import json
from typing import Any

import numpy as np

from ..picture.metadata import Axis, Channel
from ..picture.source import Info
from ..picture.stack import Arrangement
from ..storage.stamp import Stamp
from . import geo_zarr

VERSION = 3
_TYPES = {"t": "time", "c": "channel"}
_COLOURS = {"grey": ["FFFFFF"], "rgb": ["FF0000", "00FF00", "0000FF"], "cmyk": ["00FFFF", "FF00FF", "FFFF00", "FFFFFF"]}


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _multiscale(axes: list[Axis], levels: int, holds_labels: bool) -> dict[str, Any]:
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
        "multiscales": [_multiscale(axes, levels, info.holds_labels)],
        **_omero(info, arrangement.lead.get("c", 1)),
    }
    if metadata.image_label:
        ome["image-label"] = json.loads(metadata.image_label)
    elif metadata.palette:
        colours = [{"label-value": number, "rgba": each} for number, each in enumerate(metadata.palette.table.tolist())]
        ome["image-label"] = {"colors": colours}
    return {"zarr_format": 3, "node_type": "group", "attributes": {"ppsd": ours, "ome": ome}}


def array_arguments(info: Info, level: int) -> dict[str, Any]:
    """GDAL takes the fill value for the mark of no data."""
    arguments: dict[str, Any] = {"attributes": geo_zarr.attributes(info, level)}
    nodata, dtype = info.nodata, info.samples.dtype
    if nodata is None and info.metadata.geo_tags and dtype != np.uint8:  # Zarr demands one, so it is the least likely.
        nodata = np.nan if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max
    return arguments if nodata is None else arguments | {"fill_value": dtype.type(nodata)}
