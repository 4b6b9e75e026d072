"""What the results of one folder's files are called. No two share a name, even where case does not count."""

import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable

from ...containers import split_suffix
from ...formats import DEFAULT, FOR_SLIDES, sink_for

_TIFF_KIN = (".svs", ".scn", ".bif", ".ndpi", ".btf", ".qptiff", ".tf8", ".dcm")


def stem_of(name: str) -> str:
    return posixpath.splitext(name)[0]


def is_named_like_a_slide(name: str) -> bool:
    return name.lower().endswith(_TIFF_KIN)


def _key(stem: str) -> int:
    return hash(stem.casefold())  # a folder may hold millions


class Stems:
    """Pictures that differ only in extension keep it: a.jpg and a.webp give a.jpg.png and a.webp.png."""

    def __init__(self, names: Iterable[str], is_picture: Callable[[str], bool]) -> None:
        self._owners: dict[int, str | None] = {}  # of each stem
        self._longer: dict[str, str] = {}
        rivals = defaultdict(list)
        for name in names:
            if (earlier := self._owners.setdefault(_key(stem_of(name)), name)) != name:
                rivals[str(earlier)].append(name)
        for earlier, later in rivals.items():
            pictures = list(filter(is_picture, (earlier, *later)))
            owner = self._owners[_key(stem_of(earlier))] = pictures[0] if len(pictures) == 1 else None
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
        return self._longer.get(name) or stem_of(name)

    def former(self, name: str) -> str | None:
        """The stem that it had before a rival came or went, unless that is now another's."""
        stem = stem_of(name) if name in self._longer else name
        return None if self._owners.get(_key(stem)) else stem


def own_name(name: str, mark: str) -> str:
    """Of a result of the input's own type, or of a copy.

    >>> own_name("a.ome.tif", ".restored"), own_name("a.tar.gz", ".restored")
    ('a.restored.ome.tif', 'a.restored.tar.gz')
    """
    stem, suffix = split_suffix(name)
    if stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    return stem + mark + suffix


class SameTypeNames:
    """A type that ppsd cannot write becomes PNG, or TIFF for a slide: a.bmp gives a.bmp.png."""

    def __init__(self, names: Iterable[str]) -> None:
        self._taken = {_key(name) for name in names if sink_for(name) in (DEFAULT, FOR_SLIDES)}

    def of(self, name: str, mark: str) -> str:
        if sink_for(name):
            return own_name(name, mark)
        suffix = (FOR_SLIDES if is_named_like_a_slide(name) else DEFAULT).suffixes[0]
        stem, number = name, 1
        while _key(stem + suffix) in self._taken:
            number += 1
            stem = f"{name}-{number}"
        return stem + mark + suffix
