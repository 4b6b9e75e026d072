"""Score methods and denoisers against originals."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..clusters import Progress, no_progress
from ..clusters.start import open_runner
from ..codecs import parse_codec
from ..denoisers import Denoiser
from ..engine.settings import Settings
from ..errors import PpsdError, SettingsError
from ..evaluation.chain import parse_chain
from ..evaluation.originals import Original, gather_originals
from ..evaluation.outputs import Name, claim_outputs
from ..evaluation.study import Study
from ..storage.tables import write_csv

# An option that only some methods take goes to those, if any of them is asked for.
_TAKEN_BY = {"paper": {"paper"}, "weights": {"auto"}, "assume_quality": {"auto", "classic"}}


def _several(given: Any, what: str) -> list[Any]:
    is_one = isinstance(given, str | os.PathLike | np.ndarray) or not isinstance(given, Iterable)
    if not (found := [given] if is_one else list(given)):
        raise SettingsError(f"name at least one {what}")
    return found


def _settings(methods: list[str], options: dict[str, Any]) -> list[Settings]:
    if "method" in options:
        raise SettingsError("give methods=[...], not method")

    def goes_to(name: str, method: str) -> bool:
        takers = _TAKEN_BY.get(name, set()).intersection(methods)
        return not takers or method in takers or options[name] == "none"

    return [
        Settings.of(method=method, **{name: value for name, value in options.items() if goes_to(name, method)})
        for method in dict.fromkeys(methods)
    ]


def evaluate(
    originals: Original | Iterable[Original],
    codecs: str | Callable[..., Any] | Iterable[str | Callable[..., Any]],
    methods: str | Iterable[str] = ("auto",),
    *,
    denoiser: str | Denoiser = "native",
    oracle: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Name | None = None,
    csv: Name | None = None,
    report: Name | None = None,
    overwrite: bool = False,
    on_failure: Callable[[PpsdError], None] | None = None,
    progress: Progress = no_progress,
    **options: Any,
) -> list[dict[str, Any]]:
    """Compress each original with each codec, restore it by each method, and score the results.

    Parameters
    ----------
    originals : files, folders, globs or URLs, read as 8-bit grey or RGB; or such arrays or Pillow images
    codecs : texts such as ``"jpeg:quality=20"``, chains of them, or functions from a 2-D plane to its decoded version
    methods : of ``"auto"``, ``"classic"`` and ``"paper"``
    denoiser : a name, or your own function of a 2-D float plane and sigma, on the scale 0..255
    oracle : also score one pass of the denoiser, at the sigma that scores best
    client : a ``distributed.Client`` to run on
    workers, scheduler, cluster, csv, report, overwrite : as the flags of ``ppsd evaluate``
    on_failure : gets the error of an original that fails, while the others go on. Without it, the error is raised.
    options : those of `restore`, such as `effort`, `strength`, `texture`, `weights` and `paper`

    Returns
    -------
    A dict for each original, codec and method, in that order. It has `image`, `codec`, `method`, `method_used`, `bpp`;
    the result's `psnr`, `ssim` and `psnr_b`; the same with ``decoded_`` and perhaps ``oracle_`` before them; `gain`
    in dB, `seconds`, `iterations`, and their `history`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(64), np.arange(64)).astype(np.uint8)
    >>> [row] = evaluate([ramp], ["jpeg:quality=10"], ["classic"])
    >>> row["psnr"] > row["decoded_psnr"]
    True
    """
    chains = [
        parse_chain(each) if isinstance(each, str) else (parse_codec(each),) for each in _several(codecs, "codec")
    ]
    settings = _settings(_several(methods, "method"), {"denoiser": denoiser, **options})
    pictures, files = gather_originals(_several(originals, "original"))
    table, page = claim_outputs(csv, report, overwrite=overwrite, inputs=files)
    study = Study(pictures, chains, settings, oracle, keeps_pictures=page is not None)
    with open_runner(workers, scheduler, None if cluster is None else os.fspath(cluster), client) as runner:
        trials = study.run(runner, progress, on_failure)
    rows = [trial.as_row() for trial in trials]
    if rows and table:
        table.check()
        write_csv(table.location, [name for name in rows[0] if name != "history"], rows)
    if rows and page:
        from ..evaluation.pages.report import write_report

        page.check()
        write_report(page.location, trials)
    return rows
