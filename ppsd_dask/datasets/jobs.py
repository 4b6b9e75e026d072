"""Pair each input with the names that its result may take. No two share a name, even where case does not count."""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from .. import storage
from ..containers import is_named_like_a_container, split_suffix
from ..engine.settings import Settings
from ..errors import SettingsError, printable
from ..formats import DEFAULT, FOR_SLIDES, Format, require_sink, sink_for
from ..storage.ownership import Role
from . import search
from .inputs import Group, Inputs, is_file_name, is_plain_folder
from .selection import Selection

_TIFF_KIN = (".svs", ".scn", ".bif", ".ndpi", ".btf", ".qptiff", ".tf8", ".dcm")


@dataclass(frozen=True, slots=True)
class Job:
    """One input, the names that its result may take, and the run's options."""

    input: str
    output: str  # of an image
    own_name: str  # of a container, or of a file that is no image and is copied along
    settings: Settings = field(compare=False, repr=False)
    selection: Selection = field(compare=False, repr=False)
    path: str = ""  # below the run's root, as patterns see it
    found: bool = False  # by searching a folder or glob, so it need not be an image
    copy: str | None = None  # where an image goes as it is, if it has nothing to gain
    former: str | None = None  # the name that its result had before a rival for it came or went
    recorded: tuple[str, ...] = ()  # those of its names where the record shows a copy, or its former result
    roles: tuple[tuple[str, Role], ...] = ()  # those of its names that are among the run's inputs
    has_default_type: bool = False  # nobody chose its result's type
    is_dry_run: bool = False  # it is only planned, as if no result existed

    @classmethod
    def dry_run(
        cls, location: str, settings: Settings, selection: Selection, path: str = "", found: bool = False
    ) -> "Job":
        """Return the job that a run would have, with bare names for its results."""
        name, sink = storage.file_name(location.rstrip("/")), settings.sink or DEFAULT
        output = _SameTypeNames(()).of(name, "") if settings.keeps_type else _stem_of(name) + sink.suffixes[0]
        copy = name if settings.keeps_type else output if sink.is_lossy else None
        has_default_type = settings.format is None
        return cls(
            location,
            output,
            name,
            settings,
            selection,
            path,
            found,
            copy,
            has_default_type=has_default_type,
            is_dry_run=True,
        )

    @property
    def as_tiff(self) -> str:
        """The result's name if its usual type cannot hold the input."""
        return _stem_of(self.output) + FOR_SLIDES.suffixes[0]

    def role_of(self, location: str) -> Role:
        return dict(self.roles).get(location, Role.NONE)


def _stem_of(name: str) -> str:
    return posixpath.splitext(name)[0]


def is_named_like_a_slide(name: str) -> bool:
    return name.lower().endswith(_TIFF_KIN)


def _key(stem: str) -> int:
    return hash(stem.casefold())  # a folder may hold millions


class _Stems:
    """The stems of one folder's results.

    Images that differ only in extension keep it: a.jpg and a.webp give a.jpg.png and a.webp.png.
    """

    def __init__(self, names: Iterable[str], is_image: Callable[[str], bool]) -> None:
        self._owners: dict[int, str | None] = {}  # of each stem
        self._longer: dict[str, str] = {}
        rivals = defaultdict(list)
        for name in names:
            if (earlier := self._owners.setdefault(_key(_stem_of(name)), name)) != name:
                rivals[str(earlier)].append(name)
        for earlier, later in rivals.items():
            images = list(filter(is_image, (earlier, *later)))
            owner = self._owners[_key(_stem_of(earlier))] = images[0] if len(images) == 1 else None
            for name in (earlier, *later):
                if name != owner:
                    self._lengthen(name)

    def _lengthen(self, name: str) -> None:
        stem, number = name, 1
        while _key(stem) in self._owners:
            number += 1
            stem = f"{name}-{number}"
        self._owners[_key(stem)], self._longer[name] = name, stem

    def of(self, name: str) -> str:
        return self._longer.get(name) or _stem_of(name)

    def former(self, name: str) -> str | None:
        """Return the stem that a file had before a rival came or went, unless that is now another's."""
        stem = _stem_of(name) if name in self._longer else name
        return None if self._owners.get(_key(stem)) else stem


def _marked_name(name: str, mark: str) -> str:
    """Return the name of a copy, or of a result of the input's own type.

    >>> _marked_name("a.ome.tif", ".restored"), _marked_name("a.tar.gz", ".restored")
    ('a.restored.ome.tif', 'a.restored.tar.gz')
    """
    stem, suffix = split_suffix(name)
    if stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    return stem + mark + suffix


class _SameTypeNames:
    """The names of one folder's results under --format same.

    A type that ppsd cannot write becomes PNG, or TIFF for a slide: a.bmp gives a.bmp.png.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._taken = {_key(name) for name in names if sink_for(name) in (DEFAULT, FOR_SLIDES)}

    def of(self, name: str, mark: str) -> str:
        if sink_for(name):
            return _marked_name(name, mark)
        suffix = (FOR_SLIDES if is_named_like_a_slide(name) else DEFAULT).suffixes[0]
        stem, number = name, 1
        while _key(stem + suffix) in self._taken:
            number += 1
            stem = f"{name}-{number}"
        return stem + mark + suffix


def _without_queries(group: Group) -> dict[str, str]:
    """Return the file name for each web address. Those that differ only in their query get a hash of it."""
    if not storage.is_web(group.folder):
        return {}
    addresses = {name: storage.join(group.folder, name) for name in group.names}
    uses = Counter(map(storage.file_name, addresses.values()))
    return {
        name: storage.file_name(each, distinct=uses[storage.file_name(each)] > 1) for name, each in addresses.items()
    }


def require_quality(sink: Format) -> None:
    """Raise a SettingsError unless results of this type take --quality."""
    if not sink.takes_quality:
        raise SettingsError(f"{sink.title} is lossless, so it takes no --quality; see --format")


def check_quality(inputs: Inputs, sink: Format | None) -> None:
    """Refuse --quality if all results will be of this type, and it is lossless."""
    if inputs.settings.quality is None or sink is None or sink.takes_quality:
        return
    paths = (inputs.path_to(*each) for each in inputs.named)
    has_members = inputs.selection.containers or any(map(is_named_like_a_container, paths))
    if inputs.settings.sink or not has_members:  # members keep their own type
        require_quality(sink)


class Jobs:
    """A run's jobs. Several inputs are mirrored into the output folder; without one, results go beside them."""

    def __init__(self, inputs: Inputs, output: str | None) -> None:
        self.inputs, self.output, self.settings, self.selection = inputs, output, inputs.settings, inputs.selection
        self.spools: dict[str, str] = {}  # the files that stand in for pipes
        self.is_single = inputs.is_one_name and not (self.selection.lists or self.selection.shard)
        self.names_one_file = bool(output and self.is_single and is_file_name(output))
        self.is_single &= self.names_one_file or self.selection.root is None
        self._check_output(output or "")
        check_quality(inputs, self.image_sink)

    def _check_output(self, output: str) -> None:
        if self.selection.root is not None and not output:
            raise SettingsError("--root says what the output folder mirrors, so it needs -o")
        if self.selection.copy_others and (not output or self.names_one_file):
            raise SettingsError("--copy-others fills an output folder, so it needs -o FOLDER")
        if self.selection.copy_others and storage.absolute(output).rstrip("/") == self.inputs.root:
            raise SettingsError(
                f"{printable(output)}: is the dataset itself, which is never changed; name a new folder"
            )
        if not self.names_one_file:
            if (sink_for(output) or is_named_like_a_container(output)) and is_file_name(output):
                raise SettingsError(
                    f"{printable(output)}: several inputs need a folder as output; --format sets the type"
                )
        elif not is_named_like_a_container(output):
            (named,) = self.inputs.named
            sink = require_sink(output)
            wanted = (
                sink_for(storage.file_name(storage.join(*named))) if self.settings.keeps_type else self.settings.sink
            )
            if wanted and wanted.family != sink.family:
                raise SettingsError(f"{printable(output)}: its name does not match --format {self.settings.format}")

    @property
    def image_sink(self) -> Format | None:
        """The type of all images' results, or None if it depends on each input."""
        if self.output and self.names_one_file:
            return sink_for(self.output)
        return None if self.settings.keeps_type else self.settings.sink or DEFAULT

    @property
    def folder(self) -> str | None:
        """The output folder of a run over several inputs, which keeps a record."""
        return storage.absolute(self.output).rstrip("/") if self.output and not self.is_single else None

    def _neighbours(self, group: Group) -> Iterable[str]:
        """Return the names that may rival a group's. With --root, they do not depend on which files are inputs."""
        folder, is_part = group.folder, self.selection.root is not None and not group.is_whole
        if is_part and not storage.is_web(folder) and is_plain_folder(folder or "/"):
            return sorted({*group.names, *search.inputs_in(folder)})
        return group.names

    def _takes_an_images_name(self, folder: str, name: str) -> bool:
        location = storage.join(folder, name)
        try:
            if location in self.spools or (self.selection.copy_others and sink_for(name)):
                return True
            why = search.why_skipped(sniffed := search.sniff_input(location), takes_containers=self.inputs.takes_slides)
            return why is None and sniffed.is_image
        except OSError:
            return False

    def output_folder(self, folder: str) -> str:
        if self.output:
            return f"{storage.absolute(self.output).rstrip('/')}/{self.inputs.path_of(folder)}"
        is_read_only = storage.is_web(folder) or storage.is_within_a_file(folder)
        if is_read_only or storage.is_descriptor(f"{folder}/0") or folder == "/dev":
            folder = storage.absolute(".").rstrip("/")
        return f"{folder}/"

    def _jobs_in(self, group: Group) -> Iterator[Job]:
        into, mark, sink = self.output_folder(group.folder), "" if self.output else ".restored", self.image_sink
        plain = _without_queries(group)
        given = {name: with_query for with_query, name in plain.items()}
        neighbours = given or self._neighbours(group)
        if self.settings.keeps_type:
            same_type = _SameTypeNames(neighbours)
        else:
            stems = _Stems(neighbours, lambda name: self._takes_an_images_name(group.folder, given.get(name, name)))
        for entry, is_found in group.names.items():
            if not self.inputs.is_own(group.folder, entry):
                continue
            location, name = storage.join(group.folder, entry), plain.get(entry, entry)
            own_name, former = into + _marked_name(name, mark), None
            if self.output and self.names_one_file:
                output = own_name = storage.absolute(self.output.rstrip("/"))
            elif sink is None:
                output = into + same_type.of(name, mark)
            else:
                output = into + stems.of(name) + mark + sink.suffixes[0]
                former = (stem := stems.former(name)) and into + stem + mark + sink.suffixes[0]
            yield Job(
                self.spools.get(location, location),
                output,
                own_name,
                self.settings,
                self.selection,
                path=self.inputs.path_to(group.folder, entry),
                found=is_found,
                copy=own_name if self.settings.keeps_type else output if sink and sink.is_lossy else None,
                former=former,
                has_default_type=not (self.settings.format or self.names_one_file),
            )

    def __iter__(self) -> Iterator[Job]:
        for group in self.inputs.groups():
            yield from self._jobs_in(group)
