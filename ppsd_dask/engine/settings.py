"""Everything that decides a result."""

import contextlib
import dataclasses
import hashlib
import json
import math
import numbers
import operator
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .. import storage
from ..codecs import parse_codec
from ..denoisers import Denoiser
from ..denoisers.weights import WeightFiles
from ..errors import SettingsError, printable
from ..picture.limits import MAX_PIXELS
from ..solver.options import REVISIONS, SolverOptions
from ..solver.paper.parameters import PaperSettings
from .functions import digest_of

if TYPE_CHECKING:
    from ..codecs.base import Codec
    from ..solver.admm import Callback

METHODS = ("auto", "classic", "paper")
TILE = 1024
SMALLEST_TILE = 32
DATA = "in a dataset, a lossless image is taken for data, such as a mask; --include asks for it"


def _is_quality(value: object) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and value in range(1, 101)


def _is_built_in(codec: object) -> bool:
    """Such a codec is told in full by its SPEC."""
    return type(codec).__module__.startswith("ppsd_dask.codecs.") and getattr(codec, "name", None) != "function"


def parse_region(given: Any) -> tuple[int, int, int, int]:
    with contextlib.suppress(TypeError, ValueError):
        x, y, width, height = map(int, given.split(",")) if isinstance(given, str) else map(operator.index, given)
        if min(x, y) >= 0 and min(width, height) > 0:
            return x, y, width, height
    raise SettingsError(f"a region is X,Y,WIDTH,HEIGHT in whole pixels, such as 0,0,512,512, not {printable(given)}")


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    options: SolverOptions = field(default_factory=SolverOptions)
    codec: "Codec | None" = None
    depth: int | str | None = None
    tile: int = TILE
    paper: PaperSettings = field(default_factory=PaperSettings)
    max_pixels: int = MAX_PIXELS
    scratch: str | None = None
    assume_quality: int | str | None = None
    quality: int | None = None  # of a lossy result
    salvage: bool = False
    below: float | None = None  # dB; a picture whose estimated PSNR is no lower is left alone
    region: tuple[int, int, int, int] | None = None  # x, y, width and height, in the upright picture
    functions: str | None = None  # a digest of the user's own denoiser and codec
    lossless_is_data: bool = False  # such as a mask or a depth map, which no search for earlier damage may change

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.depth not in (None, 8, 16, "native"):
            raise SettingsError(f"depth must be 8, 16 or native, not {self.depth}")
        if not isinstance(self.tile, int) or self.tile < SMALLEST_TILE:
            raise SettingsError(f"tile must be a whole number from {SMALLEST_TILE} up, not {self.tile}")
        if self.method != "paper" and self.paper != PaperSettings():
            raise SettingsError("the paper's parameters apply to its method alone: add --method paper")
        if self.scratch and storage.is_url(self.scratch):
            raise SettingsError("scratch space must be a folder, not a URL")
        if self.quality is not None and not _is_quality(self.quality):
            raise SettingsError(f"quality must be a whole number from 1 to 100, not {self.quality}")
        if self.assume_quality not in (None, "none") and not _is_quality(self.assume_quality):
            raise SettingsError(f"the assumed quality must be from 1 to 100, or none, not {self.assume_quality}")
        if self.method == "paper" and self.assume_quality not in (None, "none"):
            raise SettingsError("the paper's method needs the exact codec: give --codec, not --assume-quality")
        if self.below is not None and (not isinstance(self.below, numbers.Real) or math.isnan(self.below)):
            raise SettingsError(f"below must be a PSNR in dB, such as 32, not {self.below!r}")

    @classmethod
    def of(
        cls,
        *,
        method: str = "auto",
        effort: str = "medium",
        denoiser: str | Denoiser = "native",
        strength: float = 1.0,
        texture: float = 0.0,
        callback: "Callback | None" = None,
        weights: str | os.PathLike[str] | None = None,
        codec: Any = None,
        paper: PaperSettings | None = None,
        scratch: str | os.PathLike[str] | None = None,
        region: Any = None,
        **others: Any,
    ) -> "Settings":
        """From the keywords of the public functions."""
        keywords = {each.name for each in dataclasses.fields(cls)} - {"options", "functions", "lossless_is_data"}
        if unknown := sorted(set(others) - keywords):
            raise SettingsError(f"unknown option: {', '.join(unknown)}")
        options = SolverOptions(effort, denoiser, strength, callback, texture=texture)
        if functions := [each for each in (denoiser, codec) if callable(each) and not _is_built_in(each)]:
            others["functions"] = digest_of(functions)
        if region is not None:
            others["region"] = parse_region(region)
        codec, scratch = None if codec is None else parse_codec(codec), None if scratch is None else os.fspath(scratch)
        settings = cls(method, options, codec, paper=paper or PaperSettings(), scratch=scratch, **others)
        # The networks know only what our own denoiser leaves, and cost more than `low` may.
        is_affordable = effort != "low" or settings.assume_quality not in (None, "none")
        if method == "auto" and denoiser == "native" and is_affordable:
            found = WeightFiles.find(None if weights is None else os.fspath(weights))
            return dataclasses.replace(settings, options=dataclasses.replace(options, weights=found))
        if weights is not None:
            raise SettingsError(
                "--weights needs the learned stage: method auto, the native denoiser, effort medium or high"
            )
        return settings

    @property
    def is_heavy(self) -> bool:
        """Whether one picture is work for all workers, and cannot be restored tile by tile."""
        return self.method == "paper"

    @property
    def probes_the_codec(self) -> bool:
        """Whether the method runs the encoder that made a picture, and so is best told its very settings."""
        return self.method == "paper"

    def without_networks(self) -> "Settings":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, weights=None))

    @property
    def used(self) -> dict[str, Any]:
        """The method that `auto` stands for, and its weights."""
        weights = self.options.weights
        name = "learned" if weights else "paper" if self.method == "paper" else "classic"
        return {"method_used": name, "weights": weights and weights.name}

    @property
    def method_tag(self) -> str:
        """What a release may change for the same settings."""
        name, weights = self.used.values()
        return f"{name} {REVISIONS[name]}" + (f", weights {weights}" if weights else "")

    def describe(self) -> dict[str, Any]:
        """The settings that change a result. Later ones appear only when given, so that old fingerprints hold."""
        denoiser, weights = self.options.denoiser, self.options.weights
        later = {
            "paper": self.method == "paper" and dataclasses.asdict(self.paper),
            "assume_quality": self.assume_quality and str(self.assume_quality),
            "quality": self.quality and int(self.quality),
            "own_weights": weights and weights.own_digests,
            "below": self.below is not None and str(float(self.below)),
            "region": self.region,
            "texture": float(self.options.texture),
            "functions": self.functions,
        }
        return {
            "method": self.method,
            "effort": self.options.effort,
            "denoiser": denoiser if isinstance(denoiser, str) else "function",
            "strength": float(self.options.strength),
            "codec": self.codec and str(self.codec),
            "depth": self.depth,
            "tile": self.tile,
            **{name: value for name, value in later.items() if value},
        }

    def digest(self) -> Any:
        return hashlib.sha256(json.dumps([1, self.describe()], sort_keys=True).encode())
