"""ppsd removes or changes only what it made, and with --overwrite a result's own name if that is no input."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import fsspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import ppsd_dask
from ppsd_dask.engine.tiles import Tile
from ppsd_dask.formats.layout import Layout
from tests.support import contents, counts, photo, write
from workflows.datasets import write_slide
from workflows.pictures import decoded, saved

JPEG, OTHER_JPEG = (saved(photo(40, 48), "JPEG", quality=quality) for quality in (20, 30))
PNG = saved(photo(16, 16), "PNG")
BMP_WITH_A_PAST = saved(decoded(saved(photo(96, 96), "JPEG", quality=20)), "BMP")
LOW = "--effort", "low", "--workers", 1


@pytest.mark.parametrize("name", ["slide.tif", "slide.zarr"])
def test_an_input_with_the_name_of_the_workspace_stays(ppsd, name):
    write_slide(Path("made.tif"), 96, 96)
    before = Path("made.tif").rename(f"{name}.partial").read_bytes()
    assert ppsd("restore", f"{name}.partial", "-o", name, "--tile", 32, *LOW).status == 0
    assert Path(f"{name}.partial").read_bytes() == before
    assert {each.name for each in Path().iterdir()} == {name, f"{name}.partial"}


def test_files_with_the_names_of_leftovers_stay(ppsd):
    names = ["a.png.partial/notes", ".a.png.partial", ".a.png.lock.partial", ".a.png.status.partial", "a.tif.partial"]
    write(
        {"a.jpg": JPEG, ".a.zarr.partial/0": b"0", ".a.zarr.lock.partial": b'{"pid": 1}'}
        | dict.fromkeys(names, b"mine")
    )
    Path("a.zarr.partial").mkdir()
    before = contents(Path())
    for name in ("a.png", "a.zarr", "a.tif"):
        for flags in ((), (), ("--overwrite",)):
            assert ppsd("restore", "a.jpg", "-o", name, *LOW, *flags).status == 0
    assert before.items() <= contents(Path()).items()
    assert Path("a.zarr.partial").is_dir()


def test_a_result_does_not_supersede_an_input_that_looks_like_its_copy(ppsd):
    write({"new/a.bmp": BMP_WITH_A_PAST, "new/out/a.bmp": BMP_WITH_A_PAST})
    ppsd(
        "restore", "new/a.bmp", "new/out/a.bmp", "-o", "new/out", "--format", "same", "--overwrite", "--depth", 8, *LOW
    )
    assert Path("new/out/a.bmp.png").exists()
    assert Path("new/out/a.bmp").read_bytes() == BMP_WITH_A_PAST


@pytest.mark.parametrize(
    "inputs", [("in/a.jpg", "in/link.png"), ("in",), ("in/*",), ("in/a.jpg", "door/a.png", "--root", ".")]
)
def test_an_input_behind_a_link_is_not_overwritten(ppsd, inputs):
    is_rooted = "--root" in inputs
    target = Path("out/in/a.png" if is_rooted else "out/a.png")
    write({"in/a.jpg": JPEG, target: PNG})
    Path("door").symlink_to(target.parent) if is_rooted else Path("in/link.png").symlink_to(target.absolute())
    assert "never overwritten" in ppsd("restore", *inputs, "-o", "out", "--overwrite", *LOW).err
    assert target.read_bytes() == PNG


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_the_file_behind_standard_input_is_not_overwritten(ppsd, name):
    write({"a.jpg": JPEG})
    with Path("a.jpg").open("rb") as stdin:
        command = [sys.executable, "-m", "ppsd_dask", "restore", name, "-o", "a.jpg", "--overwrite"]
        done = subprocess.run(command, stdin=stdin, capture_output=True, text=True)
    assert (done.returncode, "never overwritten" in done.stderr, Path("a.jpg").read_bytes()) == (1, True, JPEG)


@pytest.mark.parametrize("spelling", ["memory:///spelt/a.jpg", "simplecache::memory://spelt/a.jpg"])
def test_an_input_is_known_under_any_spelling_of_its_url(ppsd, spelling):
    fsspec.filesystem("memory").pipe("/spelt/a.jpg", JPEG)
    ppsd("restore", spelling, "-o", "memory://spelt/a.jpg", "--overwrite").assert_refused("never overwritten")


def test_saving_never_replaces_the_input(tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(JPEG)
    (tmp_path / "link.jpg").symlink_to(path)
    with path.open("rb") as stream, Image.open(path) as image:
        for picture in (tmp_path / "link.jpg", stream, image):
            with pytest.raises(ppsd_dask.OutputError, match="never overwritten"):
                ppsd_dask.restore(picture, effort="low").save(path, overwrite=True)


def test_only_a_record_or_an_empty_file_is_appended_to(ppsd):
    write({"a.jpg": JPEG, "notes.jsonl": b'{"version": 1, "mine": true}\n', "empty": b"", "torn": b'{"versi'})
    before = contents(Path())
    ppsd("restore", "a.jpg", "--record", "a.jpg", *LOW).assert_refused("is an input")
    ppsd("restore", "a.jpg", "--record", "notes.jsonl", "--overwrite", *LOW).assert_refused("not a run record")
    assert contents(Path()) == before
    for name in ("empty", "empty", "torn"):
        assert ppsd("restore", "a.jpg", "--record", name, *LOW).status == 0


def test_what_was_added_to_a_zarr_result_is_not_updated_away(ppsd):
    write({"a.jpg": JPEG})
    ppsd("restore", "a.jpg", "-o", "a.zarr", *LOW)
    write({"a.zarr/labels/cells": b"a week's work", "a.jpg": OTHER_JPEG})
    ppsd("restore", "a.jpg", "-o", "a.zarr", "--update", *LOW).assert_refused("--overwrite")
    assert Path("a.zarr/labels/cells").exists()


def test_a_world_file_is_updated_only_if_it_is_ours(ppsd):
    command = "restore", "a.jpg", "-o", "out.png", "--update", *LOW
    for size in (1, 2):
        write({"a.jpg": JPEG, "a.jgw": f"{size}\n0\n0\n-1\n0\n0".encode()})
        assert (ppsd(*command).status, float(Path("out.pgw").read_text().split()[0])) == (0, size)
    write({"a.jgw": b"3\n0\n0\n-1\n0\n0", "out.pgw": b"7\n0\n0\n-7\n0\n0"})
    ppsd(*command).assert_refused("out.pgw")


def meanwhile(owner, method, action):
    """The action happens once, during the first call of the method."""
    real, actions = getattr(owner, method), [action]

    def interleaved(*arguments, **options):
        if actions:
            actions.pop()()
        return real(*arguments, **options)

    return mock.patch.object(owner, method, interleaved)


@pytest.mark.parametrize("name", ["out.png", "out.zarr"])
def test_a_name_that_is_taken_during_the_run_is_not_replaced(ppsd, name):
    write({"a.jpg": JPEG})
    with meanwhile(Tile, "restore", lambda: write({name: b"mine"})):
        ppsd("restore", "a.jpg", "-o", name, *LOW).assert_refused("meanwhile")
    assert contents(Path()) == {"a.jpg": JPEG, name: b"mine"}


@pytest.mark.parametrize(("rival", "failures"), [("a.jpg", 0), ("b.jpg", 1)])
def test_of_two_runs_for_one_name_the_first_to_finish_keeps_it(ppsd, rival, failures):
    write({"a.jpg": JPEG, "b.jpg": OTHER_JPEG})
    ppsd("restore", rival, "-o", "alone.png", *LOW)
    with meanwhile(Tile, "restore", lambda: shutil.copy("alone.png", "out.png")):
        assert ppsd("restore", "a.jpg", "-o", "out.png", *LOW).status == failures
    assert Path("out.png").read_bytes() == Path("alone.png").read_bytes()


@pytest.mark.parametrize(("name", "moment"), [("out.zarr", (Tile, "restore")), ("out.png", (Layout, "write"))])
def test_an_input_that_is_replaced_during_the_run_gives_no_result(ppsd, name, moment):
    write_slide(Path("in.tif"), 160, 160)
    write_slide(Path("other.tif"), 160, 176)
    with meanwhile(*moment, lambda: Path("other.tif").replace("in.tif")):
        ppsd("restore", "in.tif", "-o", name, "--tile", 32, *LOW).assert_refused("in.tif", "changed while")
    assert list(contents(Path())) == ["in.tif"]


def test_an_identical_file_that_ppsd_did_not_copy_is_never_replaced(ppsd):
    write({"in/a.jpg": JPEG, "out/a.jpg": JPEG})
    before, command = Path("out/a.jpg").stat(), ("restore", "in", "-o", "out", "--format", "same", "--json", *LOW)
    assert counts(ppsd(*command, "--keep-times")) == {"already_done": 1}
    assert counts(ppsd(*command, "--update", "--strength", 0.9)) == {"failed": 1}
    assert Path("out/a.jpg").stat().st_mtime_ns == before.st_mtime_ns


def _tiled():
    import tifffile

    tifffile.imwrite(stream := io.BytesIO(), photo(32, 48), tile=(16, 16), compression="jpeg")
    return stream.getvalue()


STEMS = [
    "a.jpg",
    "a.png",
    "a.tif",
    "a.bmp",
    "a.bmp.png",
    "a.jpg.png",
    "a.zarr",
    "a.restored.png",
    "a.restored.jpg",
    "a.pgw",
]
NAMES = [*STEMS, "a.jgw", "ppsd-run.jsonl", "a.txt", "a.tif.partial", "a.zarr.partial", "a.png.partial"]
NAMES += [
    ".ppsd-run.jsonl",
    ".a.png.partial",
    ".a.tif.lock.partial",
    ".a.png.status.partial",
    ".ppsd-run.jsonl.status.partial",
]
FOLDERS = ["in", "out", "in/out"]
PATHS = st.builds("{}/{}".format, st.sampled_from(FOLDERS), st.sampled_from(NAMES[:4]) | st.sampled_from(NAMES))
KINDS = {"jpeg": JPEG, "png": PNG, "bmp": BMP_WITH_A_PAST, "slide": _tiled(), "text": b"1\n0\n0\n-1\n0\n0\n"}
ENTRIES = st.sampled_from([*KINDS, "folder"]) | st.tuples(st.sampled_from(["link", "hard link"]), PATHS)


def _lay(path, entry):
    path.parent.mkdir(parents=True, exist_ok=True)
    if entry == "folder":
        write({path / "kept": b"kept"})
    elif entry in KINDS:
        path.write_bytes(KINDS[entry])
    elif entry[0] == "link":
        path.symlink_to(Path(entry[1]).absolute())
    elif Path(entry[1]).is_file():
        path.hardlink_to(Path(entry[1]).resolve())


def _state(path):
    status = path.lstat()
    return status.st_ino, status.st_mtime_ns, path.readlink() if path.is_symlink() else path.read_bytes()


@st.composite
def scenes(draw):
    entries = draw(st.dictionaries(PATHS, ENTRIES, min_size=3, max_size=12))
    call = st.fixed_dictionaries(
        {
            "inputs": st.lists(st.sampled_from([*entries, "in", "in", "in/*"]), min_size=1, max_size=3),
            "output": st.sampled_from([None, *FOLDERS, "out"]) | PATHS,
            "format": st.sampled_from([None, "same", "same", "tiff", "zarr", "jpeg"]),
            "record": st.sampled_from([None] * 6 + list(entries)),
            "redo": st.sampled_from([{}, {"update": True}, {"overwrite": True}]),
            "more": st.sampled_from([{}, {"strength": 0.5}, {"below": 1}, {"copy_others": True}, {"keep_times": True}]),
            "edited": st.sets(st.integers(0, 5), max_size=3),  # which of the results so far, after the call
        }
    )
    calls = draw(st.lists(call, min_size=1, max_size=3))
    return entries, [*calls, calls[-1] | {"redo": {"update": True}, "more": {"strength": 0.7}}]


def _inputs_of(call):
    named = [each for pattern in call["inputs"] for each in Path().glob(pattern)]
    files = [each for path in named for each in ([path] if path.is_file() else path.rglob("[!.]*"))]
    return {each.stat().st_ino for each in files if each.is_file() and (each in named or ".partial" not in str(each))}


@settings(max_examples=120)
@given(scenes())
def test_no_call_changes_a_file_that_ppsd_did_not_make(monkeypatch, tmp_path, scene):
    monkeypatch.chdir(tempfile.mkdtemp(dir=tmp_path))
    for name, entry in scene[0].items():
        _lay(Path(name), entry)
    theirs = {path: _state(path) for path in Path().rglob("*") if path.is_symlink() or path.is_file()}
    edited = set()
    for call in scene[1]:
        inputs, outcomes = _inputs_of(call), []
        options = {"format": call["format"], "record": call["record"], **call["redo"], **call["more"]}
        try:
            ppsd_dask.restore_files(
                call["inputs"], call["output"], effort="low", workers=1, on_file=outcomes.append, **options
            )
        except ppsd_dask.PpsdError as error:
            assert "\n" not in str(error)
        assert not [each for each in outcomes if "Error: " in " ".join(each.messages)]
        results = {Path(each.output).parent.resolve() / Path(each.output).name for each in outcomes if each.output}
        results |= {each.with_suffix(ending) for each in results for ending in (".pgw", ".jgw")}
        for path, state in list(theirs.items()):
            if os.path.lexists(path) and not (path.is_dir() and not path.is_symlink()) and _state(path) == state:
                continue
            assert "overwrite" in call["redo"], path
            assert results & {path.absolute(), *path.absolute().parents}, path
            assert path in edited or state[0] not in inputs, path  # a search passes over results, also edited ones
            del theirs[path]
        # A record is there to be appended to, and a heartbeat to be rewritten.
        made = sorted(each for each in Path().rglob("*") if each.is_file() and each not in theirs)
        made = [each for each in made if not each.is_symlink() and b'"type": "' not in each.read_bytes()[:40]]
        for path in {made[number % len(made)] for number in call["edited"] if made}:
            with path.open("ab") as file:
                file.write(b" ")
            theirs[path] = _state(path)
            edited.add(path)


@pytest.mark.parametrize(
    "command", [("restore", "a.jpg", "-o"), ("restore", ".", "--format", "tiff", "-o"), ("status",)]
)
def test_a_store_that_cannot_be_asked_gets_one_line(ppsd, command):
    write({"a.jpg": JPEG})
    output = "memory://broken" if "." in command else "memory://broken/a.tif"
    with mock.patch.object(type(fsspec.filesystem("memory")), "exists", side_effect=RuntimeError("no credentials")):
        ppsd(*command, output).assert_refused("memory://broken", "no credentials")
