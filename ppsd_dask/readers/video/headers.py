"""The operating point of an HEVC or AV1 picture, read by FFmpeg's header tracer."""

import io
import re
import threading
from collections import defaultdict
from collections.abc import Collection

import av
import av.bitstream
import av.logging
import numpy as np

from ...errors import UnreadableError
from ...picture.codings.recoded import RecodedCoding, avif_coding, hevc_coding
from ...picture.colour import SEPARATE, ColourSpace, from_matrix_code

_LOCK = threading.Lock()  # FFmpeg's log level is process-wide
_ELEMENT = re.compile(r"\d+\s+(\w+)\S*\s+[01]+ = (-?\d+)")
_MOST_TILES = 16

Headers = dict[str, list[int]]


def trace_headers(data: bytes, container_format: str, items: Collection[int] = ()) -> Headers:
    """Each syntax element's values, in the first frame of some of the streams that hold `items`."""
    headers: Headers = defaultdict(list)
    with av.open(io.BytesIO(data), "r", format=container_format, options={"probesize": "32"}) as container:
        streams = [each for each in container.streams.video if each.id in items] or list(container.streams.video[:1])
        waiting = {stream.index: stream for stream in streams[:: -(-len(streams) // _MOST_TILES) or 1]}
        for packet in container.demux(list(waiting.values())):
            if packet.size and (stream := waiting.pop(packet.stream.index, None)):
                with _LOCK, av.logging.Capture() as log:
                    level = av.logging.get_level()
                    av.logging.set_level(av.logging.INFO)
                    try:
                        av.bitstream.BitStreamFilterContext("trace_headers", stream).filter(packet)
                    finally:
                        av.logging.set_level(level)
                for name, value in _ELEMENT.findall("".join(line for _, _, line in log)):
                    headers[name].append(int(value))
            if not waiting:
                break
    return headers


def first(headers: Headers, name: str, default: int = 0) -> int:
    return headers[name][0] if headers[name] else default


def _colour(headers: Headers, channels: int, matrix: int | None) -> ColourSpace:
    return (
        SEPARATE
        if channels < 3
        else from_matrix_code(first(headers, "matrix_coefficients", 2) if matrix is None else matrix)
    )


def read_hevc_coding(headers: Headers, channels: int, matrix: int | None = None) -> RecodedCoding:
    if not headers["slice_qp_delta"]:
        raise UnreadableError("damaged, or coded with something other than HEVC")
    qp = 26 + float(np.mean(headers["init_qp_minus26"]) + np.mean(headers["slice_qp_delta"]))
    factors = {1: (2, 2), 2: (1, 2)}.get(first(headers, "chroma_format_idc"), (1, 1))
    adaptive, lossless = (bool(first(headers, f"{name}_enabled_flag")) for name in ("cu_qp_delta", "transquant_bypass"))
    return hevc_coding(qp, _colour(headers, channels, matrix), factors, adaptive=adaptive, lossless=lossless)


def read_av1_coding(headers: Headers, channels: int, matrix: int | None) -> RecodedCoding:
    if not headers["base_q_idx"]:
        raise UnreadableError("damaged: it holds no AV1 frame")
    profile = first(headers, "seq_profile")
    across, down = (first(headers, "subsampling_x", profile != 1), first(headers, "subsampling_y", profile == 0))
    return avif_coding(
        float(np.mean(headers["base_q_idx"])), _colour(headers, channels, matrix), (1 + down, 1 + across)
    )
