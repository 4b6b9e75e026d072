"""The first image of a raw HEVC stream (Annex B)."""

import re

import numpy as np

from ..codecs.base import Codec
from ..errors import CUT_OFF, UnreadableError
from ..kernels.filters import enlarge, fit_to
from ..picture.colour import from_video_range
from ..picture.limits import Limits
from ..picture.metadata import Metadata, colour_code
from ..picture.source import Info, Samples, Source, colour_of, further
from ..storage import Location, read_bytes
from .decoded import video_source
from .native import isolated
from .native.codecs import first_hevc_planes, trace_headers
from .video import first, read_hevc_coding

_FRAME_START = re.compile(rb"\0\0\x01[\x00-\x3f][\x01-\x07][\x80-\xff]")  # a first slice, in the base layer
_PROBE = bytes([0x5A, 0xC3]) * 64


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    headers = isolated(trace_headers, [data], "hevc")
    limits.check_whole(tuple(first(headers, f"pic_{side}_in_luma_samples") for side in ("height", "width")), 40)
    bits, channels = (8 + first(headers, "bit_depth_luma_minus8"), 3 if first(headers, "chroma_format_idc") else 1)
    coding, samples = read_hevc_coding(headers, channels), Samples.of_bits(bits)
    stored = isolated(first_hevc_planes, data, bits)
    # A raw stream has no length, and the decoder reads on past its end: a whole image ignores what follows.
    if not np.array_equal(stored[0], isolated(first_hevc_planes, data + _PROBE, bits)[0]):
        raise UnreadableError(CUT_OFF)
    planes = [samples.to_scale(each << (8 * each.itemsize - bits)) for each in stored]
    if channels == 3 and not coding.colour.has_chroma:
        planes = [planes[2], planes[0], planes[1]]  # stored as G, B, R
    elif channels == 3:
        if not first(headers, "video_full_range_flag"):
            planes = from_video_range(planes)
        planes[1:] = [fit_to(enlarge(each, coding.chroma_factors), planes[0].shape) for each in planes[1:]]
    pixels = np.empty((*planes[0].shape, channels), samples.dtype)
    samples.store(np.dstack(coding.colour.merge(planes)), pixels)
    cicp = colour_code(first(headers, "colour_primaries", 2), first(headers, "transfer_characteristics", 2))
    info = Info(
        "HEVC",
        pixels.shape[:2],
        channels,
        colour_of(channels),
        samples,
        metadata=Metadata(cicp=cicp),
        bpp=8 * len(data) / planes[0].size,
        left_out=further(len(_FRAME_START.findall(data)) - 1, "frame"),
    )
    return video_source(info, pixels, coding)
