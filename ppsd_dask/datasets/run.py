"""One run over its jobs: checked, recorded and watched."""

import contextlib
from collections.abc import Callable, Iterator

from .. import __version__, storage
from ..clusters.progress import Progress
from ..clusters.runner import Runner
from ..containers import is_container, is_named_like_a_container
from ..errors import SettingsError, UnreadableError, reading, writing
from ..picture.limits import TooLargeForOneTask
from ..readers import is_readable, known_refusal
from ..storage.atomic import check_writable
from .batch import restore_jobs
from .finding.inputs import Census
from .finding.jobs import Job, Jobs
from .finding.pipes import under_its_own_name
from .finding.search import NO_PICTURE, head_if_a_file
from .outcomes import Outcome, Summary
from .records.ledger import Ledger
from .records.record import Record, check_record, files_of, for_shard, read_lines
from .records.watch import Watch
from .request import Request
from .visit import Visit


def check_call(jobs: Jobs, request: Request, record: str | None) -> None:
    if request.overwrite and request.update:
        raise SettingsError("give --overwrite or --update, not both")
    if request.copy_others and request.settings.region:
        raise SettingsError("give --region or --copy-others, not both: labels and world files would not fit a window")
    sink, names = jobs.picture_sink, (name for _, name in jobs.inputs.named)
    if request.settings.quality is not None and sink and not sink.takes_quality:
        has_members = request.containers or any(map(is_named_like_a_container, names))
        if jobs.sink or not has_members:  # members keep their own type
            raise SettingsError(f"{sink.title} is lossless, so it takes no --quality; see --format")
    for location in filter(None, [jobs.record, record]):
        check_writable(location)


def check_inputs(jobs: Jobs, request: Request, census: Census, record: str | None) -> None:
    """What can be known before a run that will wait in a queue."""
    if record:
        check_record(for_shard(record, jobs.inputs.shard), census.files)
    for folder, names in jobs.inputs.files.items():
        for name in names if not storage.is_url(folder) else list(names)[:10]:
            location = storage.join(folder, name)
            if location in jobs.inputs.pipes:
                return
            if not storage.signature(location) or jobs.is_single:
                with reading(location):
                    if not (is_readable(location) or is_container(location, head_if_a_file(location))):
                        raise UnreadableError(known_refusal(location) or NO_PICTURE)
    if job := next(iter(jobs), None):
        check_writable(job.output)
        if jobs.is_single:
            with contextlib.suppress(TooLargeForOneTask):
                Visit(job, request).prepare(task_pixels=0)


def _read_ledger(jobs: Jobs, request: Request, census: Census, record_at: str | None) -> Ledger:
    """A redo must know all copies, however the runs that made them were split."""
    earlier = files_of(record_at) if record_at else {}
    shards = earlier if request.may_redo else {None, jobs.inputs.shard}
    return Ledger(read_lines([name for shard in shards for name in earlier.get(shard, ())]), request, census.files)


def _result_name(job: Job) -> str:
    return job.own_name if is_named_like_a_container(job.input) else job.output


def run_jobs(
    jobs: Jobs,
    request: Request,
    census: Census,
    runner: Runner,
    record_at: str | None,
    on_file: Callable[[Outcome], None],
    progress: Progress,
    *,
    processes: bool,
) -> Summary:
    summary, total, everything = Summary(is_single=jobs.is_single), census.own, census.everything
    settings = request.settings.describe() | request.settings.used
    own_record = record_at and storage.absolute(for_shard(record_at, jobs.inputs.shard))
    if own_record:
        check_record(own_record, census.files)
    ledger = _read_ledger(jobs, request, census, record_at)
    beside = own_record or (_result_name(next(iter(jobs))) if jobs.is_single else None)
    facts = {"total": total, "inputs": everything, "redoes": request.may_redo}
    with writing(beside):
        watch, is_finished = Watch(beside, summary, runner, facts), False

    def report(outcome: Outcome, *, is_new: bool = True) -> None:
        outcome = under_its_own_name(outcome, jobs.spools)
        is_done = outcome.status == "already done"
        summary.add(outcome, is_done and request.settings.method == "auto" and request.is_outdated(outcome.method))
        if record and is_new:
            record.write("file", {**outcome.as_json(), **outcome.marks, "settings": settings})
        on_file(outcome)
        if not jobs.is_single:
            progress("files", summary.counts.total(), total)

    def remaining() -> Iterator[Job]:
        for each in ledger.sift(jobs):
            if isinstance(each, Job):
                yield each
            else:
                report(each, is_new=False)

    def within_files(unit: str, done: int, of: int | None) -> None:
        watch.note(unit, done, of)
        progress(unit, done, of)

    with contextlib.ExitStack() as stack:
        stack.callback(lambda: watch.end(is_finished=is_finished))
        record = stack.enter_context(contextlib.closing(Record(own_record))) if own_record else None
        if own_record:
            census.files.add(own_record)  # so that no copy takes its name
        watch.heart.start(watch.news() if record else None)  # most single pictures are done before the first beat
        restore_jobs(remaining(), request, runner, report, within_files, processes=processes)
        if record:
            totals = {**summary.as_json(), "inputs": everything, "workers": runner.workers}
            record.write("summary", {**totals, "settings": settings, "ppsd": __version__})
        is_finished = True
    return summary
