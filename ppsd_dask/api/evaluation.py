"""Score methods against originals, and measure how ppsd scales."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from .. import storage
from ..clusters import Progress, Runner, RunnerOptions, no_progress, usable_cores
from ..clusters.cluster_file import read_cluster_file
from ..codecs import parse_codec
from ..denoisers import Denoiser
from ..denoisers.runtimes import is_model_file
from ..engine.settings import Device, Method, Settings
from ..errors import PpsdError, SettingsError
from ..evaluation.chain import parse_chain
from ..evaluation.metrics import Metric
from ..evaluation.originals import Original, gather_originals
from ..evaluation.trial import Study, checked_metrics
from ..storage import Name
from ..storage.ownership import SideOutput, claim_side_outputs
from ..storage.tables import write_csv
from .files import restore_files
from .keywords import EvaluateKeywords, Options, announce, checked, placed

# Measurements are never replaced unasked.
_TABLE, _REPORT = SideOutput("table"), SideOutput("report")

# An option that only some methods take goes to those, if any of them is asked for.
_TAKEN_BY: dict[str, Callable[[dict[str, Any]], bool]] = {
    "paper": lambda choice: choice["method"] == "paper",
    "weights": lambda choice: choice["method"] == "auto" and choice["denoiser"] == "native",
    "assume_quality": lambda choice: choice["method"] != "paper",
    "device": lambda choice: "model" in choice or is_model_file(str(choice["denoiser"])),
}
_log = logging.getLogger(__name__)


def _listed(given: Any) -> list[Any]:
    is_one = isinstance(given, str | os.PathLike | np.ndarray) or callable(given) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def _several(given: Any, what: str) -> list[Any]:
    if not (found := _listed(given)):
        raise SettingsError(f"name at least one {what}")
    return found


def _compared(methods: list[str], denoisers: list[Any], models: list[Name], given: dict[str, Any]) -> list[Options]:
    """Return the options of each method with each denoiser, and then of each model."""
    if "method" in given:
        raise SettingsError("give methods=[...], not method")
    denoisers += [given.pop("denoiser")] if "denoiser" in given else []
    models += filter(None, [given.pop("model", None)])
    choices = [
        {"method": method, "denoiser": each} for method in dict.fromkeys(methods) for each in denoisers or ["native"]
    ]
    choices += [{"method": "auto", "denoiser": "native", "model": each} for each in dict.fromkeys(models)]

    def goes_to(name: str, choice: dict[str, Any]) -> bool:
        takes = _TAKEN_BY.get(name)
        return not takes or takes(choice) or not any(map(takes, choices)) or given[name] == "none"

    return [
        checked({name: value for name, value in given.items() if goes_to(name, choice)} | choice, EvaluateKeywords)
        for choice in _several(choices, "method")
    ]


def evaluate(
    originals: Original | Iterable[Original],
    codecs: str | Callable[..., Any] | Iterable[str | Callable[..., Any]],
    methods: Method | Iterable[Method] = ("auto",),
    *,
    models: Name | Iterable[Name] = (),
    denoisers: Name | Denoiser | Iterable[Name | Denoiser] = (),
    metrics: Mapping[str, Metric | str] | None = None,
    keep_images: Name | None = None,
    oracle: bool = False,
    csv: Name | None = None,
    report: Name | None = None,
    overwrite: bool = False,
    on_failure: Callable[[PpsdError], None] | None = None,
    progress: Progress = no_progress,
    **options: Unpack[EvaluateKeywords],
) -> list[dict[str, Any]]:
    """Compress each original with each codec, restore it by each method, and score the results.

    Parameters
    ----------
    originals : str, path, ndarray, PIL.Image.Image or iterable of them
        Files, folders, globs or URLs, which are read as 8-bit grey or RGB; or such images.
    codecs : str, callable or iterable of them
        Specs such as ``"jpeg:quality=20"``, chains of them, or functions from a 2-D plane to its decoded version.
    methods : str or iterable of str, default ("auto",)
        Any of "auto", "classic" and "paper".
    models : str, path or iterable of them, optional
        Files of networks, each of which is scored beside the methods.
    denoisers : str, path, callable or iterable of them, optional
        Denoisers as `restore` takes them. Each method is run with each.
    metrics : dict, optional
        For each further column's name, a function of the original and an image that returns a number, or its name
        as ``"module:function"``. Both images are (H, W) or (H, W, 3), on the scale 0..255.
    keep_images : str or path, optional
        A folder in which to write each result as a PNG, whose name is the row's `file`.
    oracle : bool, default False
        Also score one pass of the denoiser, at the sigma that scores best.
    csv : str or path, optional
        A table to write.
    report : str or path, optional
        An HTML page to write, with sliders, scores and plots.
    overwrite : bool, default False
        Replace an existing table, report or kept image.
    on_failure : callable, optional
        Gets the error of an original that fails, while the others go on. Without it, the error is raised.
    progress : callable, optional
        Gets the unit that is being counted, how many are done, and their total or None.
    **options
        The keywords under Other Parameters of `restore`; and `workers`, `client`, `scheduler` or `cluster`, as in
        `restore_files`.

    Returns
    -------
    list of dict
        A row for each original, codec and method, in that order. It has `image`, `codec`, `method`, `method_used`
        and `bpp`; the result's `psnr`, `ssim`, `psnr_b` and your metrics, and the same with ``decoded_`` before
        them; `gain` in dB, `seconds`, `iterations` and their `history`; and your `model` or `denoiser`, or None.
        With `oracle`, its scores have ``oracle_`` before them.

    Raises
    ------
    InputError
        If an original cannot be read or compressed, and there is no `on_failure`.
    OutputError
        If the table, the report or an image cannot be written.
    SettingsError
        If a codec or an option is unknown or has a wrong value.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> ramp = np.add.outer(np.arange(64), np.arange(64)).astype(np.uint8)
    >>> [row] = ppsd.evaluate([ramp], ["jpeg:quality=10"], ["classic"])
    >>> row["psnr"] > row["decoded_psnr"]
    True
    """
    chains = [
        parse_chain(each) if isinstance(each, str) else (parse_codec(each),) for each in _several(codecs, "codec")
    ]
    compared = _compared(_listed(methods), _listed(denoisers), _listed(models), dict(options))
    where, own_metrics = compared[0].runner, checked_metrics(metrics or {})
    images, files = gather_originals(_several(originals, "original"))
    table, page = claim_side_outputs({_TABLE: csv, _REPORT: report}, files, overwrite=overwrite)
    study = Study(
        images, chains, [placed(each.settings, where) for each in compared], oracle, page is not None, own_metrics
    )
    if keep_images is not None:
        study = study.keeping_files(storage.normalise(keep_images), files, overwrite=overwrite)
    with where.open() as runner:
        for settings in study.methods:
            announce(settings, runner)
        trials = study.run(runner, progress, on_failure)
    rows = [trial.as_row() for trial in trials]
    if rows and table:
        table.check()
        write_csv(table.location, [name for name in rows[0] if name != "history"], rows)
    if rows and page:
        from ..evaluation.pages.evaluation_report import write_report

        page.check()
        write_report(page.location, trials)
    return rows


def run_benchmark(
    inputs: Iterable[Name] = (),
    *,
    works: Iterable[str] = (),
    workers: Iterable[int] | None = None,
    model: Name | None = None,
    device: Device = "auto",
    weak: bool = False,
    repeats: int = 3,
    size: int = 1,
    cluster: Name | None = None,
    scratch: Name | None = None,
    output: Name | None = None,
    report: Name | None = None,
    overwrite: bool = False,
    check_only: bool = False,
) -> list[dict[str, Any]]:
    """Do what ``ppsd benchmark`` does. The rows that are finished are written even if a later one fails."""
    from ..evaluation.scaling import workloads
    from ..evaluation.scaling.measuring import COLUMNS, Benchmark, usual_counts
    from ..evaluation.scaling.report import write_report

    config = None if cluster is None else read_cluster_file(os.fspath(cluster))
    is_slurm = config is not None and config.type == "slurm"
    works = list(dict.fromkeys(works or (("dataset", "slide") if model else workloads.WORKS)))
    counts = sorted(set(workers or usual_counts(config)))
    if model and "jacobian" in works:
        raise SettingsError("--work jacobian times the paper's method, which takes no --model")
    settings = placed(
        Settings.of(model=model, device=device), RunnerOptions(cluster=cluster, workers=None if cluster else 1)
    )
    if scratch is None:
        scratch = Path(config.work_folder).expanduser() if config and is_slurm else tempfile.gettempdir()
    if storage.is_url(os.fspath(scratch)):
        raise SettingsError("scratch space must be a folder, not a URL")
    images, files = gather_originals(inputs)
    table, page = claim_side_outputs({_TABLE: output, _REPORT: report}, files, overwrite=overwrite)
    made_of = workloads.sampled(storage.absolute(name) for name, _ in images) if images else workloads.drawn()
    if check_only:
        return []
    if not is_slurm and counts[-1] > usable_cores():
        _log.warning("there are only %d cores here, so more workers cannot be faster", usable_cores())
    if network := settings.network:
        if config is None:  # The device is chosen and told once, and not in each run.
            announce(settings, Runner())
            device = "cuda" if network.gpu_name() else "cpu"
        else:
            device = "cuda" if network.device != "cpu" else "cpu"
    restore = partial(restore_files, model=network.path if network else None, device=device)
    benchmark = Benchmark(works, counts, weak, repeats, size, made_of, config, str(cluster), Path(scratch))
    rows: list[dict[str, Any]] = []
    try:
        for row in benchmark.rows(restore):
            _log.info("%(work)s on %(workers)d: %(seconds).2f s", row)
            rows.append(row)
    finally:
        rows.sort(key=lambda row: works.index(row["work"]))
        if rows and table:
            table.check()
            write_csv(table.location, COLUMNS, rows)
        if rows and page:
            page.check()
            write_report(page.location, rows)
    return rows
