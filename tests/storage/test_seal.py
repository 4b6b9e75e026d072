"""A result that was edited or added to is replaced only with --overwrite."""

import gzip
import io
import tarfile
import zipfile
from pathlib import Path

import fsspec
import pikepdf
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin

import ppsd_dask
from ppsd_dask.storage.stamp import BLANK, fill_seal, is_edited, is_intact
from tests.support import contents, photo, write
from workflows.pictures import saved

JPEG = saved(photo(40, 48), "JPEG", quality=20)
LOW = "--method", "classic", "--effort", "low", "--workers", 1
STAMP = f"ours {BLANK}"


class Trickle(io.BytesIO):
    """Gives its bytes a few at a time, so that seals lie across blocks."""

    def read(self, size=-1):
        return super().read(min(size, self.step))


@given(st.binary(max_size=70), st.binary(max_size=70), st.integers(1, 50), st.data())
def test_a_seal_shows_any_change_wherever_it_lies(before, after, step, data):
    def shows_a_change(content):
        (stream := Trickle(content)).step = step
        fsspec.filesystem("memory").pipe("/sealed", b"")
        return is_edited("memory://sealed", lambda _: stream)

    member = f"a member's {BLANK} crc".encode()
    fill_seal(file := io.BytesIO(b"#" + before + member + STAMP.encode() + after), STAMP)
    sealed, at = file.getvalue(), data.draw(st.integers(0, len(before)))
    assert (member in sealed, STAMP.encode() in sealed, shows_a_change(sealed)) == (True, False, False)
    assert shows_a_change(sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :])
    assert shows_a_change(sealed + b"\0")
    assert shows_a_change(sealed[1:])


def test_bytes_from_python_are_a_sound_sealed_png(tmp_path):
    (path := tmp_path / "a.png").write_bytes(ppsd_dask.restore(JPEG, effort="low").encode("png"))
    with Image.open(path) as image:
        image.verify()
    assert is_intact(str(path))


def add_caption(name):
    with Image.open(name) as image:
        (texts := PngImagePlugin.PngInfo()).add_text("Software", image.info["Software"])
        texts.add_text("Description", "a week's work")
        image.load()
    image.save(name, pnginfo=texts)


def add_page(name):
    tifffile.imwrite(name, photo(8, 8), append="force")


def change_a_byte(name):
    data = bytearray(Path(name).read_bytes())
    data[len(data) * 2 // 3] ^= 1
    Path(name).write_bytes(data)


def paint_a_pixel(name):
    zarr.open(name, mode="r+")["0"][0, 0, 0] ^= 1


def add_attribute(name):
    zarr.open(name, mode="r+")["0"].attrs["note"] = "checked"


def add_to_tar(name):
    is_packed = name.endswith(".gz")
    stream = io.BytesIO((gzip.decompress if is_packed else bytes)(Path(name).read_bytes()))
    with tarfile.open(fileobj=stream, mode="a") as tar:
        tar.addfile(tarfile.TarInfo("a.txt"))
    Path(name).write_bytes((gzip.compress if is_packed else bytes)(stream.getvalue()))


def add_to_zip(name):
    with zipfile.ZipFile(name, "a") as archive:
        archive.writestr("a.txt", "a caption")


def add_title(name):
    with pikepdf.open(name, allow_overwriting_input=True) as pdf:
        pdf.docinfo["/Title"] = "mine"
        pdf.save(name)


def write_input_for(name):
    write({"a.jpg": JPEG})
    if ".tar" in name:
        with tarfile.open(f"in-{name}", f"w:{name.partition('.tar')[2][1:]}") as tar:
            tar.add("a.jpg")
    elif name.endswith(".zip"):
        with zipfile.ZipFile(f"in-{name}", "w") as archive:
            archive.write("a.jpg")
    elif name.endswith(".parquet"):
        pq.write_table(pa.table({"image": [JPEG]}), f"in-{name}")
    elif name.endswith(".pdf"):
        Image.fromarray(photo(40, 48)).save(f"in-{name}", quality=20)
    return f"in-{name}" if Path(f"in-{name}").exists() else "a.jpg"


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("r.png", add_caption),
        ("r.tif", add_page),
        *[(f"r.{suffix}", change_a_byte) for suffix in ("ome.tif", "jpg", "webp", "avif", "heic", "jp2", "jxl")],
        ("r.zarr", paint_a_pixel),
        ("r.zarr", add_attribute),
        ("r.tar", add_to_tar),
        ("r.tar.gz", add_to_tar),
        ("r.zip", add_to_zip),
        ("r.parquet", change_a_byte),
        ("r.pdf", add_title),
    ],
)
def test_an_update_replaces_a_result_only_until_it_is_edited(ppsd, name, edit):
    command = "restore", write_input_for(name), "-o", name, *LOW
    assert ppsd(*command).status == 0
    first = contents(Path())
    assert ppsd(*command, "--update", "--strength", 0.5).status == 0
    assert contents(Path()) != first
    edit(name)
    edited = contents(Path())
    ppsd(*command, "--update").assert_refused(name, "--overwrite")
    assert contents(Path()) == edited
    assert ppsd(*command, "--overwrite").status == 0
    assert contents(Path()) == first


def test_a_remote_store_is_sealed_too(ppsd):
    command = "restore", write_input_for("r.zarr"), "-o", "memory://sealed.zarr", "--update", *LOW
    assert [ppsd(*command).status, ppsd(*command, "--strength", 0.5).status] == [0, 0]
    paint_a_pixel("memory://sealed.zarr")
    ppsd(*command).assert_refused("was changed", "--overwrite")


@pytest.mark.parametrize("table", ["t.csv", "t.parquet"])
def test_a_survey_replaces_its_table_only_until_a_row_is_edited(ppsd, table):
    command = "survey", write_input_for(table[:1]), "-o", table, *LOW
    assert [ppsd(*command).status, ppsd(*command).status] == [0, 0]
    if table == "t.csv":
        Path(table).write_bytes(Path(table).read_bytes().replace(b"a.jpg", b"b.jpg"))
    else:
        pq.write_table(pa.concat_tables([pq.read_table(table)] * 2), table)
    edited = Path(table).read_bytes()
    ppsd(*command).assert_refused("--overwrite")
    assert Path(table).read_bytes() == edited
