"""One run over its jobs: checked, recorded and watched."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from .. import __version__, storage
from ..clusters import Progress, Runner
from ..containers import is_container, is_named_like_a_container
from ..errors import InputError, SettingsError, UnreadableError, reading, writing
from ..formats import sniff
from ..picture.limits import TooLargeForOneTask
from ..storage.atomic import check_writable
from ..storage.permissions import make_folders, restrict
from .batch import restore_jobs
from .finding.inputs import Census
from .finding.jobs import Job, Jobs
from .finding.pipes import under_its_own_name
from .finding.search import NO_PICTURE, head_if_a_file
from .indexes import INDEX, REBUILDERS, rebuilder_for
from .outcomes import Outcome, Summary, failure
from .records.ledger import Ledger
from .records.record import Record, check_record, default_places, files_of, for_shard, hide_visible_record, read_lines
from .records.watch import Watch
from .request import EARLIER, Request
from .visit import Visit


def check_call(jobs: Jobs, request: Request, record: str | None) -> None:
    if request.overwrite and request.update:
        raise SettingsError("give --overwrite or --update, not both")
    if request.copy_others and request.settings.region:
        raise SettingsError("give --region or --copy-others, not both: labels and world files would not fit a window")
    sink, names = jobs.picture_sink, (jobs.inputs.path_to(*each) for each in jobs.inputs.named)
    if request.settings.quality is not None and sink and not sink.takes_quality:
        has_members = request.containers or any(map(is_named_like_a_container, names))
        if jobs.sink or not has_members:  # members keep their own type
            raise SettingsError(f"{sink.title} is lossless, so it takes no --quality; see --format")
    for location in filter(None, [jobs.folder and default_places(jobs.folder)[-1], record]):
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
                    if not (
                        (sniffed := sniff(location)).is_readable or is_container(location, head_if_a_file(location))
                    ):
                        raise UnreadableError(sniffed.refusal or NO_PICTURE)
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
    return job.own_name if is_named_like_a_container(job.path) else job.output


def _carry_indexes(jobs: Iterable[Job], request: Request, *, is_shard: bool) -> Iterator[Outcome]:
    """Rebuild a dataset's indexes, once the files that they describe are finished."""
    waiting = []
    for job in jobs:
        try:
            with reading(job.input):
                rebuilder = rebuilder_for(storage.file_name(job.input), head_if_a_file(job.input))
                waiting.append((REBUILDERS.index(rebuilder), -job.path.count("/"), job))
        except InputError as error:
            yield failure(job.input, error)
    for kind, _, job in sorted(waiting, key=lambda each: each[:2]):
        try:
            outcome = Visit(job, request).carry_index(REBUILDERS[kind], is_shard=is_shard)
        except Exception as error:
            outcome = failure(job.input, error)
        yield outcome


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
    if jobs.folder:
        with writing(jobs.folder):
            make_folders(jobs.folder, like=[jobs.inputs.root])
            if record_at:
                hide_visible_record(jobs.folder, record_at, jobs.inputs.shard)
    indexes: set[str] = set()
    ledger = _read_ledger(jobs, request, census, record_at)
    beside = own_record or (_result_name(next(iter(jobs))) if jobs.is_single else None)
    facts = {"total": total, "inputs": everything, "redoes": request.may_redo}
    with writing(beside):
        watch, is_finished = Watch(beside, summary, runner, facts), False

    def report(outcome: Outcome, *, is_new: bool = True) -> None:
        if request.copy_others and INDEX in outcome.messages:
            indexes.add(outcome.input)
            return
        outcome = under_its_own_name(outcome, jobs.spools)
        is_done = outcome.status == "already done"
        may_be_newer = request.settings.method == "auto" or (outcome.method or "").endswith(EARLIER)
        summary.add(public := outcome.public(), is_done and may_be_newer and request.is_outdated(outcome.method))
        if record and is_new:
            record.write("file", {**public.as_json(), **outcome.marks, "settings": settings})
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
            if jobs.folder and not storage.is_url(own_record):  # it names the inputs, and may lie beside their copies
                with writing(own_record):
                    restrict(Path(own_record), [jobs.inputs.root], keep=0o600)
        watch.heart.start(watch.news() if record else None)  # most single pictures are done before the first beat
        restore_jobs(remaining(), request, runner, report, within_files, processes=processes)
        if indexes:
            waiting = (ledger.annotated(job) for job in jobs if job.input in indexes)
            for outcome in _carry_indexes(waiting, request, is_shard=bool(jobs.inputs.shard)):
                report(outcome)
        for folder in jobs.inputs.empty_folders:  # a loader may count them as classes
            with writing(copy := jobs.output_folder(folder)):
                make_folders(copy, like=[folder])
        if record:
            totals = {**summary.as_json(), "inputs": everything, "workers": runner.workers}
            record.write("summary", {**totals, "settings": settings, "ppsd": __version__})
        is_finished = True
    return summary
