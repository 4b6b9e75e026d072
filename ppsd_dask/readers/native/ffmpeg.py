"""Headers of HEVC and AV1, by FFmpeg's tracer, and the planes of a raw HEVC stream."""

import io
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...errors import UnreadableError

_ELEMENT = re.compile(r"\d+\s+(\w+)\S*\s+[01]+ = (-?\d+)")
_MOST_TILES = 16

Headers = dict[str, list[int]]


def _packets(container: Any, streams: list[Any]) -> Iterator[Any]:
    try:
        yield from container.demux(streams)
    except MemoryError as error:  # the whole file is in memory already, so its sizes lie
        raise UnreadableError("damaged: a part of it claims to be larger than the file") from error


def trace_headers(data: bytes, container_format: str, items: Collection[int] = ()) -> Headers:
    """Each syntax element's values, in the first frame of some of the streams that hold `items`."""
    import av.bitstream
    import av.logging

    headers: Headers = defaultdict(list)
    av.logging.set_level(av.logging.INFO)
    with av.open(io.BytesIO(data), "r", format=container_format, options={"probesize": "32"}) as container:
        streams = [each for each in container.streams.video if each.id in items] or list(container.streams.video[:1])
        waiting = {stream.index: stream for stream in streams[:: -(-len(streams) // _MOST_TILES) or 1]}
        for packet in _packets(container, list(waiting.values())):
            if packet.size and (stream := waiting.pop(packet.stream.index, None)):
                with av.logging.Capture() as log:
                    av.bitstream.BitStreamFilterContext("trace_headers", stream).filter(packet)
                for name, value in _ELEMENT.findall("".join(line for _, _, line in log)):
                    headers[name].append(int(value))
            if not waiting:
                break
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
