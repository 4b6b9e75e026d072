"""One run over its jobs: checked, recorded and monitored."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from .. import __version__, storage
from ..clusters import Progress, Runner
from ..containers import is_named_like_a_container
from ..errors import InputError, UnreadableError, printable, reading, writing
from ..formats import sniff
from ..storage.atomic import check_writable, make_folders
from ..storage.ownership import REPORT, claim_side_outputs
from .batch import restore_jobs
from .decision import decide, write_index
from .indexes import INDEX, REBUILDERS, rebuilder_for
from .jobs import Job, Jobs
from .outcomes import EARLIER, Outcome, Summary, failure, is_outdated
from .record import RECORD, Record, default_places, default_record, files_of, for_shard, hide_visible_record, read_lines
from .reruns import Ledger
from .search import NO_IMAGE, is_container
from .status import Monitor

_URLS_CHECKED = 10  # before a run waits in a queue


def _under_its_own_name(outcome: Outcome, spools: dict[str, str]) -> Outcome:
    """Return an outcome with a pipe's name in place of the file that stood in for it."""
    for name, file in spools.items():
        if outcome.input == file:
            messages = tuple(each.replace(printable(file), printable(name)) for each in outcome.messages)
            return dataclasses.replace(outcome, input=name, messages=messages)
    return outcome


def _write_indexes(jobs: Iterator[Job]) -> Iterator[Outcome]:
    """Rebuild a dataset's indexes, each after those that it may describe."""
    waiting = []
    for job in jobs:
        try:
            with reading(job.input):
                rebuilder = rebuilder_for(storage.file_name(job.input), sniff(job.input).head)
                waiting.append((REBUILDERS.index(rebuilder), -job.path.count("/"), job))
        except InputError as error:
            yield failure(job.input, error)
    for kind, _, job in sorted(waiting, key=lambda each: each[:2]):
        try:
            outcome = write_index(job, REBUILDERS[kind])
        except Exception as error:
            outcome = failure(job.input, error)
        yield outcome


class DatasetRun:
    """A run whose inputs are counted, and whose record and report may be written. Making one changes no file."""

    def __init__(self, jobs: Jobs, record: str | None, report: str | None) -> None:
        self.jobs, self.settings, self.selection = jobs, jobs.settings, jobs.selection
        if jobs.folder:
            check_writable(default_places(jobs.folder)[-1])
        self.census = census = jobs.inputs.census()
        if jobs.folder and not record:
            is_dataset = self.selection.copy_others or census.has_containers
            record = default_record(jobs.folder, is_dataset=is_dataset, is_all_parquet=census.is_all_parquet)
        self.record = record
        self.shard_record = record and storage.absolute(for_shard(record, self.selection.shard))
        side_outputs = {RECORD: self.shard_record, REPORT: report}
        _, self.report = claim_side_outputs(side_outputs, census.files, overwrite=self.settings.overwrite)

    def check_inputs(self) -> None:
        """Raise what can be known to be wrong with the inputs, before a run that will wait in a queue."""
        jobs, urls = self.jobs, 0
        for location in (storage.join(*each) for each in jobs.inputs.named):
            if location in jobs.inputs.pipes:
                return
            urls += storage.is_url(location)
            if storage.is_url(location) and urls > _URLS_CHECKED:
                continue
            if not storage.signature(location) or jobs.is_single:
                with reading(location):
                    if not ((sniffed := sniff(location)).is_readable or is_container(sniffed)):
                        raise UnreadableError(sniffed.refusal or NO_IMAGE)
        if job := next(iter(jobs), None):
            check_writable(job.output)
            if jobs.is_single:
                decide(job, task_pixels=0)

    def _read_ledger(self) -> Ledger:
        """Read this shard's record; or all, since a redo must know all copies however their runs were split."""
        if not self.record:
            return Ledger((), self.settings, self.census.files)
        earlier = files_of(self.record)
        shards = earlier if self.settings.may_redo else {None, self.selection.shard}
        lines = read_lines([name for shard in shards for name in earlier.get(shard, ())])
        return Ledger(lines, self.settings, self.census.files)

    def _monitor(self, summary: Summary, runner: Runner) -> Monitor:
        beside = self.shard_record
        if not beside and self.jobs.is_single:
            job = next(iter(self.jobs))
            beside = job.own_name if is_named_like_a_container(job.path) else job.output
        facts = {"total": self.census.own, "inputs": self.census.everything, "redoes": self.settings.may_redo}
        with writing(beside):
            return Monitor(beside, summary, runner, facts)

    def _could_be_redone(self, outcome: Outcome) -> bool:
        """Return True for a finished result that --update would make by a newer method."""
        may_be_newer = self.settings.method == "auto" or (outcome.method or "").endswith(EARLIER)
        return outcome.status == "already done" and may_be_newer and is_outdated(outcome.method, self.settings)

    def restore(
        self, runner: Runner, on_file: Callable[[Outcome], None], progress: Progress, *, processes: bool
    ) -> Summary:
        """Carry out the jobs that the record does not show to be finished, and then rebuild the indexes."""
        jobs, summary = self.jobs, Summary(is_single=self.jobs.is_single)
        described = self.settings.describe() | self.settings.used
        if jobs.folder:
            with writing(jobs.folder):
                make_folders(jobs.folder, like=[jobs.inputs.root])
                if self.record:
                    hide_visible_record(jobs.folder, self.record, self.selection.shard)
        ledger, monitor, indexes, is_finished = self._read_ledger(), self._monitor(summary, runner), set(), False

        def report(outcome: Outcome, *, is_new: bool = True) -> None:
            if self.selection.copy_others and INDEX in outcome.messages:
                indexes.add(outcome.input)
                return
            outcome = _under_its_own_name(outcome, jobs.spools)
            summary.add(public := outcome.public(), self._could_be_redone(outcome))
            if record and is_new:
                record.write("file", {**public.as_json(), **outcome.marks, "settings": described})
            on_file(outcome)
            if not jobs.is_single:
                progress("files", summary.counts.total(), self.census.own)

        def remaining() -> Iterator[Job]:
            for each in ledger.sift(jobs):
                if isinstance(each, Job):
                    yield each
                else:
                    report(each, is_new=False)

        def within_files(unit: str, done: int, total: int | None) -> None:
            monitor.note(unit, done, total)
            progress(unit, done, total)

        with contextlib.ExitStack() as stack:
            stack.callback(lambda: monitor.end(is_finished=is_finished))
            record = None
            if self.shard_record:
                record = stack.enter_context(contextlib.closing(Record(self.shard_record, like=[jobs.inputs.root])))
                self.census.files.add(self.shard_record)  # so that no copy takes its name
            # Most single images are done before the first beat.
            monitor.heart.start(monitor.state() if record else None)
            restore_jobs(remaining(), runner, report, within_files, processes=processes)
            if indexes:
                for outcome in _write_indexes(ledger.annotated(job) for job in jobs if job.input in indexes):
                    report(outcome)
            for folder in jobs.inputs.empty_folders:  # a loader may count them as classes
                with writing(copy := jobs.output_folder(folder)):
                    make_folders(copy, like=[folder])
            if record:
                totals = {**summary.as_json(), "inputs": self.census.everything, "workers": runner.workers}
                record.write("summary", {**totals, "settings": described, "ppsd": __version__})
            is_finished = True
        return summary
