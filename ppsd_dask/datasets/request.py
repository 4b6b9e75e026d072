"""What a run is asked to do with each of its inputs."""

from dataclasses import dataclass, field
from functools import cached_property

from ..engine.destination import Place
from ..engine.settings import Settings
from ..formats import Format
from .selection import Selection

COPY = "copy"  # stands before the method of a run that left a file as it was
INCOMPLETE = ", incomplete"  # follows the method of a container in which some members failed
EARLIER = ", earlier release"  # follows the method of a result that today's rules for datasets would not give


@dataclass(frozen=True)
class Request:
    settings: Settings
    overwrite: bool = False
    update: bool = False
    keep_times: bool = False
    containers: bool = False  # a search takes them, and DICOM
    copy_others: bool = False
    member_sink: Format | None = None  # the type for restored members, where their container allows another
    selection: Selection = field(default_factory=Selection)
    keeps_type: bool = False  # --format same

    @property
    def may_redo(self) -> bool:
        return self.overwrite or self.update

    @cached_property
    def terms(self) -> str:
        """Later ones appear only when given, so that old records hold."""
        later = [name for name in ("containers", "keeps_type") if getattr(self, name)]
        later += ["dataset"] if self.copy_others else []
        later += filter(None, [self.selection.terms])
        return " ".join([self.settings.digest().hexdigest(), str(self.keep_times), *later])

    def is_outdated(self, method: str | None) -> bool:
        """Version 1 named no method, and had no networks."""
        if method is None:
            return self.settings.method == "auto"
        return method != COPY and method.removeprefix(f"{COPY}, ") != self.settings.method_tag


@dataclass(frozen=True)
class ContainerPlan:
    """A container that is to be written again. Each member gets a plan of its own when its turn comes."""

    input: str
    place: Place
    settings: Settings
    member_sink: Format | None
    selection: Selection  # for its members
