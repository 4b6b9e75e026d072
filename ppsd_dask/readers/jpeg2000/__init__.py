"""JPEG 2000 files: .jp2, .jpf and raw codestreams."""

import dataclasses
import struct

import numpy as np

from ...codecs.base import Codec
from ...picture import geo
from ...picture.boxes import JP2_EXIF, JP2_XMP, boxes, find_box
from ...picture.geo import coordinates
from ...picture.iptc import as_text
from ...picture.limits import Limits
from ...picture.metadata import Metadata, bare_exif
from ...picture.metadata.profiles import colour_of_profile
from ...picture.samples import Calibration
from ...picture.source import Info, Source, colour_of, further
from ...storage import Location, read_bytes
from ..decoded import unchanged_source, wavelet_source
from .codestream import decode, parse_codestream

_CMYK, _SYCC = 12, 18
_STRAIGHT, _PREMULTIPLIED = 1, 2
_ENCODERS = (b"Created by OpenJPEG", b"Kakadu", b"Kdu-", b"Creator: JasPer", b"ppsd-dask result")


def _metadata(data: bytes, header: memoryview) -> Metadata:
    extras = {bytes(body[:16]): bytes(body[16:]) for kind, body in boxes(data) if kind == b"uuid"}
    profiles = [bytes(body[3:]) for kind, body in boxes(header) if kind == b"colr" and body[0] in (2, 3)]
    metadata = Metadata(next(iter(profiles), None), bare_exif(extras.get(JP2_EXIF)), extras.get(JP2_XMP))
    for _, body in boxes(find_box(header, b"res ")):
        down, per_down, across, per_across, down_power, across_power = struct.unpack(">4H2b", body)
        if down and per_down and across and per_across:
            dpi = 0.0254 * across / per_across * 10**across_power, 0.0254 * down / per_down * 10**down_power
            metadata = dataclasses.replace(metadata, dpi=dpi)
    if geo.JP2_GEO in extras:  # GeoJP2 keeps its tags in a TIFF of one pixel
        from ..tiff.tags import geo_tags, opened

        with opened(extras[geo.JP2_GEO]) as tiff:
            metadata = dataclasses.replace(metadata, geo_tags=geo_tags(tiff.pages.first))
    return metadata


def _alpha(header: memoryview) -> int:
    """The type that the file gives to its channel of opacity, if it has one."""
    table = find_box(header, b"cdef")[2:]
    kinds = [kind for _, kind, _ in struct.iter_unpack(">3H", table[: len(table) // 6 * 6])]
    return next((kind for kind in kinds if kind in (_STRAIGHT, _PREMULTIPLIED)), 0)


def needs_tiff(location: Location) -> bool:
    data = read_bytes(location)
    return parse_codestream(data if data.startswith(b"\xff") else find_box(data, b"jp2c")).is_measurement


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    is_raw = data.startswith(b"\xff")
    header = memoryview(b"") if is_raw else find_box(data, b"jp2h")
    coded = data if is_raw else find_box(data, b"jp2c")
    stream = parse_codestream(coded, limits)
    pixels, samples = decode(data, stream)
    channels, named = np.atleast_3d(pixels).shape[2], find_box(header, b"colr")
    space = int.from_bytes(named[3:7], "big") if named[:1] == b"\1" else None
    metadata = Metadata() if is_raw else _metadata(data, header)
    is_cmyk = space == _CMYK or colour_of_profile(metadata.icc or b"") == "cmyk"
    colour = "cmyk" if is_cmyk and channels >= 4 else colour_of(channels)
    extras = channels - {"grey": 1, "rgb": 3, "cmyk": 4}[colour]
    has_alpha = extras == 1 and (_alpha(header) or find_box(header, b"pclr"))
    if stream.comment and not stream.comment.startswith(_ENCODERS):
        metadata = dataclasses.replace(metadata, texts=(("Comment", as_text(stream.comment)),))
    kinds = [] if is_raw else [kind for kind, _ in boxes(data)]
    unread = {b"xml ", b"asoc"}.intersection(kinds)
    if b"asoc" in unread and b"gml.root-instance" in data:
        # GDAL too prefers GeoJP2.
        tags = metadata.geo_tags if geo.as_world(metadata.geo_tags) else coordinates.from_gml(data)
        if tags:
            unread.remove(b"asoc")
            metadata = dataclasses.replace(metadata, geo_tags=tags)
    info = Info(
        "JPEG 2000",
        pixels.shape[:2],
        channels,
        colour,
        samples,
        metadata=metadata,
        calibration=Calibration.of(samples) if stream.is_measurement and not metadata.geo_tags else None,
        has_bands=extras > 0 and not has_alpha,
        premultiplied=extras == 1 and _alpha(header) == _PREMULTIPLIED,
        left_out=(*further(kinds.count(b"jp2c") - 1, "picture"), *(["its XML boxes, such as GML"] if unread else [])),
        bpp=8 * len(coded) / (stream.shape[0] * stream.shape[1]),
    )
    if max(stream.bits) < 8 or find_box(header, b"pclr"):
        reason = "it has a palette or fewer than 8 bits, so it is no photograph"
        return unchanged_source(info, pixels, reason)
    coding = stream.coding(info.colour_channels, info.bpp or 0, is_ycc=space == _SYCC)
    return wavelet_source(info, pixels, coding)
