"""HEVC intra frames at a constant QP, by x265 in this process."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import av
import numpy as np
from PIL import Image

from .base import FileCodec

PRESETS = ("ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow", "slower", "veryslow")
_X265 = "keyint=1:ipratio=1:info=0:pools=none:frame-threads=1:log-level=none:range=full:colormatrix=smpte170m"


def _frames_of(packets: Iterable[bytes]) -> Iterator[Any]:
    decoder = av.CodecContext.create("hevc", "r")
    decoder.thread_count = 1
    for packet in itertools.chain(map(av.Packet, packets), [None]):
        yield from decoder.decode(packet)


def decode_frames(packets: Iterable[bytes]) -> list[Any]:
    return list(_frames_of(packets))


def _frame(image: np.ndarray) -> Any:
    """x265 refuses pictures under one coding tree unit, and odd sizes in 4:2:0."""
    height, width = (max(64, side + side % 2 * (image.ndim == 3)) - side for side in image.shape[:2])
    if height or width:
        image = np.pad(image, ((0, height), (0, width), (0, 0))[: image.ndim], mode="edge")
    if image.ndim == 2:
        return av.VideoFrame.from_ndarray(np.ascontiguousarray(image), format="gray")
    luma, *chroma = Image.fromarray(image).convert("YCbCr").split()
    samples = np.concatenate([np.asarray(plane).ravel() for plane in (luma, *(each.reduce(2) for each in chroma))])
    return av.VideoFrame.from_ndarray(samples.reshape(-1, luma.width), format="yuv420p")


@dataclass(frozen=True)
class Hevc(FileCodec):
    name = "hevc"
    qp: int
    preset: str = "medium"

    def __post_init__(self) -> None:
        self.require_range("qp", 0, 51)
        self.require_choice("preset", PRESETS)

    def _packets(self, images: Iterable[np.ndarray]) -> Iterator[bytes]:
        """One encoder serves all the images: opening it costs more than coding a small frame."""
        encoder: Any = av.CodecContext.create("libx265", "w")
        encoder.time_base, encoder.thread_count = Fraction(1, 25), 1
        encoder.options = {"preset": self.preset, "tune": "psnr", "x265-params": f"qp={self.qp}:{_X265}"}
        for number, frame in enumerate(map(_frame, images)):
            if number == 0:
                encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
            frame.pts = number
            yield from map(bytes, encoder.encode(frame))
        yield from map(bytes, encoder.encode(None))

    def encode(self, image: np.ndarray) -> bytes:
        return b"".join(self._packets([image]))

    def decode_grey(self, data: bytes) -> np.ndarray:
        return decode_frames([data])[0].to_ndarray()

    def round_trips(self, images: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        first = next(others := iter(images))
        for frame in _frames_of(self._packets(itertools.chain([first], others))):
            yield frame.to_ndarray()[: first.shape[0], : first.shape[1]]
