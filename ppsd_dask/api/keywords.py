"""The keywords of the public functions, and the three checked values that they become.

A new flag is an option in cli/options.py, a line here, and a field of `Selection`, `Settings` or `RunnerOptions`.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypedDict

from ..clusters import RunnerOptions
from ..datasets.selection import Selection
from ..denoisers import Denoiser
from ..engine.settings import SAME, Device, Method, Settings
from ..errors import SettingsError
from ..solver.paper.parameters import PaperSettings
from ..storage import Name

if TYPE_CHECKING:
    import numpy as np

    from ..codecs.base import Codec
    from ..solver.admm import Callback

Depth = Literal[8, 16, "native"]


class ImageKeywords(TypedDict, total=False):
    """How to restore an image. `restore` explains them."""

    codec: "str | Codec | Callable[[np.ndarray], np.ndarray] | None"
    method: Method
    weights: Name | None
    assume_quality: int | Literal["none"] | None
    salvage: bool
    effort: Literal["low", "medium", "high"]
    model: Name | None
    denoiser: Name | Denoiser
    device: Device
    strength: float
    texture: float
    depth: Depth | None
    region: tuple[int, int, int, int] | str | None
    below: float | None
    tile: int
    max_pixels: int
    paper: PaperSettings | None
    scratch: Name | None
    callback: "Callback | None"


class ResultKeywords(ImageKeywords, total=False):
    """How to restore an image, and the type of its result."""

    format: Literal["png", "tiff", "zarr", "jpeg", "webp", "avif", "jxl", "same"] | None
    quality: int | None


class SelectionKeywords(TypedDict, total=False):
    """Which inputs to take."""

    lists: Name | Iterable[Name]
    root: Name | None
    shard: str | tuple[int, int] | None
    containers: bool
    copy_others: bool
    include: str | Iterable[str]
    exclude: str | Iterable[str]


class RunnerKeywords(TypedDict, total=False):
    """Where to run."""

    workers: int | None
    scheduler: str | None
    cluster: Name | None
    client: Any
    processes: bool


class InspectKeywords(ResultKeywords, SelectionKeywords, total=False):
    """The keywords of `inspect`."""


class EvaluateKeywords(ImageKeywords, RunnerKeywords, total=False):
    """The keywords of `evaluate`."""


class SurveyKeywords(InspectKeywords, RunnerKeywords, total=False):
    """The keywords of `survey`."""


class FileKeywords(SurveyKeywords, total=False):
    """The keywords of `restore_files`."""

    overwrite: bool
    update: bool
    keep_times: bool


class Options(NamedTuple):
    selection: Selection
    settings: Settings
    runner: RunnerOptions


def checked(given: Mapping[str, Any], allowed: type) -> Options:
    """Check a public function's keywords against its TypedDict, and turn them into options."""
    if unknown := sorted(given.keys() - allowed.__annotations__.keys()):
        raise SettingsError(f"unknown option: {', '.join(unknown)}")
    rest = dict(given)
    selection = Selection.of(**{name: rest.pop(name) for name in SelectionKeywords.__annotations__ if name in rest})
    runner = RunnerOptions(**{name: rest.pop(name) for name in RunnerKeywords.__annotations__ if name in rest})
    if selection.copy_others:
        rest["format"] = rest.get("format") or SAME  # a copied dataset keeps its names
        if rest.get("region") is not None:
            raise SettingsError(
                "give --region or --copy-others, not both: labels and world files would not fit a window"
            )
    return Options(selection, Settings.of(**rest), runner)
