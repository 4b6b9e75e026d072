"""Restore files into files."""

import logging
from collections.abc import Callable, Iterable
from typing import Unpack

from .. import storage
from ..clusters import Progress, no_progress
from ..datasets.inputs import Inputs, spooled
from ..datasets.jobs import Jobs
from ..datasets.outcomes import Outcome, Summary
from ..datasets.run import DatasetRun
from ..storage import Name
from .keywords import FileKeywords, announce, checked, placed

log = logging.getLogger(__name__)


def restore_files(
    inputs: Name | Iterable[Name],
    output: Name | None = None,
    *,
    record: Name | None = None,
    report: Name | None = None,
    check_only: bool = False,
    on_file: Callable[[Outcome], None] | None = None,
    progress: Progress = no_progress,
    **options: Unpack[FileKeywords],
) -> Summary:
    """Restore files into files, as ``ppsd restore`` does, in bounded memory.

    If it is interrupted, the same call finishes the work.

    Parameters
    ----------
    inputs : str, path or iterable of them
        Files, containers, folders, globs, URLs or pipes.
    output : str or path, optional
        A result's name or a folder. By default each result goes beside its input, as NAME.restored.png.
    record : str or path, optional
        The run record, in JSON Lines. By default it is in the output folder.
    report : str or path, optional
        An HTML page to write, with counts, failures and before-and-after sliders.
    check_only : bool, default False
        Raise what can be known to be wrong with the inputs, the output and the options, and restore nothing.
    on_file : callable, optional
        Gets each file's outcome, which has its `input`, `output`, `status` and `messages`.
    progress : callable, optional
        Gets the unit that is being counted, how many are done, and their total or None.
    **options
        The keywords under Other Parameters, and those under Other Parameters of `restore`.

    Returns
    -------
    Summary
        What became of the inputs. An input that fails is listed there, and raises nothing.

    Other Parameters
    ----------------
    format : {"png", "tiff", "zarr", "jpeg", "webp", "avif", "jxl", "same"}, optional
        The type of results that `output` does not name. The default is "png", or "same" with `copy_others`.
    quality : int, optional
        The quality of a lossy type, from 1 to 100. By default it is the lowest that keeps most of the gain.
    copy_others : bool, default False
        Write a whole dataset: the same names, with its labels, masks and indexes.
    include, exclude : str or iterable of str, optional
        Patterns for the paths, members and Parquet columns to restore or to leave out, such as ``"*/masks/*"``.
    containers : bool, default False
        In folders, also take tar, Parquet, ZIP, PDF and DICOM files.
    lists : str, path or iterable of them, optional
        Text files with an input on each line.
    root : str or path, optional
        The folder that the output folder mirrors. By default it is the deepest that holds all inputs.
    shard : str or tuple of int, optional
        Take one of N shares of the inputs, given as ``"I/N"`` or ``(I, N)``. I counts from 0.
    update : bool, default False
        Redo the results whose input, settings or method changed.
    overwrite : bool, default False
        Replace whatever has a result's name, unless it is an input.
    keep_times : bool, default False
        Give results their inputs' modification times.
    workers : int, optional
        How many cores to use. The default is all.
    processes : bool, default False
        Restore many small files in child processes, which is faster than threads. The calling script then needs
        the guard ``if __name__ == "__main__"``.
    client : distributed.Client, optional
        A Dask cluster to use.
    scheduler : str, optional
        The address of a running Dask scheduler to use.
    cluster : str or path, optional
        A cluster file, by which worker processes or SLURM jobs are started.

    Raises
    ------
    SettingsError
        If an option is unknown or has a wrong value.
    PpsdError
        If the whole run cannot go on, as when the disk is full or the scheduler is lost.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> summary = ppsd.restore_files("coco", "better", copy_others=True, exclude="*/masks/*")  # doctest: +SKIP
    >>> summary.counts["restored"], summary.failed  # doctest: +SKIP
    (5000, {})
    """
    selection, settings, where = checked(options, FileKeywords)
    settings = placed(settings, where)
    output, record, report = (storage.normalise(each) if each else None for each in (output, record, report))
    jobs = Jobs(Inputs(storage.several(inputs), selection, settings, output), output)
    run, page = DatasetRun(jobs, record, report), None
    if check_only:
        run.check_inputs()
        return Summary()
    if selection.copy_others and settings.sink:
        ending = settings.sink.suffixes[0]
        log.warning(f"names change: restored images end in {ending}, so labels that name them need the same change")
    if run.report:
        from ..evaluation.pages.run_report import RunReport

        page = RunReport(run.report, settings)

    def each_file(outcome: Outcome) -> None:
        if page:
            page.add(outcome, jobs.spools.get(outcome.input, outcome.input))
        if on_file:
            on_file(outcome.public())

    with spooled(jobs.inputs.pipes) as jobs.spools:
        with where.open() as runner:
            announce(settings, runner)
            summary = run.restore(runner, each_file, progress, processes=where.processes)
        if page:
            page.write(summary)
    return summary
