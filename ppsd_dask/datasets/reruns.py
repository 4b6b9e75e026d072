"""What lies under a job's names already: its own finished result, something that may be replaced, or neither."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .. import storage
from ..containers.compression import expanded
from ..engine.destination import Place, are_identical
from ..engine.resumable import Workspace, clear_leftovers, is_own_store
from ..engine.settings import Settings
from ..errors import OutputError, printable, reading
from ..formats import read_stamp
from ..storage.origin import Origin
from ..storage.ownership import Claim, InputFiles, Role, claim, is_proven, remove_if_ours
from ..storage.seal import is_edited, refuse_if_edited
from ..storage.stamp import Stamp
from .finding.jobs import Job
from .finding.search import is_copy_beside_its_input
from .records.fingerprints import former_fingerprint, stamp_for
from .request import COPY, EARLIER, INCOMPLETE, Request


class Done(NamedTuple):
    location: str
    method: str | None
    is_ours: bool = True  # otherwise it only has the input's bytes, and is not touched


@dataclass(frozen=True)
class Names:
    """The names of one job."""

    job: Job
    request: Request
    origin: Origin
    stamp_at: Callable[[str], Stamp | None] = read_stamp

    def role_of(self, location: str) -> Role:
        """The driver knows of the other inputs. The job's own is looked at anew, whoever made the job."""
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
            return claim(location, self._is_ours, overwrite=self.request.overwrite, role=role, is_store=is_store)
        except OutputError as refusal:
            return refusal

    def place(self, location: str, stamp: Stamp, *, is_store: bool = False) -> Place:
        request = self.request
        return Place(
            name=location,
            stamp=stamp,
            claim=self._claim(location, is_store=is_store),
            origin=self.origin,
            may_redo=request.may_redo,
            overwrite=request.overwrite,
            is_recorded_copy=location in self.job.recorded,
            stamp_at=self.stamp_at,
        )

    def _refuse_other_work(self, place: Place) -> None:
        """ppsd's own work for another input or other settings goes only if the user says so."""
        if not self.request.may_redo and isinstance(place.claim, Claim) and place.claim.state is not None:
            raise OutputError(
                f"{printable(place.name)}: already exists, from another input or other settings; "
                "use --update or --overwrite"
            )

    def _holds_the_input(self, location: str) -> bool:
        """Whether it has the input's bytes, and is not the input itself."""
        return are_identical(location, self.job.input) and self.role_of(location) is not Role.INPUT

    def _refuse_edited(self, location: str) -> None:
        if not self.request.overwrite:
            refuse_if_edited(location, expanded)

    def for_copy(self, location: str, *, is_certain: bool = False) -> Place | Done:
        """Return the place for a copy of the input. One that ppsd made stands for work not done, and is decided anew.

        Unless the copy `is_certain`, a result under the job's output name is left for `for_result` to judge.
        """
        place = self.place(location, Stamp())
        if not self._holds_the_input(location):
            if place.is_recorded_copy:
                self._refuse_other_work(place)
            elif (is_certain or location != self.job.output) and is_proven(location, self._is_result):
                self._refuse_other_work(place)
                self._refuse_edited(location)
        elif not (self.request.may_redo or place.is_recorded_copy):
            return Done(location, f"{COPY}, {self.request.settings.method_tag}", is_ours=False)
        return place

    def for_result(
        self, settings: Settings, *, is_store: bool = False, terms: str = "", rules: str = ""
    ) -> Place | Done:
        """`terms` are what else decides the result, and `rules` the further terms that earlier releases lacked."""
        job, request, location = self.job, self.request, self.job.output
        with reading(job.input):
            place = self.place(location, stamp_for(job.input, settings, terms + rules), is_store=is_store)
        if location == job.copy and self._holds_the_input(location):
            return place  # any refusal waits, since the input may turn out to be the result
        is_there = storage.exists(location) and self.role_of(location) is not Role.INPUT
        earlier = self.stamp_at(location) if is_there else None
        known = earlier or Workspace.of(location, is_store=is_store).found_stamp()
        if known and not place.has_made(known):
            with reading(job.input):
                place = dataclasses.replace(
                    place, former_fingerprint=former_fingerprint(job.input, settings, known, terms)
                )
        if earlier and place.has_made(earlier):
            method = earlier.method
            if method and place.former_fingerprint and rules and not request.is_outdated(method):
                method += EARLIER
            is_outdated = request.is_outdated(method) or (settings.functions and place.former_fingerprint)
            if not (request.overwrite or (request.update and is_outdated) or (method or "").endswith(INCOMPLETE)):
                clear_leftovers(location, earlier, is_store=is_store)
                is_ours = is_proven(location, self.stamp_at)
                # Setting an edited result's time back would hide the edit from backups.
                return Done(location, method, is_ours and not (request.keep_times and is_edited(location, expanded)))
        elif earlier and isinstance(place.claim, Claim):
            self._refuse_other_work(place)
        place.check_name()
        if earlier and not place.is_recorded_copy:
            self._refuse_edited(location)
        return place

    def remove_superseded(self, kept: str, stamp: Stamp | None) -> None:
        """Of a result and a copy only the newer stays, and an input whose result changed its name keeps one."""
        job = self.job

        def is_untouched(location: str) -> bool:
            return self._is_result(location) and not is_edited(location, expanded)

        def is_former_result(location: str) -> bool:
            found = self.stamp_at(location) if is_untouched(location) else None
            return bool(found and (location in job.recorded or (stamp and found.has_origin_of(stamp))))

        has_two_names = job.keeps_type or self.request.copy_others
        if has_two_names and kept == job.own_name != job.output:
            remove_if_ours(job.output, is_untouched, self.role_of(job.output))
        elif has_two_names and kept != job.own_name:
            remove_if_ours(job.own_name, lambda location: location in job.recorded, self.role_of(job.own_name))
        if job.former and self.request.may_redo:
            remove_if_ours(job.former, is_former_result, self.role_of(job.former))
