"""Learn what is worth restoring, and what that would cost."""

import contextlib
import itertools
import numbers
import os
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from .. import storage
from ..clusters import Progress, no_progress
from ..clusters.start import open_runner
from ..containers import is_named_like_a_container
from ..datasets.finding.inputs import Inputs, Shard
from ..datasets.finding.jobs import SAME, chosen_format
from ..datasets.finding.lists import read_list
from ..datasets.finding.pipes import spooled
from ..datasets.request import Request
from ..datasets.selection import Selection
from ..datasets.survey.findings import Finding, Question, Row
from ..datasets.survey.run import Survey
from ..datasets.survey.table import claim_table, table_file
from ..datasets.survey.totals import Totals
from ..engine.settings import Settings
from ..errors import SettingsError
from ..evaluation.pages.page_files import claim_page
from ..formats import DEFAULT, SINKS
from .files import Name, select, several

_ROWS_AHEAD = 16


def question_of(options: dict[str, Any], *, inputs: Inputs | None = None, tries_thresholds: bool = False) -> Question:
    """From the keywords that decide the plans."""
    options = dict(options)
    flags = {name: options.pop(name, False) for name in ("containers", "copy_others")}
    kind = chosen_format(options.pop("format", None), copies_others=flags["copy_others"])
    include, exclude = options.pop("include", ()), options.pop("exclude", ())
    settings, sink = Settings.of(**options), SINKS.get(kind or "")
    if settings.quality is not None and kind != SAME:
        paths = (inputs.path_to(*each) for each in inputs.named) if inputs else ()
        if not (sink.takes_quality if sink else flags["containers"] or any(map(is_named_like_a_container, paths))):
            raise SettingsError(f"{(sink or DEFAULT).title} is lossless, so it takes no --quality; see --format")
    selection = select(inputs, include, exclude, settings, is_dataset=flags["copy_others"]) if inputs else Selection()
    request = Request(settings, member_sink=sink, selection=selection, keeps_type=kind == SAME, **flags)
    return Question(request, tries_thresholds)


def _may_be_among(outputs: list[str]) -> Callable[[str], bool]:
    """A cheap test, so that a million inputs need not be remembered in order to protect them."""
    signatures = [storage.signature(each) for each in outputs if not storage.is_url(each) and storage.exists(each)]
    names = [storage.split(each)[1] for each in outputs]

    def may_be(location: str) -> bool:
        if storage.is_url(location):
            return storage.split(location)[1] in names or storage.is_within_a_file(location)
        return bool(signatures) and storage.signature(location) in (None, *signatures)

    return may_be


class Call:
    """A survey's arguments, checked. They are those of `survey`, and the files that the command writes."""

    def __init__(
        self,
        inputs: Name | Iterable[Name],
        *,
        lists: Name | Iterable[Name] = (),
        root: Name | None = None,
        shard: str | tuple[int, int] | None = None,
        sample: int | None = None,
        output: str | None = None,
        report: str | None = None,
        overwrite: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        cluster: Name | None = None,
        client: Any = None,
        processes: bool = False,
        **options: Any,
    ) -> None:
        if sample is not None and (not isinstance(sample, numbers.Integral) or sample < 1):
            raise SettingsError(f"a sample is a whole number of pictures from 1 up, not {sample!r}")
        self.sample, self.processes, list_files = sample, processes, list(several(lists))
        self.runs_on = workers, scheduler, None if cluster is None else os.fspath(cluster), client
        kind = chosen_format(options.get("format"), copies_others=options.get("copy_others", False))
        self.inputs = Inputs(
            itertools.chain(several(inputs), *map(read_list, list_files)),
            root=None if root is None else os.fspath(root),
            shard=None if shard is None else Shard.parse(shard),
            takes_slides=options.get("containers", False) and kind != SAME,
        )
        self.question = question_of(options, inputs=self.inputs, tries_thresholds=bool(report))
        request = self.question.request
        output, report = (each and storage.normalise(each) for each in (output, report))
        self.census = self.inputs.census(
            _may_be_among([each for each in (output, report) if each]),
            takes_containers=request.containers,
            selection=request.selection,
        )
        for each in list_files:
            self.census.files.add(each)
        self.table = claim_table(output, overwrite, self.census.files) if output else None
        self.page = claim_page(report, overwrite, self.census.files) if report else None

    @contextlib.contextmanager
    def started(self) -> Iterator[Survey]:
        with spooled(self.inputs.pipes) as spools, open_runner(*self.runs_on) as runner:
            yield Survey(self.inputs, self.census.own, spools, self.question, runner, processes=self.processes)

    def carry_out(self, started: Survey, on_row: Callable[[Row], None], progress: Progress = no_progress) -> None:
        def tell(finding: Finding) -> None:
            if finding.row:
                on_row(finding.row)

        if self.sample:
            started.run_sample(self.sample, tell, progress)
        else:
            started.run(tell, progress)


def survey_totals(
    call: Call, on_row: Callable[[Row], None], progress: Progress = no_progress, command: str = "ppsd restore"
) -> Totals:
    """Write the call's table and report. `command` is the run that the report suggests thresholds for."""
    with call.started() as started:
        with table_file(call.table) if call.table else contextlib.nullcontext() as add:

            def each_row(row: Row) -> None:
                if add:
                    add(row)
                on_row(row)

            call.carry_out(started, each_row, progress)
        if call.page:
            from ..evaluation.pages.survey_report import write_survey_report

            write_survey_report(call.page, started.totals, call.question, command, started.runner)
    return started.totals


class _AbandonedError(BaseException):
    """Nobody wants the further rows. No handler of an input's faults may catch this."""


def _rows(call: Call) -> Generator[Row, None, None]:
    """A runner calls back and does not yield, so it runs in a thread that waits while its rows are not taken."""
    waiting: queue.Queue[Row | BaseException | None] = queue.Queue(_ROWS_AHEAD)
    is_abandoned = threading.Event()

    def check(*_: Any) -> None:
        if is_abandoned.is_set():
            raise _AbandonedError

    def hand_over(row: Row) -> None:
        check()
        waiting.put(row)

    def work(started: Survey) -> None:
        try:
            call.carry_out(started, hand_over, check)
            waiting.put(None)
        except BaseException as error:
            waiting.put(error)

    with call.started() as started:
        driver = threading.Thread(target=work, args=(started,), name="ppsd survey", daemon=True)
        driver.start()
        try:
            while (row := waiting.get()) is not None:
                if isinstance(row, BaseException):
                    raise row
                yield row
        finally:
            is_abandoned.set()
            while not waiting.empty():
                waiting.get()
            # At exit the thread may be frozen, and the garbage collector may run this in any thread.
            if not sys.is_finalizing() and threading.current_thread() is not driver:
                driver.join()


def survey(
    inputs: Name | Iterable[Name],
    *,
    sample: int | None = None,
    lists: Name | Iterable[Name] = (),
    root: Name | None = None,
    shard: str | tuple[int, int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Name | None = None,
    client: Any = None,
    processes: bool = False,
    **options: Any,
) -> Generator[Row, None, None]:
    """Yield the rows of ``ppsd survey``: a dict for each picture, in the order of the inputs. Nothing is written.

    The work starts with the first row that is asked for, and ends when the generator is closed or dropped.

    Parameters
    ----------
    inputs : files, containers, folders, globs, URLs or pipes
    sample : look at this many pictures only, which are the same ones each time
    lists, root, shard, workers, scheduler, cluster, client, processes : as in `restore_files`
    options : those of `restore_files` that decide the results, such as `format`, `containers`, `exclude` or `below`

    Yields
    ------
    Rows with the columns of docs/survey.md. `estimated_psnr` is always a float: 100 for a lossless picture, and NaN
    where there is none. An input that cannot be read has its cause in `error`, and raises nothing.

    Raises
    ------
    SettingsError for a wrong call; PpsdError if the whole survey cannot go on

    Examples
    --------
    >>> worst = [row["input"] for row in survey(["photos"]) if row["estimated_psnr"] < 30]  # doctest: +SKIP
    """
    if unknown := sorted({"output", "report", "overwrite"} & set(options)):
        raise SettingsError(f"unknown option: {', '.join(unknown)}")
    runs_on = {"workers": workers, "scheduler": scheduler, "cluster": cluster, "client": client, "processes": processes}
    return _rows(Call(inputs, sample=sample, lists=lists, root=root, shard=shard, **runs_on, **options))
