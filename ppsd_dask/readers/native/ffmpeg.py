"""Headers of HEVC and AV1, by FFmpeg's tracer, and the planes of a raw HEVC stream."""

import io
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import UnreadableError

_ELEMENT = re.compile(r"\d+\s+(\w+)\S*\s+[01]+ = (-?\d+)")

Headers = dict[str, list[int]]


def trace_headers(streams: Sequence[bytes], stream_format: str) -> Headers:
    """Each syntax element's values, in the first picture of each raw stream."""
    import av.bitstream
    import av.logging

    headers: Headers = defaultdict(list)
    av.logging.set_level(av.logging.INFO)
    for data in streams:
        with av.open(io.BytesIO(data), "r", format=stream_format, options={"probesize": "32"}) as container:
            video = container.streams.video[0]
            packet = next(container.demux(video))
            with av.logging.Capture() as log:
                av.bitstream.BitStreamFilterContext("trace_headers", video).filter(packet)
        layers = len(headers["base_q_idx"])
        for name, value in _ELEMENT.findall("".join(line for _, _, line in log)):
            headers[name].append(int(value))
        del headers["base_q_idx"][layers:-1]  # Of a layered AV1 picture, the last layer is what is shown.
    return headers


def first_hevc_planes(data: bytes, bits: int) -> list[np.ndarray]:
    import av

    with av.open(io.BytesIO(data), "r", format="hevc") as container:
        stream = container.streams.video[0]
        stream.codec_context.thread_count, stream.codec_context.options = 1, {"err_detect": "explode"}
        frame: Any = next(container.decode(stream), None)
    if frame is None:
        raise UnreadableError("damaged: it holds no picture")
    rows = [np.frombuffer(plane, "u1" if bits == 8 else "<u2").reshape(plane.height, -1) for plane in frame.planes]
    return [each[:, : plane.width].copy() for each, plane in zip(rows, frame.planes, strict=True)]
