import bz2
import gzip
import io
import lzma
import subprocess
import tarfile

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask.containers import is_container, read_container_stamp
from ppsd_dask.errors import UnreadableError
from tests.containers.support import STAMP, bound_names, members_of, rewritten, tar_of
from tests.support import program

LONG = "folder/" * 20 + "é.jpg"
FILES = [("a.jpg", b"one" * 300), ("a.cls", b"7"), (LONG, b"two"), ("../up.jpg", b"three")]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd", asbytes=True)]


def listing(data):
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        return [(m.name, archive.extractfile(m).read(), m.mtime, m.uname, m.mode) for m in archive.getmembers()]


@pytest.mark.parametrize("dialect", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_only_the_replaced_members_name_and_bytes_change(dialect):
    source = tar_of(FILES, format=dialect)
    expected = listing(source)
    expected[2] = (LONG[:-3] + "webp", b"new" * 999, *expected[2][2:])
    result = rewritten(source, {LONG: b"new" * 999}, ".webp")
    assert listing(result) == expected
    listed = subprocess.run([program("tar"), "-tP", "--quoting-style=literal"], input=result, capture_output=True)
    assert (listed.stdout.decode().splitlines(), listed.stderr) == ([each[0] for each in expected], b"")


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_joined_streams_are_read_to_the_end_and_cut_ones_refused(compress):
    plain = tar_of(FILES)
    source = compress(plain[:2560]) + compress(plain[2560:])
    result = rewritten(source, {"a.jpg": b"new"})
    assert result[:2] == source[:2]
    assert members_of(result) == [("a.jpg", b"new"), *FILES[1:]]
    with pytest.raises(UnreadableError, match="cut off"):
        members_of(source[:-5])
    text = compress(b"no tar" * 999)
    assert not is_container(text, text[:512])


def test_joined_archives_and_what_follows_them_stay():
    source = tar_of(FILES[:2]) + tar_of(FILES[2:]) + b"a signature"
    assert members_of(source) == FILES
    assert source in rewritten(source)


@given(st.integers(512, 8192))
def test_a_cut_anywhere_is_refused(length):
    with pytest.raises(UnreadableError, match="cut off"):
        members_of(tar_of(FILES)[:length])


@pytest.mark.parametrize("damage", [b"x" * 512, bytes(512)])
def test_a_damaged_later_header_is_refused(damage):
    source = tar_of(FILES, format=tarfile.GNU_FORMAT)
    with pytest.raises(UnreadableError, match="damaged"):
        members_of(source[:1536] + damage + source[2048:])


def test_a_comment_stays_and_a_second_stamp_replaces_the_first():
    source = tar_of(FILES, pax_headers={"comment": "a commit"})
    assert read_container_stamp(source, source[:512]) is None
    result = rewritten(rewritten(source), stamp=STAMP.replace("a test", "again"))
    assert result.count(b"ppsd-dask result") == 1
    assert tarfile.TarFile(fileobj=io.BytesIO(result)).pax_headers == {"comment": "a commit"}


def test_names_that_would_collide_or_are_linked_to_are_bound():
    names = ["a.jpg", "b.jpg", "b.jpeg", "hard.jpg", "d/soft.jpg", "e.jpg", "twice.jpg", "twice.jpg", "./a.PNG"]
    links = [("h", tarfile.LNKTYPE, "hard.jpg"), ("d/s", tarfile.SYMTYPE, "soft.jpg")]
    source = tar_of([(name, b"old") for name in names], links)
    assert bound_names(source, ".png") == ["a.jpg", "b.jpeg", "hard.jpg", "d/soft.jpg", "twice.jpg", "twice.jpg"]
    assert [each[1] for each in listing(rewritten(source, {"hard.jpg": b"new"}))[-2:]] == [b"new", b"old"]


def test_endless_padding_is_refused():
    with pytest.raises(UnreadableError, match="its padding expands past the limit"):
        members_of(gzip.compress(tar_of(FILES)) + gzip.compress(bytes(2**22)) * 4096)


@pytest.mark.parametrize("dialect", ["gnu", "posix"])
def test_a_sparse_file_is_copied_and_the_next_member_found(tmp_path, dialect):
    with (tmp_path / "holes").open("wb") as file:
        file.seek(2**20)
        file.write(b"end")
    (tmp_path / "a.jpg").write_bytes(b"old")
    data = subprocess.check_output([program("tar"), "cS", f"--format={dialect}", "holes", "a.jpg"], cwd=tmp_path)
    with tarfile.open(fileobj=io.BytesIO(rewritten(data, {"a.jpg": b"new"}))) as result:
        assert [result.extractfile(each).read() for each in result] == [bytes(2**20) + b"end", b"new"]


def test_a_hash_in_a_samples_json_is_named():
    source = tar_of([("a.jpg", b"one"), ("a.json", b'{"key": "a", "sha256": "76", "md5": null}')])
    told = ["sha256 in its JSON files stays as it is, and is no hash of a restored image"]
    assert members_of(rewritten(source, {"a.jpg": b"new"}, messages=told))[1] == members_of(source)[1]
