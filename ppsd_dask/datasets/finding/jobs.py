"""Pair each input with the names that its result may take."""

import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ... import storage
from ...containers import is_named_like_a_container
from ...errors import SettingsError, printable
from ...formats import CHOICES, DEFAULT, FOR_SLIDES, SINKS, Format, require_sink, sink_for, sniff
from ...storage.ownership import Role
from . import naming, search
from .inputs import Group, Inputs, is_plain_folder

SAME = "same"


@dataclass(frozen=True, slots=True)
class Job:
    input: str
    output: str  # of a picture
    own_name: str  # of a container, or of a file that is no picture and is copied along
    found: bool = False  # by searching a folder or glob, so it need not be a picture
    copy: str | None = None  # where a picture goes as it is, if it has nothing to gain
    keeps_type: bool = False
    former: str | None = None  # the name that its result had before a rival for it came or went
    recorded: tuple[str, ...] = ()  # those of its names where the record shows a copy, or its former result
    roles: tuple[tuple[str, Role], ...] = ()  # those of its names that are among the run's inputs
    path: str = ""  # below the run's root, as patterns see it
    has_default_type: bool = False  # nobody chose its result's type

    @property
    def as_tiff(self) -> str:
        """The result's name if its usual type cannot hold the input."""
        return naming.stem_of(self.output) + FOR_SLIDES.suffixes[0]

    def role_of(self, location: str) -> Role:
        return dict(self.roles).get(location, Role.NONE)


def chosen_format(kind: str | None, *, copies_others: bool) -> str | None:
    """Return the checked --format. A copied dataset keeps its names unless another is given."""
    if kind not in (None, *CHOICES):
        raise SettingsError(f"format must be one of {', '.join(CHOICES)}, not {kind!r}")
    return kind or (SAME if copies_others else None)


def is_file_name(output: str) -> bool:
    """Whether -o, given with one input, names the result itself."""
    sink = sink_for(output)
    is_folder = not (sink and sink.is_store) and is_plain_folder(output)
    return not is_folder and bool(sink or posixpath.splitext(storage.public(output))[1])


def _without_queries(group: Group) -> dict[str, str]:
    """Return the file name for each web address. Those that differ only in their query get a hash of it."""
    if not storage.remote.is_web(group.folder):
        return {}
    addresses = {name: storage.join(group.folder, name) for name in group.names}
    uses = Counter(map(storage.file_name, addresses.values()))
    return {
        name: storage.file_name(each, distinct=uses[storage.file_name(each)] > 1) for name, each in addresses.items()
    }


class Jobs:
    """Several inputs are mirrored into the output folder. Without one, each result goes beside its input."""

    def __init__(
        self, inputs: Inputs, output: str | None, kind: str | None, *, is_list: bool, copies_others: bool
    ) -> None:
        if inputs.has_root and not output:
            raise SettingsError("--root says what the output folder mirrors, so it needs -o")
        self.inputs, self.output, self.keeps_type, self.copies_others = inputs, output, kind == SAME, copies_others
        self.sink = SINKS[kind] if kind and not self.keeps_type else None
        self.spools: dict[str, str] = {}  # the files that stand in for pipes
        self.is_single = inputs.is_one_name and not (is_list or inputs.shard)
        self.names_one_file = bool(output and self.is_single and is_file_name(output))
        self._check_output(kind)
        self.is_single &= self.names_one_file or not inputs.has_root

    def _check_output(self, kind: str | None) -> None:
        output = self.output or ""
        if self.copies_others and (not output or self.names_one_file):
            raise SettingsError("--copy-others fills an output folder, so it needs -o FOLDER")
        if self.names_one_file and not is_named_like_a_container(output):
            ((folder, (name,)),) = self.inputs.files.items()
            wanted = sink_for(storage.file_name(storage.join(folder, name))) if self.keeps_type else self.sink
            if require_sink(output).family != (wanted or require_sink(output)).family:
                raise SettingsError(f"{printable(output)}: its name does not match --format {kind}")
        elif (
            not self.names_one_file and (sink_for(output) or is_named_like_a_container(output)) and is_file_name(output)
        ):
            raise SettingsError(f"{printable(output)}: several inputs need a folder as output; --format sets the type")

    @property
    def picture_sink(self) -> Format | None:
        """None if it depends on each input."""
        if self.output and self.names_one_file:
            return sink_for(self.output)
        return None if self.keeps_type else self.sink or DEFAULT

    @property
    def folder(self) -> str | None:
        """The output folder of a run over several inputs, which keeps a record."""
        return storage.absolute(self.output).rstrip("/") if self.output and not self.is_single else None

    def _neighbours(self, group: Group) -> Iterable[str]:
        """With a root, a name must not depend on which of its folder's files are inputs."""
        folder = group.folder
        if (
            self.inputs.has_root
            and not group.is_whole
            and not storage.remote.is_web(folder)
            and is_plain_folder(folder or "/")
        ):
            return sorted({*group.names, *search.inputs_in(folder)})
        return group.names

    def _takes_a_pictures_name(self, folder: str, name: str) -> bool:
        location = storage.join(folder, name)
        try:
            if location in self.spools or (self.copies_others and sink_for(name)):
                return True
            head = search.head_if_a_file(location)
            why = search.why_skipped(location, head, takes_containers=self.inputs.takes_slides)
            return why is None and sniff(location).is_image
        except OSError:
            return False

    def output_folder(self, folder: str) -> str:
        if self.output:
            return f"{storage.absolute(self.output).rstrip('/')}/{self.inputs.path_of(folder)}"
        is_read_only = storage.remote.is_web(folder) or storage.is_within_a_file(folder)
        if is_read_only or storage.is_descriptor(f"{folder}/0") or folder == "/dev":
            folder = storage.absolute(".").rstrip("/")
        return f"{folder}/"

    def _jobs_in(self, group: Group) -> Iterator[Job]:
        into, mark, sink = self.output_folder(group.folder), "" if self.output else ".restored", self.picture_sink
        has_default_type = not (self.sink or self.keeps_type or self.names_one_file)
        plain = _without_queries(group)
        given = {name: with_query for with_query, name in plain.items()}
        neighbours = given or self._neighbours(group)
        if self.keeps_type:
            same_type = naming.SameTypeNames(neighbours)
        else:
            stems = naming.Stems(
                neighbours, lambda name: self._takes_a_pictures_name(group.folder, given.get(name, name))
            )
        for entry in self.inputs.share(group):
            name = plain.get(entry, entry)
            location, own_name, former = storage.join(group.folder, entry), into + naming.own_name(name, mark), None
            if self.output and self.names_one_file:
                output = own_name = storage.absolute(self.output.rstrip("/"))
            elif sink is None:
                output = into + same_type.of(name, mark)
            else:
                output = into + stems.of(name) + mark + sink.suffixes[0]
                former = (stem := stems.former(name)) and into + stem + mark + sink.suffixes[0]
            copy = own_name if self.keeps_type else output if sink and sink.is_lossy else None
            location = self.spools.get(location, location)
            path = self.inputs.path_to(group.folder, entry)
            yield Job(
                location,
                output,
                own_name,
                group.names[entry],
                copy,
                self.keeps_type,
                former,
                path=path,
                has_default_type=has_default_type,
            )

    def __iter__(self) -> Iterator[Job]:
        for group in self.inputs.groups():
            yield from self._jobs_in(group)
