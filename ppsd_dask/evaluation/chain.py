"""What happens to an image on its way to a user: codecs, scalings, crops and video coding, joined by +."""

import io
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from PIL import Image

from ..codecs import CODECS, parse_codec, with_settings
from ..codecs.base import Codec, FileCodec, Specified, to_bytes
from ..errors import SettingsError

FILTERS = ("bicubic", "lanczos", "bilinear", "box", "nearest")


@dataclass(frozen=True)
class Scale(Specified):
    name = "scale"
    factor: float
    filter: str = "bicubic"

    def __post_init__(self) -> None:
        self.require_range("factor", 0.1, 8)
        self.require_choice("filter", FILTERS)

    def apply(self, image: np.ndarray) -> np.ndarray:
        height, width = (max(1, round(side * self.factor)) for side in image.shape[:2])
        return np.asarray(Image.fromarray(image).resize((width, height), Image.Resampling[self.filter.upper()]))


@dataclass(frozen=True)
class Crop(Specified):
    """Takes rows from the top and columns from the left, which moves the block grid."""

    name = "crop"
    pixels: int

    def __post_init__(self) -> None:
        self.require_range("pixels", 0, 65535)

    def apply(self, image: np.ndarray) -> np.ndarray:
        if self.pixels >= min(image.shape[:2]):
            raise ValueError(f"{self} leaves nothing of it")
        return np.ascontiguousarray(image[self.pixels :, self.pixels :])


@dataclass(frozen=True)
class H264(Specified):
    """A key frame of video, as a player shows it."""

    name = "h264"
    qp: int

    def __post_init__(self) -> None:
        self.require_range("qp", 1, 51)

    def apply(self, image: np.ndarray) -> np.ndarray:
        return like(image, self.play([image])[0])

    def play(self, images: list[np.ndarray], preset: str = "medium") -> list[np.ndarray]:
        import av

        height, width = images[0].shape[:2]
        encoder: Any = av.CodecContext.create("libx264", "w")
        encoder.width, encoder.height, encoder.pix_fmt = width + width % 2, height + height % 2, "yuv420p"
        encoder.time_base, encoder.thread_count = Fraction(1, 25), 1
        encoder.options = {"qp": str(self.qp), "preset": preset}
        packets = []
        for number, image in enumerate(images):
            even = np.pad(np.atleast_3d(image), ((0, height % 2), (0, width % 2), (0, 0)), mode="edge")
            frame = av.VideoFrame.from_ndarray(even.repeat(3 // even.shape[2], axis=2), format="rgb24")
            frame.pts = number
            packets += encoder.encode(frame)
        decoder: Any = av.CodecContext.create("h264", "r")
        decoder.thread_count = 1
        frames = [frame for packet in (*packets, *encoder.encode(None), None) for frame in decoder.decode(packet)]
        return [frame.to_ndarray(format="rgb24")[:height, :width] for frame in frames]


Step = Codec | Scale | Crop | H264
_STEPS = {kind.name: kind for kind in (Scale, Crop, H264)}


def parse_chain(spec: str) -> tuple[Step, ...]:
    steps = []
    for part in re.split(r"\+(?!\d)", spec):
        name = part.partition(":")[0].strip().lower()
        if name not in (*CODECS, *_STEPS):
            raise SettingsError(f"unknown codec {name!r}: choose from {', '.join((*CODECS, *_STEPS))}")
        steps.append(with_settings(_STEPS[name], part) if name in _STEPS else parse_codec(part))
    return tuple(steps)


def like(original: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Return an image without what a codec added to the original: HEVC pads, and WebP knows no grey."""
    image = np.atleast_3d(image)[: original.shape[0], : original.shape[1]]
    if original.ndim == 3:
        return image
    return image[..., 0] if image.shape[2] == 1 else np.asarray(Image.fromarray(image).convert("L"))


def as_shown(data: bytes) -> np.ndarray:
    """Decode a file's bytes as an ordinary decoder does."""
    if data.startswith(b"\xff\xd8"):
        return np.asarray(Image.open(io.BytesIO(data)))
    from ..formats import Limits, open_source

    return open_source(data, Limits()).pixels  # type: ignore[attr-defined]


def follow(steps: tuple[Step, ...], original: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the image after all the steps, and the original scaled and cropped alike."""
    image = original
    for step in steps:
        if isinstance(step, FileCodec):
            image = np.ascontiguousarray(like(image, as_shown(step.encode(image))))
        elif isinstance(step, Codec):
            planes = step(np.moveaxis(np.atleast_3d(image), 2, 0).astype(np.float32))
            image = to_bytes(np.moveaxis(planes, 0, 2)).reshape(image.shape)
        else:
            image = step.apply(image)
            original = original if isinstance(step, H264) else step.apply(original)
    return image, original
