"""What ppsd writes is no more open than what it was made from."""

import os
import struct
import tarfile
from pathlib import Path
from unittest import mock

import pytest
import zarr

from ppsd_dask.engine.tiles import Tile
from ppsd_dask.storage.atomic import allowed_mode
from tests.support import grey, photo, write
from workflows.pictures import saved

JPEG = saved(photo(40, 48), "JPEG", quality=20)
LOW = "--method", "classic", "--effort", "low", "--workers", 1


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(name):
    return Path(name).stat().st_mode & 0o777


@pytest.mark.parametrize(
    ("given", "file", "folder"), [(0o600, 0o600, 0o700), (0o640, 0o640, 0o750), (0o777, 0o644, 0o755)]
)
@pytest.mark.parametrize("name", ["r.png", "r.ome.tif", "r.zarr", "r.tar"])
def test_a_result_is_no_more_open_than_its_input(ppsd, name, given, file, folder):
    write({"a.jpg": JPEG})
    with tarfile.open("a.tar", "w") as tar:
        tar.add("a.jpg")
    Path(source := "a.tar" if name == "r.tar" else "a.jpg").chmod(given)
    assert ppsd("restore", source, "-o", name, "--report", "r.html", *LOW).status == 0
    for each in (Path("r.html"), Path(name), *Path(name).rglob("*")):
        assert mode(each) == (folder if each.is_dir() else file), each


@pytest.mark.parametrize(("name", "stricter"), [("r.png", 0o600), ("r.png", 0o444), ("r.zarr", 0o700)])
def test_an_update_keeps_a_stricter_mode(ppsd, name, stricter):
    write({"a.jpg": JPEG})
    ppsd("restore", "a.jpg", "-o", name, *LOW)
    Path(name).chmod(stricter)
    assert "written" in ppsd("restore", "a.jpg", "-o", name, "--update", "--strength", 0.5, *LOW).err
    assert mode(name) == stricter


def test_copies_and_folders_keep_their_modes(ppsd):
    write({"in/own/deep/a.jpg": JPEG, "in/run.sh": b"#!/bin/sh", "in/key.txt": b"secret", "in/all/b.txt": b"b"})
    modes = {"": 0o750, "own": 0o700, "own/deep": 0o755, "run.sh": 0o755, "key.txt": 0o400, "all/b.txt": 0o644}
    for name, each in modes.items():
        Path("in", name).chmod(each)
    assert ppsd("restore", "in", "-o", "out", "--copy-others", *LOW).status == 0
    assert {name: mode(f"out/{name}") for name in modes} == modes


def test_another_group_gets_no_more_than_everyone(tmp_path):
    (path := tmp_path / "a").touch(0o640)
    group = path.stat().st_gid
    assert [allowed_mode([str(path)], each) for each in (group, group + 1)] == [0o640, 0o600]


def set_acl(path, kind, *, stranger, group, everyone):
    entries = (1, 6, -1), (2, stranger, 1234), (4, group, -1), (16, 4, -1), (32, everyone, -1)
    stored = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", stored)
    except (AttributeError, OSError):
        pytest.skip("no access control lists here")


@pytest.mark.parametrize(
    ("rights", "is_inherited", "expected"),
    [
        ({"stranger": 4, "group": 0, "everyone": 0}, False, 0o600),
        ({"stranger": 0, "group": 4, "everyone": 4}, False, 0o600),
        ({"stranger": 4, "group": 0, "everyone": 0}, True, 0o640),
    ],
)
def test_a_result_opens_to_nobody_whom_an_access_list_kept_out(ppsd, rights, is_inherited, expected):
    write({"a.jpg": saved(grey(16, 16), "JPEG", quality=20)})
    set_acl("a.jpg", "access", **rights)
    if is_inherited:
        set_acl(".", "default", **rights)
    assert ppsd("restore", "a.jpg", "-o", "b.png", *LOW).status == 0
    assert mode("b.png") == expected


@pytest.mark.parametrize(
    ("flags", "interrupted"),
    [
        (("-o", "r.zarr", *LOW), (Tile, "restore")),
        (("-o", "r.png", "--method", "paper", "--scratch", "."), (zarr, "create_array")),
    ],
)
def test_work_folders_are_private(ppsd, flags, interrupted):
    write({"a.jpg": saved(grey(16, 16), "JPEG", quality=20)})
    with mock.patch.object(*interrupted, side_effect=KeyboardInterrupt):
        ppsd("restore", "a.jpg", *flags)
    assert [mode(each) for each in Path().glob("*.partial")] == [0o700]


@pytest.mark.parametrize(("given", "expected"), [(0o700, 0o600), (0o750, 0o640), (0o755, 0o644)])
def test_what_names_the_inputs_is_no_more_open_than_their_folder(ppsd, given, expected):
    write({"in/a.jpg": JPEG})
    Path("in").chmod(given)
    assert ppsd("restore", "in", "-o", "out", *LOW).status == 0
    assert ppsd("restore", "in", "-o", "out", "--record", "own.jsonl", *LOW).status == 0
    for table in ("rows.csv", "rows.parquet"):
        assert ppsd("survey", "in", "-o", table, *LOW).status == 0
    assert {mode(each) for each in ("out/ppsd-run.jsonl", "own.jsonl", "rows.csv", "rows.parquet")} == {expected}
