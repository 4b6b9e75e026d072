"""The choices that all forward steps share."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from ..denoisers import DENOISERS, Denoiser
from ..denoisers.weights import WeightFiles
from ..errors import SettingsError

if TYPE_CHECKING:
    from ..denoisers.models import Model
    from .admm import Callback

EFFORTS = ("low", "medium", "high")
MAX_STRENGTH = 10
MAX_TEXTURE = 2
# Raise one when the same settings and weights start to give other pixels, so that old and new tiles are never mixed.
REVISIONS = {"learned": 8, "classic": 3, "paper": 1, "model": 1}


class Thrift(Enum):
    """The fast modes of the loop."""

    BY_DETAIL = auto()  # BM3D does less where there is little detail, and nothing where there is none
    SPARSE = auto()  # it also halves its work where there is detail


@dataclass(frozen=True)
class SolverOptions:
    effort: str = "medium"
    denoiser: str | Denoiser = "native"
    strength: float = 1.0
    callback: "Callback | None" = None
    weights: WeightFiles | None = None  # without them there is no learned stage
    thrift: Thrift | None = None
    matches_in_luma: bool = False  # chroma's blocks are matched with its help
    texture: float = 0.0  # how much plausible fine texture is put back; 1 is the trained amount
    model: "Model | None" = None  # a user's network, in place of the loop and our own networks

    def __post_init__(self) -> None:
        if self.effort not in EFFORTS:
            raise SettingsError(f"effort must be one of {', '.join(EFFORTS)}, not {self.effort!r}")
        if not callable(self.denoiser) and self.denoiser not in DENOISERS:
            choices = f"{', '.join(DENOISERS)}, a network's file, a function or module:function"
            raise SettingsError(f"denoiser must be {choices}, not {self.denoiser!r}")
        if not (math.isfinite(self.strength) and 0 <= self.strength <= MAX_STRENGTH):
            raise SettingsError(f"strength must be from 0 to {MAX_STRENGTH}, not {self.strength}")
        if not 0 <= self.texture <= MAX_TEXTURE:
            raise SettingsError(f"texture must be from 0 to {MAX_TEXTURE}, not {self.texture}")
