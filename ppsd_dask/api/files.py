"""Restore files into files."""

import dataclasses
import itertools
import logging
import os
from collections.abc import Callable, Iterable
from typing import Any

from .. import storage
from ..clusters import Progress, no_progress
from ..clusters.start import open_runner
from ..datasets.finding.inputs import Inputs, Shard
from ..datasets.finding.jobs import SAME, Jobs, chosen_format, is_file_name
from ..datasets.finding.lists import read_list
from ..datasets.finding.pipes import spooled
from ..datasets.outcomes import Outcome, Summary
from ..datasets.records.record import default_record
from ..datasets.request import Request
from ..datasets.run import check_call, check_inputs, run_jobs
from ..datasets.selection import Selection
from ..engine.settings import Settings
from ..evaluation.pages.page_files import claim_page
from ..evaluation.pages.run_sample import RunSample

Name = str | os.PathLike[str]
log = logging.getLogger(__name__)


def several(names: Name | Iterable[Name]) -> Iterable[str]:
    return map(storage.normalise, [names] if isinstance(names, str | os.PathLike) else names)


def select(
    found: Inputs, include: str | Iterable[str], exclude: str | Iterable[str], settings: Settings, *, is_dataset: bool
) -> Selection:
    """Return the checked patterns. A dataset's Zarr stores that they leave alone are then copied file by file."""
    selection = Selection.of(include, exclude, root=found.root, is_dataset=is_dataset)

    def is_copied(store: str) -> bool:
        path = found.path_to(*storage.split(store))
        return selection.leaves_out(path) or selection.settings_for(path, settings).lossless_is_data

    found.enters = is_copied if is_dataset else None
    return selection


def restore_files(
    inputs: Name | Iterable[Name],
    output: Name | None = None,
    *,
    client: Any = None,
    format: str | None = None,
    lists: Name | Iterable[Name] = (),
    root: Name | None = None,
    shard: str | tuple[int, int] | None = None,
    overwrite: bool = False,
    update: bool = False,
    keep_times: bool = False,
    containers: bool = False,
    copy_others: bool = False,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    record: Name | None = None,
    report: Name | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Name | None = None,
    processes: bool = False,
    check_only: bool = False,
    on_file: Callable[[Outcome], None] | None = None,
    progress: Progress = no_progress,
    **options: Any,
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
    options : `quality`, and those of `restore` but `data_range`

    Returns
    -------
    A `Summary`. An input that fails is listed in it, and raises nothing.

    Raises
    ------
    SettingsError for a wrong call; OutputError or PpsdError if the whole run cannot go on
    """
    settings, list_files = Settings.of(**options), list(several(lists))
    place = None if output is None else storage.normalise(output)
    format = chosen_format(format, copies_others=copy_others)
    found = Inputs(
        itertools.chain(several(inputs), *map(read_list, list_files)),
        root=None if root is None else os.fspath(root),
        shard=None if shard is None else Shard.parse(shard),
        takes_slides=(containers and (format != SAME or bool(settings.region))) or bool(place and is_file_name(place)),
        lists_all=copy_others,
        not_searched=place,
    )
    jobs = Jobs(found, place, format, is_list=bool(list_files), copies_others=copy_others)
    selection = select(found, include, exclude, settings, is_dataset=copy_others)
    request = Request(
        settings, overwrite, update, keep_times, containers, copy_others, jobs.sink, selection, jobs.keeps_type
    )
    record_at = storage.normalise(record) if record else None
    check_call(jobs, request, record_at)
    census, sample = found.census(takes_containers=containers, selection=selection), RunSample()
    if jobs.folder and not record_at:
        is_dataset = copy_others or census.has_containers
        record_at = default_record(jobs.folder, is_dataset=is_dataset, is_all_parquet=census.is_all_parquet)
    page = claim_page(storage.normalise(report), overwrite, census.files) if report else None
    if check_only:
        check_inputs(jobs, request, census, record_at)
        return Summary()
    if copy_others and jobs.sink:
        ending = jobs.sink.suffixes[0]
        log.warning(f"names change: restored images end in {ending}, so labels that name them need the same change")

    def each_file(outcome: Outcome) -> None:
        if page:
            shown = dataclasses.replace(outcome.public(), output=outcome.output)
            sample.add(shown, jobs.spools.get(outcome.input, outcome.input))
        if on_file:
            on_file(outcome.public())

    with spooled(found.pipes) as jobs.spools:
        with open_runner(workers, scheduler, None if cluster is None else os.fspath(cluster), client) as runner:
            summary = run_jobs(jobs, request, census, runner, record_at, each_file, progress, processes=processes)
        if page:
            from ..evaluation.pages.run_report import write_run_report

            write_run_report(page, summary, sample, settings)
    return summary
