"""Measure how ppsd scales."""

import logging
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .. import storage
from ..clusters import usable_cores
from ..clusters.cluster_file import read_cluster_file
from ..errors import SettingsError
from ..evaluation.originals import gather_originals
from ..evaluation.outputs import Name, claim_outputs
from ..evaluation.scaling import material
from ..evaluation.scaling.measuring import COLUMNS, Benchmark
from ..evaluation.scaling.report import write_report
from ..evaluation.scaling.workers import usual_counts
from ..evaluation.scaling.workloads import WORKS
from ..storage.tables import write_csv
from .files import restore_files

_log = logging.getLogger(__name__)


def run_benchmark(
    inputs: Iterable[Name] = (),
    *,
    works: Iterable[str] = (),
    workers: Iterable[int] | None = None,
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
    config = None if cluster is None else read_cluster_file(os.fspath(cluster))
    is_slurm = config is not None and config.type == "slurm"
    works, counts = list(dict.fromkeys(works or WORKS)), sorted(set(workers or usual_counts(config)))
    if scratch is None:
        scratch = Path(config.work_folder).expanduser() if config and is_slurm else tempfile.gettempdir()
    if storage.is_url(os.fspath(scratch)):
        raise SettingsError("scratch space must be a folder, not a URL")
    pictures, files = gather_originals(inputs)
    table, page = claim_outputs(output, report, overwrite=overwrite, inputs=files)
    made_of = material.sampled(storage.absolute(name) for name, _ in pictures) if pictures else material.drawn()
    if check_only:
        return []
    if not is_slurm and counts[-1] > usable_cores():
        _log.warning("there are only %d cores here, so more workers cannot be faster", usable_cores())
    benchmark = Benchmark(works, counts, weak, repeats, size, made_of, config, str(cluster), Path(scratch))
    rows: list[dict[str, Any]] = []
    try:
        for row in benchmark.rows(restore_files):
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
