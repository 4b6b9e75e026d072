"""The survey: the jobs of a run, decided and planned as if no result existed, and then priced."""

import contextlib
import dataclasses
import hashlib
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Set
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import containers, storage
from ..clusters import Progress, Runner, Task
from ..errors import DiskFullError, InputError, OutputError, SettingsError, printable, reading
from ..formats import DEFAULT, SniffedFile
from ..storage.spill import Spill
from ..storage.urls import identity
from . import members
from .batch import runner_for_jobs
from .decision import Copy, Skip, Write, WriteContainer, decide
from .indexes import INDEX
from .inputs import Inputs
from .jobs import Job, check_quality
from .outcomes import failure_line
from .search import is_container, sniff_input
from .survey_totals import COLUMNS, FAILED, Finding, Price, Row, Totals

if TYPE_CHECKING:
    from ..engine.inspection import Inspection, Prediction

_FEW_INPUTS = 16  # the driver may look into each of them
_JOBS_AHEAD = 64  # enough to choose between threads and processes
_FED_BY_THE_DRIVER = 16  # workers, whom one reader of containers keeps busy
_MOST_IN_ONE_TASK = 2**31  # bytes of a container
_HASHED_UP_TO, _HASHED_FOR_A_REGION = 2**27, 2**20  # bytes

Share = tuple[Job, Set[int] | None]  # an input, and which of its members, if not all
Step = tuple[Job, Callable[..., list[Finding]], tuple[Any, ...]] | Finding  # a call on a job, or what needs none


def _finding(job: Job, item: members.Item | None, **values: Any) -> Finding:
    """Return a finding with a row. A missing estimate is NaN, so that comparing it is false and no error."""
    row: Row = dict.fromkeys(COLUMNS) | values
    if row["estimated_psnr"] is None:
        row["estimated_psnr"] = math.nan
    return Finding(job, row | {"member": item and item.name}, item.number if item else None)


def _failed(job: Job, item: members.Item | None, fault: Exception | str, **facts: Any) -> Finding:
    """Return a fault as a row. Raise it if the other inputs cannot go on either."""
    if isinstance(fault, DiskFullError | SettingsError):
        raise fault
    name = item.name if item else job.input
    line = fault if isinstance(fault, str) else failure_line(name, fault)
    return _finding(job, item, **facts, action=FAILED, error=line.removeprefix(f"{printable(name)}: "))


def _price(prediction: "Prediction") -> Price:
    return Price(prediction.action == "restore", prediction.seconds, prediction.cost.result_bytes)


def _priced(
    job: Job, item: members.Item | None, inspection: "Inspection", data: bytes | None, thresholds: bool
) -> Finding:
    facts = inspection.facts()
    try:
        prediction = inspection.prediction
        if_chosen = _price(inspection.if_chosen) if thresholds else None
        if_spared = _price(inspection.if_spared) if thresholds else None
    except (InputError, OutputError) as error:  # the run would fail on it too
        return _failed(job, item, error, **facts)
    facts |= {"action": prediction.action, "seconds": prediction.seconds, "result_bytes": prediction.cost.result_bytes}
    finding = _finding(job, item, **facts, messages="; ".join(prediction.messages) or None)
    digest = hashlib.sha256(data).hexdigest()[:32] if data else None
    return dataclasses.replace(finding, digest=digest, if_chosen=if_chosen, if_spared=if_spared)


def inspect_job(job: Job, sniffed: SniffedFile) -> "Inspection | Skip | Copy | WriteContainer":
    """Decide on a job as a run would, and inspect the image that it would write."""
    from ..engine.cost import cpu_seconds
    from ..engine.inspection import Inspection

    # An image that --below spares forgets its coding, so the threshold is applied after the estimate.
    chosen = dataclasses.replace(job, settings=dataclasses.replace(job.settings, below=None))
    decision, seconds = cpu_seconds(partial(decide, chosen, sniffed=sniffed))
    if not isinstance(decision, Write):
        assert isinstance(decision, Skip | Copy | WriteContainer)
        return decision
    with reading(job.input):
        size = len(sniffed.content) if sniffed.content else storage.total_size(job.input)
    return Inspection(decision.source, seconds, job.input, size, job.settings, decision.plan_for)


def _survey_member(job: Job, item: members.Item, thresholds: bool) -> list[Finding]:
    from ..engine.cost import cpu_seconds
    from ..engine.inspection import Inspection
    from ..engine.opening import open_picture
    from .members.planning import plan_member

    settings = item.settings(job.settings, job.selection.within(job.path))
    content, chosen = storage.NamedBytes.of(item.data, item.name), dataclasses.replace(settings, below=None)
    try:
        source, seconds = cpu_seconds(partial(open_picture, content, chosen))
        planner = partial(plan_member, item, settings, settings.sink)
        inspection = Inspection(source, seconds, item.name, len(content), settings, planner)
        return [_priced(job, item, inspection, content, thresholds)]
    except InputError as error:
        if item.may_be_no_picture:
            return [Finding(job, member=item.number, other_bytes=len(content))]
        return [_failed(job, item, error, bytes=len(content))]


def images_in(job: Job, only: Set[int] | None = None) -> Iterator[members.Item | Finding]:
    """Yield a container's images with their bytes, and findings about whatever else it holds."""
    sink, selection, in_images = job.settings.sink, job.selection.within(job.path), 0
    try:
        with reading(job.input), containers.open_container(job.input) as container:
            for item in members.items_in(container, sink.suffixes[0] if sink else None, only=only, selection=selection):
                if item.status == members.WAITING:
                    in_images += len(item.data)
                    yield item
                elif item.status == members.FAILED:
                    yield _failed(job, item, item.messages[0])
            if only is None:
                yield Finding(job, other_bytes=max(0, container.size - in_images))
    except InputError as error:
        yield _failed(job, None, error)


def _survey_container(job: Job, only: Set[int] | None, thresholds: bool) -> list[Finding]:
    findings = []
    for each in images_in(job, only):
        findings += [each] if isinstance(each, Finding) else _survey_member(job, each, thresholds)
    return findings


def survey_job(job: Job, thresholds: bool) -> list[Finding]:
    """Return the findings about one input. With `thresholds`, each image is priced both restored and spared."""
    size = data = None
    try:
        with reading(job.input):
            sniffed = sniff_input(job.input, keeps_content=True)
            size = storage.total_size(job.input) if sniffed.head else None
            if sniffed.is_image and size and size <= (_HASHED_FOR_A_REGION if job.settings.region else _HASHED_UP_TO):
                data = sniffed.content or storage.read_bytes(job.input)
                sniffed = sniffed if sniffed.may_be_streamed else dataclasses.replace(sniffed, content=data)
        match found := inspect_job(job, sniffed):
            case Skip() | Copy():
                is_copied = isinstance(found, Copy) or (found.why == INDEX and job.selection.copy_others)
                return [Finding(job, other_bytes=size or 0 if is_copied else 0, why_skipped=str(found.why))]
            case WriteContainer():
                return _survey_container(job, None, thresholds)
        return [_priced(job, None, found, data, thresholds)]
    except Exception as error:
        return [_failed(job, None, error, bytes=size)]


def _is_opened_as_container(job: Job) -> bool:
    """Return True for a container that a run would open. Whatever cannot be read is none, and fails in its turn."""
    try:
        with reading(job.input):
            sniffed = sniff_input(job.input)
        return is_container(sniffed) and isinstance(decide(job, sniffed=sniffed), WriteContainer)
    except InputError:
        return False


def _list_images(job: Job) -> tuple[list[int], int] | None:
    """Return the numbers of a container's images and the size of all else in it, or None if it is no container."""
    if not _is_opened_as_container(job):
        return None
    selection = job.selection.within(job.path)
    with reading(job.input), containers.open_container(job.input) as container:
        sizes = {each.number: each.size for each in container.members() if members.is_wanted(each, selection)}
        return list(sizes), max(0, container.size - sum(sizes.values()))


def _in_order(steps: Iterable[Step], runner: Runner) -> Iterator[Finding]:
    """Run the steps, and yield their findings in the steps' order, however the workers finish."""
    finished: dict[int, list[Finding]] = {}

    def give_up(number: int, job: Job, error: Exception) -> None:
        finished[number] = [_failed(job, None, error)]

    def tasks() -> Iterator[Task]:
        for number, step in enumerate(steps):
            if isinstance(step, Finding):
                finished[number] = [step]
            else:
                job, function, arguments = step
                yield Task(
                    function, (job, *arguments), partial(finished.__setitem__, number), partial(give_up, number, job)
                )

    turn = 0
    with contextlib.closing(runner.stream(tasks())) as stream:
        for _ in itertools.chain(stream, [None]):
            while turn in finished:
                yield from finished.pop(turn)
                turn += 1


def _sampling_key(path: str, number: int) -> int:
    """Return the hash by which files and members are drawn, so that a larger sample holds a smaller one."""
    digest = hashlib.blake2b(f"{number} {path}".encode(errors="surrogatepass"), digest_size=7)
    return int.from_bytes(digest.digest(), "big")


class Survey:
    """A survey of some inputs, or of a sample of their images. `findings` runs it, and fills `totals`."""

    def __init__(
        self, inputs: Inputs, sample: int | None, may_be_written: Callable[[str], bool], *, thresholds: bool = False
    ) -> None:
        if sample is not None and (not isinstance(sample, numbers.Integral) or sample < 1):
            raise SettingsError(f"a sample is a whole number of images from 1 up, not {sample!r}")
        check_quality(inputs, None if inputs.settings.keeps_type else inputs.settings.sink or DEFAULT)
        self.inputs, self.sample, self.thresholds = inputs, sample, thresholds
        self.census, self.totals = inputs.census(may_be_written), Totals()
        self.spools: dict[str, str] = {}  # the files that stand in for pipes
        self._firsts = Spill("CREATE TABLE firsts (digest PRIMARY KEY, input) WITHOUT ROWID")

    def _job(self, folder: str, name: str, is_found: bool) -> Job:
        inputs, location = self.inputs, storage.join(folder, name)
        path = inputs.path_to(folder, name)
        return Job.dry_run(self.spools.get(location, location), inputs.settings, inputs.selection, path, is_found)

    def _files(self) -> Iterator[tuple[str, str, bool]]:
        return (
            (each.folder, each.name, each.is_found)
            for each in self.inputs
            if self.inputs.is_own(each.folder, each.name)
        )

    def _may_be_container(self, name: str, is_found: bool) -> bool:
        """Return True if the driver should look for members. Any other container is found out by its worker."""
        is_taken = self.inputs.selection.containers or not is_found
        return is_taken and (self.census.own <= _FEW_INPUTS or containers.is_named_like_a_container(name))

    def _steps(self, job: Job, only: Set[int] | None, workers: int) -> Iterator[Step]:
        """Yield a job's steps. The driver deals out members, unless a large cluster has containers for all."""
        if only is None and not (self._may_be_container(job.path, job.found) and _is_opened_as_container(job)):
            yield job, survey_job, (self.thresholds,)
        elif (
            _FED_BY_THE_DRIVER < workers <= self.census.own
            and (storage.signature(job.input) or (0,))[0] < _MOST_IN_ONE_TASK
        ):
            yield job, _survey_container, (only, self.thresholds)
        else:
            for each in images_in(job, only):
                yield each if isinstance(each, Finding) else (job, _survey_member, (each, self.thresholds))

    def _run(self, shares: Iterator[Share], runner: Runner, processes: bool) -> Iterator[Finding]:
        first = list(itertools.islice(shares, _JOBS_AHEAD))
        steps = (step for share in itertools.chain(first, shares) for step in self._steps(*share, runner.workers))
        return _in_order(steps, runner_for_jobs([job for job, _ in first], runner, processes))

    def _count(self, finding: Finding, *, is_drawn: bool = False) -> Finding:
        """Name a finding's row and the row that it duplicates, and add it to the totals."""
        if row := finding.row:
            name = identity(
                next((pipe for pipe, file in self.spools.items() if file == finding.job.input), finding.job.input)
            )
            row |= {"input": name} if row["member"] is None else {"input": f"{name}/{row['member']}", "container": name}
        if row and finding.digest:
            if earlier := list(self._firsts.read("SELECT input FROM firsts WHERE digest = ?", finding.digest)):
                row["duplicate_of"] = earlier[0][0]
            else:
                self._firsts.write("INSERT INTO firsts VALUES (?, ?)", [(finding.digest, row["input"])])
        self.totals.add(finding, is_drawn=is_drawn)
        return finding

    def _list_population(self, runner: Runner) -> tuple[Spill, list[Finding]]:
        """Return all files and members by their sampling keys, and what listing the containers found besides."""
        population, findings = Spill("CREATE TABLE population (key, folder, name, is_found, number)"), []

        def add(file: tuple[str, str, bool], listed: tuple[list[int], int] | None) -> None:
            path, numbers = self.inputs.path_to(*file[:2], distinct=True), listed[0] if listed else [-1]
            rows = ((_sampling_key(path, each), *file, each) for each in numbers)
            population.write("INSERT INTO population VALUES (?, ?, ?, ?, ?)", rows)
            self.totals.population += len(numbers)
            if listed:
                findings.append(Finding(self._job(*file), other_bytes=listed[1]))

        def give_up(job: Job, error: Exception) -> None:
            findings.append(_failed(job, None, error))

        def tasks() -> Iterator[Task]:
            for file in self._files():
                if self._may_be_container(self.inputs.path_to(*file[:2]), file[2]):
                    yield Task(_list_images, (job := self._job(*file),), partial(add, file), partial(give_up, job))
                else:
                    add(file, None)

        runner.run(tasks())
        return population, findings

    def _sampled(self, size: int, runner: Runner, processes: bool, progress: Progress) -> Iterator[Finding]:
        """Yield the findings of a sample. What turns out to be no image is made up for by further draws."""
        population, findings = self._list_population(runner)
        yield from map(self._count, findings)
        totals, before = self.totals, self.totals.rows
        rest = population.read("SELECT folder, name, is_found, number FROM population ORDER BY key, folder, name")
        while (missing := min(size - (totals.rows - before), totals.population - totals.draws)) > 0:
            totals.draws += missing
            drawn: dict[Job, set[int]] = {}
            for folder, name, is_found, number in sorted(itertools.islice(rest, missing)):
                drawn.setdefault(self._job(folder, name, bool(is_found)), set()).add(number)
            shares = ((job, None if -1 in numbers else numbers) for job, numbers in drawn.items())
            for finding in self._run(shares, runner, processes):
                yield self._count(finding, is_drawn=True)
                progress("files", totals.rows - before, min(size, totals.population))

    def findings(self, runner: Runner, processes: bool, progress: Progress) -> Iterator[Finding]:
        """Yield the findings in the order of the inputs. The work goes on only as they are taken."""
        if self.sample:
            yield from self._sampled(self.sample, runner, processes, progress)
            return
        done = 0
        for finding in self._run(((self._job(*file), None) for file in self._files()), runner, processes):
            yield self._count(finding)
            if finding.member is None:
                progress("files", done := done + 1, self.census.own)
            else:
                progress("images", self.totals.rows, None)
