"""Lossy WebP, by libwebp."""

from dataclasses import dataclass
from typing import Any

from .base import PillowCodec


@dataclass(frozen=True)
class Webp(PillowCodec):
    name = "webp"
    quality: float

    def __post_init__(self) -> None:
        self.require_range("quality", 0, 100)

    def save_options(self, colour: bool) -> dict[str, Any]:
        return {"quality": self.quality}
