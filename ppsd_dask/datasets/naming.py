"""What the results of one folder's files are called."""

import posixpath
from collections import defaultdict
from collections.abc import Iterable

from ..writers import format_of
from .search import is_fresh_picture

_TIFF_KIN = (".svs", ".scn", ".bif", ".ndpi", ".btf", ".qptiff", ".tf8")


def stem_of(name: str) -> str:
    return posixpath.splitext(name)[0]


def longer_stems(folder: str, names: Iterable[str]) -> dict[str, str]:
    """Pictures that differ only in extension keep it: a.jpg and a.webp give a.jpg.png and a.webp.png."""
    first: dict[int, str] = {}  # by a hash of the stem, since a folder may hold millions
    rivals = defaultdict(list)
    for name in names:
        if (earlier := first.setdefault(hash(stem_of(name).casefold()), name)) != name:
            rivals[earlier].append(name)
    stems = {}
    for earlier, later in rivals.items():
        pictures = [name for name in (earlier, *later) if is_fresh_picture(f"{folder}/{name}")]
        for name in (earlier, *later):
            if pictures != [name]:
                stem, number = name, 1
                while hash(stem.casefold()) in first:
                    number += 1
                    stem = f"{name}-{number}"
                first[hash(stem.casefold())] = stems[name] = stem
    return stems


def names_of_same_type(name: str, mark: str) -> tuple[str, str]:
    """Of the result, and of a plain copy. A type that ppsd cannot write becomes PNG, or TIFF for a slide."""
    stem, suffix = posixpath.splitext(name)
    if stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    copy = stem + mark + suffix
    return copy if format_of(name) else name + mark + (".tif" if name.lower().endswith(_TIFF_KIN) else ".png"), copy
