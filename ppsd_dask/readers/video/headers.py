"""The operating point of an HEVC or AV1 picture, from its traced headers."""

import io

import numpy as np

from ...errors import UnreadableError
from ...picture.codings.recoded import RecodedCoding, avif_coding, hevc_coding
from ...picture.colour import SEPARATE, ColourSpace, from_matrix_code
from ...picture.source import Info, Source
from ..decoded import unchanged_source, video_source
from ..native import isolated
from ..native.ffmpeg import Headers, trace_headers
from .items import CodedItem, PrimaryItem

_DELIMITER = b"\x12\0"  # which starts each picture of a raw AV1 stream


def first(headers: Headers, name: str, default: int = 0) -> int:
    return headers[name][0] if headers[name] else default


def _colour(headers: Headers, channels: int, matrix: int | None) -> ColourSpace:
    return (
        SEPARATE
        if channels < 3
        else from_matrix_code(first(headers, "matrix_coefficients", 2) if matrix is None else matrix)
    )


def read_hevc_coding(headers: Headers, channels: int, matrix: int | None = None) -> RecodedCoding:
    if not (headers["slice_qp_delta"] and headers["init_qp_minus26"]):
        raise UnreadableError("damaged, or coded with something other than HEVC")
    qp = 26 + float(np.mean(headers["init_qp_minus26"]) + np.mean(headers["slice_qp_delta"]))
    factors = {1: (2, 2), 2: (1, 2)}.get(first(headers, "chroma_format_idc"), (1, 1))
    adaptive, lossless = (bool(first(headers, f"{name}_enabled_flag")) for name in ("cu_qp_delta", "transquant_bypass"))
    return hevc_coding(qp, _colour(headers, channels, matrix), factors, adaptive=adaptive, lossless=lossless)


def _read_av1_coding(headers: Headers, channels: int, matrix: int | None) -> RecodedCoding:
    if not headers["base_q_idx"]:
        raise UnreadableError("damaged: it holds no AV1 frame")
    profile = first(headers, "seq_profile")
    across, down = (first(headers, "subsampling_x", profile != 1), first(headers, "subsampling_y", profile == 0))
    return avif_coding(
        float(np.mean(headers["base_q_idx"])), _colour(headers, channels, matrix), (1 + down, 1 + across)
    )


def _raw_hevc(item: CodedItem) -> bytes:
    """The parameter sets and the item's units, with start codes in place of their lengths."""
    table, data, units = io.BytesIO(item.configuration[21:]), io.BytesIO(item.data), []
    length_size, groups = table.read(2)
    for _ in range(groups):
        for _ in range(int.from_bytes(table.read(3)[1:], "big")):
            units.append(table.read(int.from_bytes(table.read(2), "big")))
    while length := data.read((length_size & 3) + 1):
        units.append(data.read(int.from_bytes(length, "big")))
    return b"".join(b"\0\0\0\1" + each for each in units if each)


def _item_coding(item: PrimaryItem, channels: int) -> RecodedCoding:
    """FFmpeg is given raw streams, as its demuxer knows only some of the ways in which items are stored."""
    matrix = item.colour_codes and item.colour_codes[2]
    if item.coded[0].kind == b"av01":
        streams = [_DELIMITER + each.data.removeprefix(_DELIMITER) for each in item.coded]
        return _read_av1_coding(isolated(trace_headers, streams, "obu"), channels, matrix)
    return read_hevc_coding(isolated(trace_headers, list(map(_raw_hevc, item.coded)), "hevc"), channels, matrix)


def item_source(info: Info, pixels: np.ndarray, item: PrimaryItem) -> Source:
    """The picture has been decoded, so it is not at fault if FFmpeg cannot follow its headers."""
    try:
        coding = _item_coding(item, info.channels)
    except (UnreadableError, ValueError):
        return unchanged_source(info, pixels, "its quantiser could not be read")
    return video_source(info, pixels, coding)
