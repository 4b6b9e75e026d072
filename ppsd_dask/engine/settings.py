"""The options that say how to restore an image and how to write its result."""

import contextlib
import dataclasses
import hashlib
import json
import math
import numbers
import operator
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

from .. import storage
from ..codecs import parse_codec
from ..denoisers import DENOISERS, NamedFunction, name_of
from ..denoisers.weights import WeightFiles, shipped_weights
from ..errors import SettingsError, printable
from ..formats import CHOICES, SINKS, Format
from ..picture.limits import MAX_PIXELS
from ..solver.options import REVISIONS, SolverOptions
from ..solver.paper.parameters import PaperSettings
from .functions import digest_of

if TYPE_CHECKING:
    from ..codecs.base import Codec
    from ..denoisers.models import Model

Method = Literal["auto", "classic", "paper"]
METHODS = get_args(Method)
Device = Literal["auto", "cpu", "cuda"]
DEVICES = get_args(Device)
SAME = "same"
TILE = 1024
SMALLEST_TILE = 32
_AS_PUBLISHED = PaperSettings()
DATA = "in a dataset, a lossless image is taken for data, such as a mask; --include asks for it"


def _is_quality(value: object) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and value in range(1, 101)


def _is_built_in(codec: object) -> bool:
    """Return True for a codec that its SPEC describes in full."""
    return type(codec).__module__.startswith("ppsd_dask.codecs.") and getattr(codec, "name", None) != "function"


def _is_network(denoiser: object) -> bool:
    """Return True for a `Model`, without the wait for its imports."""
    return type(denoiser).__module__ == "ppsd_dask.denoisers.models"


def parse_region(given: Any) -> tuple[int, int, int, int]:
    """Return x, y, width and height, from a text such as "0,0,512,512" or from four numbers."""
    with contextlib.suppress(TypeError, ValueError):
        x, y, width, height = map(int, given.split(",")) if isinstance(given, str) else map(operator.index, given)
        if min(x, y) >= 0 and min(width, height) > 0:
            return x, y, width, height
    raise SettingsError(f"a region is X,Y,WIDTH,HEIGHT in whole pixels, such as 0,0,512,512, not {printable(given)}")


def _open_network(given: Any, *, as_denoiser: bool) -> "Model":
    from ..denoisers.models import Model

    if not isinstance(given, str | os.PathLike):
        raise SettingsError(f"model must be the name of a file, not a {type(given).__name__}")
    if (network := Model.open(given)).takes_sigma != as_denoiser:
        takes, flag = ("takes no", "--model") if as_denoiser else ("takes a", "--denoiser")
        raise SettingsError(f"{printable(network.name)}: it {takes} noise level; give it as {flag}")
    return network


def _parse_denoiser(given: Any) -> Any:
    """Return the network or the function that a text names. Anything else is left for `SolverOptions` to check."""
    if not isinstance(given, str | os.PathLike) or given in DENOISERS:
        return given
    from ..denoisers.runtimes import is_model_file

    if is_model_file(name := os.fspath(given)):
        return _open_network(name, as_denoiser=True)
    return NamedFunction(name) if ":" in name else name


@dataclass(frozen=True)
class Settings:
    """How to restore and write. `Settings.of` makes one from the keywords of the public functions."""

    method: str = "auto"
    options: SolverOptions = field(default_factory=SolverOptions)
    codec: "Codec | None" = None
    depth: int | str | None = None
    tile: int = TILE
    paper: PaperSettings = _AS_PUBLISHED
    max_pixels: int = MAX_PIXELS
    scratch: str | None = None
    assume_quality: int | str | None = None
    quality: int | None = None  # of a lossy result
    salvage: bool = False
    below: float | None = None  # dB; an image whose estimated PSNR is no lower is left alone
    region: tuple[int, int, int, int] | None = None  # x, y, width and height, in the upright image
    functions: str | None = None  # a digest of the user's own denoiser and codec
    lossless_is_data: bool = False  # such as a mask or a depth map, which no search for earlier damage may change
    format: str | None = None  # of the results that the output's name does not decide
    overwrite: bool = False
    update: bool = False
    keep_times: bool = False
    device: str = "auto"  # that a user's network is to run on. It stays on one CPU core until it is `placed`

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.depth not in (None, 8, 16, "native"):
            raise SettingsError(f"depth must be 8, 16 or native, not {self.depth}")
        if not isinstance(self.tile, int) or self.tile < SMALLEST_TILE:
            raise SettingsError(f"tile must be a whole number from {SMALLEST_TILE} up, not {self.tile}")
        if self.method != "paper" and self.paper != _AS_PUBLISHED:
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
        if self.format not in (None, *CHOICES):
            raise SettingsError(f"format must be one of {', '.join(CHOICES)}, not {self.format!r}")
        if self.overwrite and self.update:
            raise SettingsError("give --overwrite or --update, not both")
        if self.options.model and (self.method == "paper" or self.options.denoiser != "native"):
            raise SettingsError("--model replaces the loop, so it takes neither --denoiser nor --method paper")
        if self.device not in DEVICES:
            raise SettingsError(f"device must be one of {', '.join(DEVICES)}, not {self.device!r}")
        if self.device == "cuda" and not self.network:
            raise SettingsError("--device cuda is for a network's file, given as --model or --denoiser")

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """Parse and check keywords. Each is a field of this class or of `SolverOptions`."""
        weights = given.pop("weights", None)
        given["denoiser"] = denoiser = _parse_denoiser(given.get("denoiser", "native"))
        if given.get("model") is not None:
            given["model"] = _open_network(given["model"], as_denoiser=False)
        own = [each for each in (denoiser, given.get("codec")) if callable(each) and not _is_built_in(each)]
        if functions := [each for each in own if not _is_network(each)]:
            given["functions"] = digest_of(functions)
        for name, parse in (("codec", parse_codec), ("region", parse_region), ("scratch", os.fspath)):
            if given.get(name) is not None:
                given[name] = parse(given[name])
        given["paper"] = given.get("paper") or _AS_PUBLISHED
        solver = {each.name: given.pop(each.name) for each in dataclasses.fields(SolverOptions) if each.name in given}
        # The networks know only what our own denoiser leaves.
        is_learned = given.get("method", "auto") == "auto" and denoiser == "native"
        found = WeightFiles.find(None if weights is None else os.fspath(weights)) if is_learned else None
        settings = cls(options=SolverOptions(**solver, weights=found), **given)
        if weights is not None and not is_learned:
            raise SettingsError("--weights needs the learned stage: method auto and the native denoiser")
        return settings

    @property
    def keeps_type(self) -> bool:
        """Whether each result has its input's type."""
        return self.format == SAME

    @property
    def sink(self) -> Format | None:
        """The one type that `format` names, if any."""
        return SINKS.get(self.format or "")

    @property
    def may_redo(self) -> bool:
        """Whether ppsd's own earlier results may be replaced."""
        return self.overwrite or self.update

    @property
    def is_heavy(self) -> bool:
        """Whether one image is work for all workers, and cannot be restored tile by tile."""
        return self.method == "paper"

    @property
    def probes_the_codec(self) -> bool:
        """Whether the method runs the encoder that made an image, and so needs its exact parameters."""
        return self.method == "paper"

    @property
    def network(self) -> "Model | None":
        """The user's own network, be it the model or the denoiser."""
        return cast("Model", self.options.denoiser) if _is_network(self.options.denoiser) else self.options.model

    def without_networks(self) -> "Settings":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, weights=None))

    @property
    def used(self) -> dict[str, Any]:
        """The method that `auto` stands for, its weights, and the name of the user's own model or denoiser."""
        weights, model, denoiser = self.options.weights, self.options.model, self.options.denoiser
        name = "model" if model else "learned" if weights else "paper" if self.method == "paper" else "classic"
        own = {"model": model.name} if model else {"denoiser": name_of(denoiser)} if denoiser != "native" else {}
        return {"method_used": name, "weights": weights and weights.name, **own}

    @property
    def method_tag(self) -> str:
        """The method's revision and weights, which a release may change for the same settings."""
        name, weights, *_ = self.used.values()
        if self.options.texture and not weights:  # the texture network is then the shipped one
            weights = shipped_weights().name
        files = {"weights": weights, "network": self.network and self.network.digest}
        return ", ".join([f"{name} {REVISIONS[name]}", *(f"{kind} {each}" for kind, each in files.items() if each)])

    def describe(self) -> dict[str, Any]:
        """Return the settings that change a result.

        Those that a later release added appear only when given, so that old fingerprints hold.
        """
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
            "network": self.network and self.network.digest,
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
        """Return a SHA-256 object that has been fed `describe`."""
        return hashlib.sha256(json.dumps([1, self.describe()], sort_keys=True).encode())
