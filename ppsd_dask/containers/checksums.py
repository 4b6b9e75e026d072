"""Lists of checksums and sizes inside an archive, such as MD5SUMS, brought up to date with its new members."""

import base64
import hashlib
import posixpath
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable

from ..errors import UnreadableError
from .base import Container, FetchError, Member, Replacement, Replacements, is_checksum_list

# A checksum that is a file's or a folder's name stays.
_CHECKSUM = re.compile(r"(?<!\w)([0-9a-f]{8}|[0-9a-f]{32,128})(?![\w/]|\.\w)", re.IGNORECASE)
# A wheel's RECORD, a JAR's manifest and a web page's "sha384-..." have base64. Its padding stays as it is.
_BASE64 = re.compile(r"(?:(?<=sha\d{3}-)|(?<![\w+/-])(?!sha\d{3}-))(?![0-9a-f]{22})[\w+/-]{22,86}(?![\w+/-])", re.ASCII)
_BAG_SIZE, _COMIC_PAGE_SIZE = re.compile(r"(?<=Payload-Oxum: )\d{1,20}"), re.compile(r'(?<=ImageSize=")\d+')
_HASHES = ("md5", "sha1", "sha224", "sha256", "sha384", "sha512", "blake2b")
_LONGEST_ENTRY = 4096  # characters; a longer line lists many files


def _listed_in(text: str) -> set[str]:
    return {*_CHECKSUM.findall(text.lower()), *_BASE64.findall(text)}


def _checksums(data: bytes, lengths: set[int]) -> list[str]:
    """Return the usual checksums of `data` that may have one of these lengths, in hexadecimal and in base64."""
    found = [f"{zlib.crc32(data):08x}"]
    for digest in (hashlib.new(name, usedforsecurity=False) for name in _HASHES):
        if lengths & {2 * digest.digest_size, -(-4 * digest.digest_size // 3)}:
            digest.update(data)
            encoded = (encode(digest.digest()) for encode in (base64.b64encode, base64.urlsafe_b64encode))
            found += [digest.hexdigest(), *(each.decode().rstrip("=") for each in encoded)]
    return found


def _hadoop_checksums(old: bytes, data: bytes) -> bytes:
    """Return a `.NAME.crc` for `data`, with the block size of the `old` one."""
    block = max(1, int.from_bytes(old[4:8], "big"))
    return old[:8] + b"".join(zlib.crc32(data[at : at + block]).to_bytes(4, "big") for at in range(0, len(data), block))


def _encoding(data: bytes) -> str:
    """Return an encoding that gives a list's bytes back exactly. Windows PowerShell writes UTF-16."""
    return "utf-16-le" if data.startswith(b"\xff\xfe") and len(data) % 2 == 0 else "latin-1"


class _Changes:
    """What became of the checksums and sizes of an archive's members."""

    def __init__(self, listed: set[str]) -> None:
        self.listed, self.lengths = listed, set(map(len, listed))
        self.by_checksum: dict[str, list[tuple[str, str, int, int]]] = defaultdict(list)
        self.sizes: dict[str, str] = {}
        self.payload_growth = 0  # of the files under BagIt's data/

    def add(self, name: str, old: bytes, new: bytes) -> None:
        for before, after in zip(_checksums(old, self.lengths), _checksums(new, self.lengths), strict=True):
            if before in self.listed:
                self.by_checksum[before].append((name, after, len(old), len(new)))
        if new != old:
            self.sizes[str(len(old))] = str(len(new))
            self.payload_growth += (len(new) - len(old)) * ("/data/" in f"/{name}")

    def _updated_line(self, line: str, list_name: str) -> str:
        is_one_entry, sizes = len(line) <= _LONGEST_ENTRY, {}

        def fit(name: str) -> int:
            """Score how well a member's path fits the line.

            Of members with the same old bytes, a line means the one whose path it has most of.
            """
            parts = name.split("/")
            named = sum("/".join(parts[at:]) in line.replace("\\", "/") for at in range(len(parts)))
            return named + len(posixpath.commonprefix([name, list_name]))

        def update(found: re.Match[str]) -> str:
            if not (members := self.by_checksum.get(found[0].lower() if found.re is _CHECKSUM else found[0])):
                return found[0]
            is_ambiguous = len({each[1] for each in members}) > 1
            _, new, old_size, new_size = max(members, key=lambda each: fit(each[0])) if is_ambiguous else members[0]
            sizes[str(old_size)] = str(new_size)
            if found.re is _CHECKSUM:
                return new.upper() if found[0].isupper() else new
            # The old digest may be the same in both alphabets, and only a wheel's is the one for URLs.
            is_for_urls = list_name.endswith("RECORD") or re.search("[-_]", found[0])
            return new.translate(str.maketrans("+/", "-_")) if is_for_urls else new.translate(str.maketrans("-_", "+/"))

        updated = _BASE64.sub(update, _CHECKSUM.sub(update, line))
        size_field = r"(?<![\w./-])\d+(?![\w./-])"
        return re.sub(size_field, lambda found: sizes.get(found[0], found[0]), updated) if is_one_entry else updated

    def updated(self, name: str, text: str) -> str:
        """Return the text of the list called `name`, with the new checksums and sizes."""
        text = _BAG_SIZE.sub(lambda size: str(int(size[0]) + self.payload_growth), text)
        text = _COMIC_PAGE_SIZE.sub(lambda size: self.sizes.get(size[0], size[0]), text)
        return "\n".join(self._updated_line(line, name) for line in text.split("\n"))


def _read_if_possible(member: Member) -> bytes | None:
    try:
        return member.read()
    except FetchError:
        raise
    except UnreadableError:
        return None


def updated_lists(container: Container, replacements: Iterable[Replacement]) -> dict[Replacement, str]:
    """Return the new bytes of each list that `replacements` would make wrong, with its name, in the archive's order."""
    lists = [(each.number, each.name, each.read()) for each in container.members() if is_checksum_list(each.name)]
    hadoop = {name: (number, data) for number, name, data in lists if data.startswith(b"crc\0")}
    texts = [(number, name, data) for number, name, data in lists if name not in hadoop]
    listed = (_listed_in(data.decode(_encoding(data), "surrogatepass")) for *_, data in texts)
    changes, pending, results = _Changes(set().union(*listed)), Replacements(replacements), {}
    for member in container.members():
        if is_checksum_list(member.name) or (old := _read_if_possible(member)) is None:
            continue
        new = pending.take(member.number)
        changes.add(member.name, old, new.data if new else old)
        folder, name = posixpath.split(member.name)
        if new and (beside := posixpath.join(folder, f".{name}.crc")) in hadoop:
            number, data = hadoop[beside]
            results[Replacement(number, _hadoop_checksums(data, new.data))] = beside
    # BagIt's tag manifests list the other lists.
    for number, name, data in sorted(texts, key=lambda each: "tagmanifest-" in each[1]):
        text = changes.updated(name, data.decode(_encoding(data), "surrogatepass"))
        changes.add(name, data, updated := text.encode(_encoding(data), "surrogatepass"))
        if updated != data:
            results[Replacement(number, updated)] = name
    return dict(sorted(results.items(), key=lambda each: each[0].number))
