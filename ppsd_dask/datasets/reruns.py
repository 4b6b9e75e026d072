"""What lies under a job's names already: its own finished result, something that may be replaced, or neither.

A rerun knows its own work by a result's stamp, or more cheaply by the sizes and times in the run record.
"""

import dataclasses
import hashlib
import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import storage
from ..containers import is_named_like_a_container
from ..containers.compression import expanded
from ..engine.destination import Place, are_identical
from ..engine.migrations import former_settings
from ..engine.resumable import Workspace, is_own_store
from ..engine.settings import Settings
from ..errors import OutputError, printable, reading
from ..formats import read_stamp
from ..formats.sidecars import find_world_file, world_file_names
from ..storage.ownership import Claim, InputFiles, Origin, Role, claim, is_proven, remove_if_ours
from ..storage.stamp import Stamp, is_edited, refuse_if_edited
from ..storage.urls import identity
from .jobs import Job
from .outcomes import COPY, EARLIER, INCOMPLETE, Outcome, is_outdated
from .record import Line
from .search import NEEDS_FLAG, is_copy_beside_its_input

_HASHED_WHOLE = 2**27  # bytes
_HEAD_OF_A_REGION = 2**16
_SKIPPED = "skipped"


def fingerprint(location: str, settings: Settings, terms: str = "", content: bytes | None = None) -> str:
    """Hash the settings and the input's content; for folders and files over 128 MiB, their sizes and times."""
    digest = settings.digest()
    digest.update(terms.encode())
    if content or not (storage.is_zarr(location) or storage.is_folder(location)):
        with storage.open_binary(content or location) as file:
            size = storage.size_of(file)
            if settings.region and size > 2**20 and (signature := storage.signature(location)):  # little of it is read
                digest.update(file.read(_HEAD_OF_A_REGION) + repr(signature).encode())
                return digest.hexdigest()[:32]
            if size <= _HASHED_WHOLE:
                while block := file.read(2**22):
                    digest.update(block)
                return digest.hexdigest()[:32]
            digest.update(file.read(2**20))
    for entry in storage.listing(location):
        digest.update(repr(entry).encode())
    return digest.hexdigest()[:32]


def _extras(location: str) -> bytes:
    """Return what belongs to an input and is not in its fingerprint, such as its world file."""
    if not storage.is_web(location):
        return storage.read_bytes(world) if (world := find_world_file(location)) else b""
    if storage.is_zarr(location):  # a web server lists nothing
        from ..formats.zarr import traces_of

        return repr(traces_of(location)).encode()
    signature = storage.signature(location)
    return repr(signature).encode() if signature and signature[0] > _HASHED_WHOLE else b""


def stamp_for(location: str, settings: Settings, terms: str = "", content: bytes | None = None) -> Stamp:
    """Return the stamp that this input's result gets."""
    extras = hashlib.sha256(found).hexdigest()[:8] if (found := _extras(location)) else Stamp().extras
    return Stamp(fingerprint(location, settings, terms, content), extras, settings.method_tag)


def _short_hash(*facts: object) -> str:
    return hashlib.blake2b(ascii(facts).encode(), digest_size=8).hexdigest()


def input_state(location: str) -> tuple[Any, ...] | None:
    """Return the sizes and times of an input and its world file, or None if they cannot be had cheaply."""
    if (signature := storage.signature(location)) is None:
        return None
    return signature, (world := find_world_file(location)) and storage.signature(world)


def watched_names(job: Job) -> list[str]:
    """Return the names under which a job's result may lie, as far as its input's name tells."""
    may_keep_its_name = job.selection.copy_others or is_named_like_a_container(job.path)
    return list(dict.fromkeys(filter(None, [job.output, job.copy, job.own_name if may_keep_its_name else None])))


def _options_as_text(job: Job) -> str:
    """Return all options that decide a job's outcome. Later ones appear only when given, so that old records hold."""
    settings, selection = job.settings, job.selection
    flags = {"containers": selection.containers, "keeps_type": settings.keeps_type, "dataset": selection.copy_others}
    later = [*(name for name, is_set in flags.items() if is_set), *filter(None, [selection.terms])]
    return " ".join([settings.digest().hexdigest(), str(settings.keep_times), *later])


def job_state(job: Job, of_input: tuple[Any, ...] | None) -> str | None:
    """Return a hash that changes with the job's files and options."""
    if of_input is None:
        return None
    files = [f"{each}/zarr.json" if each.lower().endswith(".zarr") else each for each in watched_names(job)]
    return _short_hash(
        identity(job.input),
        identity(job.output),
        job.found,
        of_input,
        list(map(storage.signature, files)),
        _options_as_text(job),
    )


def copy_state(location: str) -> str:
    """Return a hash by which the record knows a copy, which has no stamp."""
    return _short_hash(identity(location), storage.signature(location))


class Done(NamedTuple):
    """A result or copy that is there already."""

    location: str
    method: str | None
    is_ours: bool = True  # otherwise it only has the input's bytes, and is not touched
    stamp: Stamp | None = None  # of a result, beside which an interrupted run may have left files


@dataclass(frozen=True)
class JobFiles:
    """One job's input as it was when work on it began, and the right to write under the job's names."""

    job: Job
    origin: Origin
    input_state: tuple[Any, ...] | None
    started: float
    stamp_at: Callable[[str], Stamp | None] = read_stamp

    @classmethod
    def of(cls, job: Job) -> "JobFiles":
        started = time.time()
        if job.is_dry_run:
            return cls(job, Origin(job.input, None, None), None, started)
        return cls(job, Origin.of(job.input), input_state(job.input), started)

    def role_of(self, location: str) -> Role:
        """Return what a location is to the run's inputs. The job's own input is looked at anew."""
        is_own_input = storage.exists(location) and InputFiles(self.job.input).role_of(location) is Role.INPUT
        role = Role.INPUT if is_own_input else self.job.role_of(location)
        is_passed_over = role is Role.SEARCHED and is_copy_beside_its_input(location)
        return Role.NONE if is_passed_over else role

    def _is_result(self, location: str) -> bool:
        if storage.is_folder(location):
            return is_own_store(location)
        return self.stamp_at(location) is not None and not are_identical(location, self.job.input)

    def _is_ours(self, location: str) -> bool:
        return location in self.job.recorded or self._is_result(location)

    def _claim(self, location: str, *, is_store: bool = False) -> Claim | OutputError:
        try:
            role = self.role_of(location)
            return claim(location, self._is_ours, overwrite=self.job.settings.overwrite, role=role, is_store=is_store)
        except OutputError as refusal:
            return refusal

    def place(self, location: str, stamp: Stamp, *, is_store: bool = False) -> Place:
        """Return a name with the right to write there, or with the refusal."""
        if self.job.is_dry_run:
            return Place(name=location, stamp=stamp, claim=OutputError("a survey writes no results"))
        return Place(
            name=location,
            stamp=stamp,
            claim=self._claim(location, is_store=is_store),
            origin=self.origin,
            may_redo=self.job.settings.may_redo,
            overwrite=self.job.settings.overwrite,
            is_recorded_copy=location in self.job.recorded,
            stamp_at=self.stamp_at,
        )

    def _refuse_other_work(self, place: Place) -> None:
        """Refuse to replace ppsd's own work for another input or other settings, unless the user says so."""
        if not self.job.settings.may_redo and isinstance(place.claim, Claim) and place.claim.state is not None:
            raise OutputError(
                f"{printable(place.name)}: already exists, from another input or other settings; "
                "use --update or --overwrite"
            )

    def _holds_the_input(self, location: str) -> bool:
        """Return True for a file that has the input's bytes, and is not the input itself."""
        return are_identical(location, self.job.input) and self.role_of(location) is not Role.INPUT

    def _refuse_edited(self, location: str) -> None:
        if not self.job.settings.overwrite:
            refuse_if_edited(location, expanded)

    def for_copy(self, location: str, *, is_certain: bool = False) -> Place | Done:
        """Return the place for a copy of the input. One that ppsd made stands for work not done, and is decided anew.

        Unless the copy `is_certain`, a result under the job's output name is left for `for_result` to judge.
        """
        place = self.place(location, Stamp())
        if self.job.is_dry_run:
            return place
        if not self._holds_the_input(location):
            if place.is_recorded_copy:
                self._refuse_other_work(place)
            elif (is_certain or location != self.job.output) and is_proven(location, self._is_result):
                self._refuse_other_work(place)
                self._refuse_edited(location)
        elif not (self.job.settings.may_redo or place.is_recorded_copy):
            return Done(location, f"{COPY}, {self.job.settings.method_tag}", is_ours=False)
        return place

    def for_result(
        self,
        settings: Settings,
        content: bytes | None = None,
        *,
        is_store: bool = False,
        terms: str = "",
        rules: str = "",
    ) -> Place | Done:
        """Return the place for the job's result, or what shows that it is done. Raise an OutputError if it is taken.

        `terms` are what decides the result beside the settings, and `rules` further terms that earlier releases lacked.
        """
        job, location = self.job, self.job.output
        if job.is_dry_run:
            return self.place(location, Stamp(method=settings.method_tag))
        with reading(job.input):
            place = self.place(location, stamp_for(job.input, settings, terms + rules, content), is_store=is_store)
        if location == job.copy and self._holds_the_input(location):
            return place  # any refusal waits, since the input may turn out to be the result
        is_there = storage.exists(location) and self.role_of(location) is not Role.INPUT
        earlier = self.stamp_at(location) if is_there else None
        known = earlier or Workspace.of(location, is_store=is_store).found_stamp()
        if known and not place.has_made(known) and (former := former_settings(settings, known)):
            with reading(job.input):
                place = dataclasses.replace(place, former_fingerprint=fingerprint(job.input, former, terms, content))
        if earlier and place.has_made(earlier):
            if done := self._finished(place, earlier, has_new_rules=bool(rules)):
                return done
        elif earlier:
            self._refuse_other_work(place)
        place.check_name()
        if earlier and not place.is_recorded_copy:
            self._refuse_edited(location)
        return place

    def _finished(self, place: Place, earlier: Stamp, *, has_new_rules: bool) -> Done | None:
        """Return a result of the same input and settings as done, unless it is to be made again."""
        settings, method = self.job.settings, earlier.method
        if method and place.former_fingerprint and has_new_rules and not is_outdated(method, settings):
            method += EARLIER
        may_be_newer = is_outdated(method, settings) or (settings.functions and place.former_fingerprint)
        if settings.overwrite or (settings.update and may_be_newer) or (method or "").endswith(INCOMPLETE):
            return None
        # Setting an edited result's time back would hide the edit from backups.
        is_ours = is_proven(place.name, self.stamp_at) and not (settings.keep_times and is_edited(place.name, expanded))
        return Done(place.name, method, is_ours, earlier)

    def remove_superseded(self, kept: str, stamp: Stamp | None) -> None:
        """Remove the job's other results and copies, so that only the one at `kept` stays."""
        job = self.job

        def is_untouched(location: str) -> bool:
            return self._is_result(location) and not is_edited(location, expanded)

        def is_former_result(location: str) -> bool:
            found = self.stamp_at(location) if is_untouched(location) else None
            return bool(found and (location in job.recorded or (stamp and found.has_origin_of(stamp))))

        has_two_names = job.settings.keeps_type or job.selection.copy_others
        if has_two_names and kept == job.own_name != job.output:
            remove_if_ours(job.output, is_untouched, self.role_of(job.output))
        elif has_two_names and kept != job.own_name:
            remove_if_ours(job.own_name, lambda location: location in job.recorded, self.role_of(job.own_name))
        if job.former and job.settings.may_redo:
            remove_if_ours(job.former, is_former_result, self.role_of(job.former))


class Ledger:
    """What the record knows of earlier runs: which jobs are finished, and which unstamped files ppsd made.

    A line's `seen` is its `job_state`, and its `copied` a `copy_state`.
    """

    def __init__(self, lines: Iterable[Line], settings: Settings, inputs: InputFiles) -> None:
        self.inputs = inputs
        self.methods: dict[int, str | None] = {}  # or why it was skipped
        self.copies: set[str] = set()
        self.owners: dict[int, int] = {}  # hashes of each result's name and its input's
        self.failed: set[int] = set()  # hashes of the inputs whose last line must be followed by a better one
        for line in lines:
            if line["type"] == "file":
                (self.failed.add if line["status"] == "failed" else self.failed.discard)(hash(line["input"]))
            if (seen := line.get("seen")) and not settings.overwrite:
                skipped = NEEDS_FLAG if NEEDS_FLAG in line["messages"] else _SKIPPED
                method = skipped if line["status"] == "skipped" else line["method"]
                self.methods[int(seen, 16)] = method and sys.intern(method)
            if copied := line.get("copied"):
                self.copies.add(copied)
            if settings.may_redo and line.get("output"):
                self.owners[hash(line["output"])] = hash(line["input"])

    def _finished(self, job: Job) -> Outcome | None:
        """Return the outcome of a job that the record shows to be finished, without opening a file."""
        state = job_state(job, input_state(job.input)) if self.methods else None
        if not state or (key := int(state, 16)) not in self.methods or hash(identity(job.input)) in self.failed:
            return None
        if (method := self.methods[key]) in (_SKIPPED, NEEDS_FLAG):
            return Outcome(job.input, None, "skipped", () if method == _SKIPPED else (NEEDS_FLAG,))
        if job.settings.update and (is_outdated(method, job.settings) or (job.former and storage.exists(job.former))):
            return None
        *others, last = watched_names(job)
        return Outcome(job.input, next(filter(storage.exists, others), last), "already done", method=method)

    def annotated(self, job: Job) -> Job:
        """Return the job with what only the driver knows of its names."""
        names = watched_names(job)
        recorded = [each for each in names if self.copies and copy_state(each) in self.copies]
        if job.settings.may_redo:  # only then can any other name be replaced or removed
            names += filter(None, [job.own_name, job.as_tiff, job.former, *world_file_names(job.output)[:1]])
            if job.former and self.owners.get(hash(identity(job.former))) == hash(identity(job.input)):
                recorded.append(job.former)
        roles = [(each, role) for each in names if (role := self.inputs.role_of(each)) is not Role.NONE]
        return dataclasses.replace(job, recorded=tuple(recorded), roles=tuple(roles)) if recorded or roles else job

    def _look_up(self, job: Job) -> Job | Outcome:
        try:
            return self._finished(job) or self.annotated(job)
        except OSError:
            return self.annotated(job)

    def sift(self, jobs: Iterable[Job]) -> Iterator[Job | Outcome]:
        """Yield each job, or its outcome if it is known to be done."""
        stream = iter(jobs)
        with ThreadPoolExecutor(storage.remote.AT_ONCE) as pool:
            while some := list(itertools.islice(stream, 256)):
                is_remote = storage.is_url(some[0].input) or storage.is_url(some[0].output)
                yield from (pool.map if is_remote and self.methods else map)(self._look_up, some)
