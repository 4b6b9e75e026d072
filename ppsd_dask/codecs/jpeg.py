"""Baseline JPEG, by libjpeg."""

from dataclasses import dataclass
from typing import Any

from .base import PillowCodec

SUBSAMPLING = {"420": (2, 2), "422": (1, 2), "444": (1, 1)}


@dataclass(frozen=True)
class Jpeg(PillowCodec):
    name = "jpeg"
    quality: int
    subsampling: str = "420"

    def __post_init__(self) -> None:
        self.require_range("quality", 1, 100)
        self.require_choice("subsampling", SUBSAMPLING)

    def save_options(self, colour: bool) -> dict[str, Any]:
        return {"quality": self.quality, "subsampling": ":".join(self.subsampling) if colour else -1}
