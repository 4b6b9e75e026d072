"""One run over a plan: checked, recorded and watched."""

import contextlib
from collections.abc import Callable, Iterator

from .. import __version__, storage
from ..clusters.progress import Progress
from ..clusters.runner import Runner
from ..errors import InputError, SettingsError, UnreadableError, printable, reading
from ..readers import is_picture, known_refusal
from ..storage.atomic import check_writable
from ..writers import FORMATS
from .batch import restore_jobs
from .files import NO_PICTURE, Request, Visit
from .inputs import Job, Plan
from .ledger import Ledger
from .outcomes import Outcome, Summary
from .record import Record, files_of, for_shard, read_lines
from .watch import Watch


def check_call(plan: Plan, request: Request, record: str | None) -> None:
    if request.overwrite and request.update:
        raise SettingsError("give --overwrite or --update, not both")
    if request.settings.quality is not None and plan.result_kind in ("png", "zarr"):
        raise SettingsError(f"{FORMATS[plan.result_kind].title} is lossless, so it takes no --quality; see --format")
    for location in filter(None, [plan.record, record]):
        check_writable(location)


def check_inputs(plan: Plan, request: Request) -> None:
    """What can be known before a run that will wait in a queue."""
    if not plan.count()[1]:
        raise InputError(f"{printable(' '.join(sorted(plan.folders)))}: there are no files in it")
    for folder, names in plan.files.items():
        for name in names if not storage.is_url(folder) else list(names)[:10]:
            if not storage.signature(location := f"{folder}/{name}") or plan.is_single:
                with reading(location):
                    if not is_picture(location):
                        raise UnreadableError(known_refusal(location) or NO_PICTURE)
    if job := next(iter(plan), None):
        check_writable(job.output)
        if plan.is_single:
            Visit.begin(job, request).decide()


def run_plan(
    plan: Plan,
    request: Request,
    runner: Runner,
    record_at: str | None,
    on_file: Callable[[Outcome], None],
    progress: Progress,
    *,
    processes: bool,
) -> Summary:
    summary, (total, everything) = Summary(is_single=plan.is_single), plan.count()
    if not everything:
        raise InputError(f"{printable(' '.join(sorted(plan.folders)))}: there are no files in it")
    settings = request.settings.describe() | request.settings.used
    earlier = files_of(record_at) if record_at else {}
    ledger = Ledger(read_lines([name for shard in {None, plan.shard} for name in earlier.get(shard, ())]), request)
    own_record = record_at and storage.absolute(for_shard(record_at, plan.shard))
    beside = own_record or (next(iter(plan)).output if plan.is_single else None)
    facts = {"total": total, "inputs": everything, "redoes": request.overwrite or request.update}
    watch, is_finished = Watch(beside, summary, runner, facts), False

    def report(outcome: Outcome, *, is_new: bool = True) -> None:
        is_done = outcome.status == "already done"
        summary.add(outcome, is_done and request.settings.method == "auto" and request.is_outdated(outcome.method))
        if record and is_new:
            record.write("file", {**outcome.as_json(), **outcome.marks, "settings": settings})
        on_file(outcome)
        if not plan.is_single:
            progress("files", summary.counts.total(), total)

    def remaining() -> Iterator[Job]:
        for each in ledger.sift(plan):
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
        watch.heart.start(watch.news() if record else None)  # most single pictures are done before the first beat
        restore_jobs(remaining(), request, runner, report, within_files, processes=processes)
        if record:
            totals = {**summary.as_json(), "inputs": everything, "workers": runner.workers}
            record.write("summary", {**totals, "settings": settings, "ppsd": __version__})
        is_finished = True
    return summary
