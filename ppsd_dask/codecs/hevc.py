"""HEVC intra frames at a constant QP, by x265 in this process."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import av
import numpy as np
from PIL import Image

from .base import FileCodec, to_bytes

PRESETS = ("ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow", "slower", "veryslow")
_X265 = "keyint=1:ipratio=1:info=0:pools=none:frame-threads=1:log-level=none:range=full:colormatrix=smpte170m"


def decode_frames(packets: Sequence[bytes]) -> list[Any]:
    decoder = av.CodecContext.create("hevc", "r")
    decoder.thread_count = 1
    return [frame for packet in (*map(av.Packet, packets), None) for frame in decoder.decode(packet)]


def _frame(image: np.ndarray) -> Any:
    """x265 refuses pictures under one coding tree unit, and odd sizes in 4:2:0."""
    height, width = (max(64, side + side % 2 * (image.ndim == 3)) - side for side in image.shape[:2])
    image = np.pad(image, ((0, height), (0, width), (0, 0))[: image.ndim], mode="edge")
    if image.ndim == 2:
        return av.VideoFrame.from_ndarray(image, format="gray")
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

    def _packets(self, images: Sequence[np.ndarray]) -> list[bytes]:
        """One encoder serves all the images: opening it costs more than coding a small frame."""
        frames = [_frame(image) for image in images]
        encoder: Any = av.CodecContext.create("libx265", "w")
        encoder.width, encoder.height, encoder.pix_fmt = (frames[0].width, frames[0].height, frames[0].format.name)
        encoder.time_base, encoder.thread_count = Fraction(1, 25), 1
        encoder.options = {"preset": self.preset, "tune": "psnr", "x265-params": f"qp={self.qp}:{_X265}"}
        for number, frame in enumerate(frames):
            frame.pts = number
        return [bytes(packet) for frame in (*frames, None) for packet in encoder.encode(frame)]

    def encode(self, image: np.ndarray) -> bytes:
        return self._packets([image])[0]

    def decode_grey(self, data: bytes) -> np.ndarray:
        return decode_frames([data])[0].to_ndarray()

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        height, width = planes.shape[1:]
        frames = decode_frames(self._packets(list(to_bytes(planes))))
        return np.array([frame.to_ndarray()[:height, :width] for frame in frames], np.float32)
