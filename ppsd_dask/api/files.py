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
from ..engine.devices import announce, placed
from ..storage import Name
from .keywords import FileKeywords, checked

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
    """Do what ``ppsd restore`` does, in bounded memory. The same call finishes what an interrupted one left.

    Parameters
    ----------
    inputs : files, containers, folders, globs, URLs or pipes
    output : a result's name or a folder; by default each result goes beside its input
    client : a ``distributed.Client`` to run on
    format, root, shard, overwrite, update, keep_times, containers, copy_others, record, report, workers, scheduler,
    cluster : as the command's flags
    include, exclude : patterns for paths, members and Parquet columns, such as ``"*/masks/*"``
    lists : text files with one input on each line
    processes : restore many small files in child processes, which is faster than threads. The calling script
        then needs the guard ``if __name__ == "__main__"``.
    check_only : raise what can be known to be wrong with the inputs, output and options, and restore nothing
    on_file : gets each file's outcome, with its `input`, `output`, `status` and `messages`
    progress : gets what is being counted, how many are done, and of how many
    options : also `quality`, and those of `restore` but `data_range`

    Returns
    -------
    A `Summary`. An input that fails is listed in it, and raises nothing.

    Raises
    ------
    SettingsError for a wrong call; OutputError or PpsdError if the whole run cannot go on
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
