"""The keywords of the public functions, and the three checked values that they become.

A new flag is an option in cli/options.py, a line here, and a field of `Selection`, `Settings` or `RunnerOptions`.
"""

import dataclasses
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypedDict

from ..clusters import Runner, RunnerOptions, call, usable_cores
from ..datasets.selection import Selection
from ..denoisers import Denoiser
from ..engine.settings import SAME, Device, Method, Settings
from ..errors import SettingsError, printable
from ..solver.paper.parameters import PaperSettings
from ..storage import Name

if TYPE_CHECKING:
    import numpy as np

    from ..codecs.base import Codec
    from ..solver.admm import Callback

Depth = Literal[8, 16, "native"]
_log = logging.getLogger(__name__)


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


def placed(settings: Settings, where: RunnerOptions) -> Settings:
    """Give a user's network its device. On this machine's threads, its runtime spreads each piece over all of them."""
    if not (network := settings.network):
        return settings
    device, is_here = settings.device, where.cluster is None and where.scheduler is None and where.client is None
    if where.cluster is not None:
        from ..clusters.cluster_file import read_cluster_file

        # Without that key there is a process for each core, and all of them would take the first GPU.
        if not read_cluster_file(name := os.fspath(where.cluster)).gpus:
            if device == "cuda":
                raise SettingsError(f"{printable(name)}: --device cuda needs gpus: N in it")
            device = "cpu"
    network = dataclasses.replace(network, device=device, threads=(where.workers or usable_cores()) if is_here else 1)
    role = "model" if settings.options.model else "denoiser"
    return dataclasses.replace(settings, options=dataclasses.replace(settings.options, **{role: network}))  # type: ignore[arg-type]


def announce(settings: Settings, runner: Runner) -> None:
    """Say what replaces our network, and where it runs. A worker loads it, so that a wrong device stops the run now."""
    if settings.method == "auto" and callable(settings.options.denoiser):
        _log.info("%s replaces our network as well as BM3D", printable(settings.used["denoiser"]))
    if network := settings.network:
        gpu = runner.complete(call(network.gpu_name))
        if settings.device == "auto":
            _log.info("%s runs on %s", printable(network.name), f"the GPU ({gpu})" if gpu else "the CPU")
