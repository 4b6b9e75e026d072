import base64
import hashlib
import io
import struct
import subprocess
import tracemalloc
import zipfile
import zlib

import pytest

from ppsd_dask.containers import base, open_container, read_container_stamp
from ppsd_dask.containers import zip as zip_module
from ppsd_dask.containers.checksums import updated_lists
from ppsd_dask.errors import UnreadableError
from tests.containers.support import STAMP, bound_names, members_of, rewritten, zip_of
from tests.support import program

METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


class Pipe(io.BytesIO):
    """Written without seeking, members have their sizes after their data."""

    def seek(self, *_):
        raise OSError


def listing(data):
    archive = zipfile.ZipFile(io.BytesIO(data))
    return [
        (each.filename, archive.read(each), each.compress_type, each.date_time, each.comment, each.extra[:5])
        for each in archive.infolist()
    ]


@pytest.mark.parametrize("kind", [io.BytesIO, Pipe])
@pytest.mark.parametrize("method", METHODS)
def test_only_the_replaced_members_name_and_bytes_change(method, kind):
    files = [("z/", b""), ("z/é.jpg", b"one" * 3000), ("../a.txt", b"two")]
    source = zip_of(files, method, b'{"ComicBookInfo/1.0": {}}', kind)
    assert members_of(source) == files[1:]
    expected = listing(source)
    expected[1] = ("z/é.png", b"new" * 99, *expected[1][2:])
    result = rewritten(rewritten(source, {"z/é.jpg": b"new" * 99}, ".png"), stamp=STAMP.replace("a test", "again"))
    assert listing(result) == expected
    assert zipfile.ZipFile(io.BytesIO(result)).comment == b'{"ComicBookInfo/1.0": {}}'
    assert result.count(b"ppsd-dask result") == 1


def test_large_offsets_go_into_zip64_fields(monkeypatch, tmp_path):
    monkeypatch.setattr(zip_module, "_LARGE", 10)
    result = rewritten(rewritten(zip_of([("a.jpg", b"1"), ("b.jpg", b"2")])), {"a.jpg": b"new"})
    assert b"PK\6\6" in result
    assert members_of(result) == [("a.jpg", b"new"), ("b.jpg", b"2")]
    (tmp_path / "a.zip").write_bytes(result)
    subprocess.run([program("unzip"), "-tq", tmp_path / "a.zip"], check=True)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_two_members_of_one_name_keep_their_own_bytes():
    files = [("a.jpg", b"first"), ("a.jpg", b"second"), ("b.jpg", b"3"), ("c.jpg", b"4"), ("c.png", b"5")]
    assert members_of(rewritten(zip_of(files))) == files
    assert bound_names(zip_of(files), ".png") == ["a.jpg", "a.jpg", "c.jpg"]


def test_a_name_in_shift_jis_keeps_its_bytes():
    name = "漫画".encode("shift_jis")
    source = zip_of([("XXXX.jpg", b"old")]).replace(b"XXXX", name)
    result = rewritten(source, {name.decode("cp437") + ".jpg": b"new"}, ".png")
    assert zipfile.ZipFile(io.BytesIO(result), metadata_encoding="shift_jis").read("漫画.png") == b"new"


def test_a_unicode_name_follows_the_new_type():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        info = zipfile.ZipInfo("e.jpg")
        info.extra = struct.pack("<HHBI", 0x7075, 11, 1, zlib.crc32(b"e.jpg")) + "é.jpg".encode()
        archive.writestr(info, b"old")
    name = members_of(file.getvalue())[0][0]
    result = rewritten(file.getvalue(), {name: b"new"}, ".png")
    assert result.count(struct.pack("<I", zlib.crc32(b"e.png")) + "é.png".encode()) == 2


def test_encrypted_and_damaged_members_are_told_and_copied(tmp_path):
    (tmp_path / "secret.jpg").write_bytes(b"secret")
    (tmp_path / "a.zip").write_bytes(zip_of([("bad.jpg", b"intact"), ("a.jpg", b"old")], zipfile.ZIP_STORED))
    subprocess.run([program("zip"), "-qP", "word", "a.zip", "secret.jpg"], cwd=tmp_path, check=True)
    source = (tmp_path / "a.zip").read_bytes().replace(b"intact", b"broken")
    with open_container(source) as container:
        bad, _, secret = container.members()
        for member, cause in ((bad, "damaged"), (secret, "encrypted")):
            with pytest.raises(UnreadableError, match=cause):
                member.read()
    result = rewritten(source, {"a.jpg": b"new"})
    assert b"broken" in result
    assert zipfile.ZipFile(io.BytesIO(result)).read("secret.jpg", b"word") == b"secret"


@pytest.mark.parametrize("method", METHODS[1:3])
def test_a_member_beyond_the_limit_is_never_expanded(method, monkeypatch):
    monkeypatch.setattr(base, "MAX_MEMBER_BYTES", 2**20)
    source = zip_of([("bomb.jpg", bytes(2**24))], method)
    tracemalloc.start()
    with pytest.raises(UnreadableError, match="limit of 1 MiB"):
        members_of(source)
    rewritten(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_an_epubs_mimetype_is_first_and_stored():
    source = zip_of([("a.jpg", b"old"), ("mimetype", b"application/epub+zip")])
    result = rewritten(source, {"a.jpg": b"new"}, messages=["its mimetype is now first and stored, as EPUB requires"])
    assert result[30:58] == rewritten(result)[30:58] == b"mimetypeapplication/epub+zip"
    assert [each[:2] for each in listing(result)] == [("mimetype", b"application/epub+zip"), ("a.jpg", b"new")]


@pytest.mark.parametrize(
    ("title", "files"),
    [
        ("ZIP", [("word/a.jpg", b"")]),
        ("PPTX", [("[Content_Types].xml", b""), ("ppt/a.xml", b"")]),
        (
            "ODF",
            [("mimetype", b"application/vnd.oasis.opendocument.text"), ("META-INF/documentsignatures.xml", b"<a/>")],
        ),
    ],
)
def test_only_plain_archives_may_rename(title, files):
    with open_container(zip_of(files)) as container:
        assert (container.title, container.may_rename) == (title, title == "ZIP")


@pytest.mark.parametrize("name", ["_xmlsignatures/sig1.xml", "META-INF/documentsignatures.xml", "META-INF/A.RSA"])
def test_signed_documents_are_refused(name):
    with pytest.raises(UnreadableError, match="signed"):
        rewritten(zip_of([(name, b"<SignedInfo/>")]))


def test_cut_and_overlapping_archives_are_refused():
    source = zip_of([("a", b"1"), ("b", b"2")])
    with pytest.raises(UnreadableError, match="cut off"):
        members_of(source[:-30])
    at = source.rindex(b"PK\1\2") + 42
    with pytest.raises(UnreadableError, match="overlap"):
        members_of(source[:at] + bytes(4) + source[at + 4 :])


def test_the_stamp_of_a_nested_result_is_not_the_archives():
    source = zip_of([("inner.zip", rewritten(zip_of([("a", b"1")])))], zipfile.ZIP_STORED)
    assert read_container_stamp(source, source[:512]) is None


@pytest.mark.parametrize("seed", range(8))
def test_digests_in_base64_follow_their_members(seed):
    def lists(data):
        digest = hashlib.sha256(data).digest()
        for_urls, plain = base64.urlsafe_b64encode(digest).rstrip(b"="), base64.b64encode(digest)
        return {
            "a-1.dist-info/RECORD": b"a/logo.jpg,sha256=%b,%d\na-1.dist-info/RECORD,,\n" % (for_urls, len(data)),
            "META-INF/MANIFEST.MF": b"Name: a/logo.jpg\r\nSHA-256-Digest: %b\r\n" % plain,
            "manifest.json": b'{"a/logo.jpg": "sha256-%b"}' % plain,
        }

    old, new = b"old %d" % seed, b"restored %d" % seed
    with open_container(zip_of([("a/logo.jpg", old), *lists(old).items()])) as container:
        updated = updated_lists(container, [base.Replacement(0, new)])
    assert {name: each.data for each, name in updated.items()} == lists(new)
