"""What a rerun takes for done, and what --update leaves behind."""

import functools
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import ppsd_dask
from ppsd_dask.engine.functions import digest_of
from tests.support import contents, counts, photo, write
from workflows.pictures import decoded, saved

JPEG, FINE = (saved(photo(64, 64), "JPEG", quality=quality) for quality in (10, 55))
WEBP, PNG = saved(photo(40, 48), "WEBP", quality=20), saved(photo(16, 16), "PNG")
FOLDER = "restore", "in", "--json", "--effort", "low", "--workers", 1, "-o"


def assert_as_fresh(ppsd, *flags):
    assert ppsd(*FOLDER, "fresh", *flags).status == 0
    assert contents(Path("out")) == contents(Path("fresh"))


def blur(factor):
    return lambda plane, sigma: ndimage.gaussian_filter(plane, sigma * factor)


def test_a_changed_function_is_not_already_done(ppsd):
    write({"in/a.jpg": JPEG})
    run = functools.partial(ppsd_dask.restore_files, "in", "out")
    assert run(denoiser=blur(0.1)).counts == {"restored": 1}
    assert run(denoiser=blur(0.1)).counts == {"already done": 1}
    assert run(denoiser=blur(0.2)).counts == {"failed": 1}
    assert run(denoiser=lambda plane, sigma: plane, update=True).counts == {"restored": 1}


def test_a_functions_digest_follows_its_code_and_values_and_not_the_process():
    program = """
import numpy, functools
from ppsd_dask.engine.functions import digest_of
WEIGHTS = numpy.arange({})
def helper(x): return x * {} if "a" in {{"a", "b", "c"}} else numpy.sin(x)
class Model:
    def __init__(self): self.gain = {}
    def __call__(self, plane, sigma, level): return helper(plane) * self.gain + WEIGHTS
digest = digest_of(functools.partial(Model(), level={}))
"""

    def digest(*numbers):
        exec(program.format(*numbers), names := {"__name__": "__main__"})
        return names["digest"]

    assert len({digest(*(1 + (np.arange(4) == changed)).tolist()) for changed in range(5)}) == 5
    command = [sys.executable, "-c", program.format(1, 1, 1, 1) + "print(digest)"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == digest(1, 1, 1, 1)
    assert digest_of(ndimage.gaussian_filter) != digest_of(ndimage.median_filter)


@pytest.mark.parametrize("first", [[()], [("--shard", "0/2"), ("--shard", "1/2")]])
@pytest.mark.parametrize("then", [[()], [("--shard", f"{number}/3") for number in range(3)]])
def test_update_follows_copies_however_the_runs_were_split(ppsd, first, then):
    bitmap = saved(decoded(JPEG), "BMP")
    write(
        {"in/a.png": PNG, "in/b.png": PNG, "in/c.bmp": bitmap, "in/d.bmp": saved(photo(16, 16), "BMP"), "in/e.png": PNG}
    )
    for shard in first:
        ppsd(*FOLDER, "out", "--format", "same", *shard)
    assert set(contents(Path("out"))) == {"a.png", "b.png", "c.bmp", "d.bmp", "e.png"}
    write({"in/a.png": saved(photo(16, 24), "PNG"), "in/b.png": saved(decoded(JPEG), "PNG")})
    write({"in/c.bmp": saved(photo(16, 16), "BMP"), "in/d.bmp": bitmap})
    untouched = Path("out/e.png").stat().st_mtime_ns
    assert [ppsd(*FOLDER, "out", "--format", "same", "--update", *shard).status for shard in then] == [0] * len(then)
    assert_as_fresh(ppsd, "--format", "same")
    assert Path("out/e.png").stat().st_mtime_ns == untouched


@pytest.mark.parametrize("flags", [(), ("--strength", 0.5)])
def test_update_follows_names_as_rivals_come_and_go(ppsd, flags):
    write({"in/a.jpg": JPEG, "in/b.jpg": JPEG, "in/b.webp": WEBP})
    ppsd(*FOLDER, "out")
    write({"in/a.webp": WEBP})
    Path("in/b.webp").unlink()
    Path("out/b.webp.png").unlink()
    assert ppsd(*FOLDER, "out", "--update", *flags).status == 0
    assert_as_fresh(ppsd, *flags)


def test_with_the_same_type_two_inputs_never_share_a_name(ppsd):
    write({"in/a.bmp": saved(decoded(JPEG), "BMP"), "in/a.bmp.png": PNG})
    ppsd(*FOLDER, "out", "--format", "same")
    assert (len(contents(Path("out"))), Path("out/a.bmp.png").read_bytes()) == (2, PNG)
    assert counts(ppsd(*FOLDER, "out", "--format", "same", "--update")) == {"already_done": 2}


def test_the_same_type_is_told_by_content(ppsd):
    write({"in/no-extension": JPEG, "in/really-webp.jpg": saved(photo(), "WEBP", quality=5), "in/b.dat": JPEG})
    assert counts(ppsd(*FOLDER, "out", "--format", "same")) == {"restored": 3}
    found = {name: data[:4] for name, data in contents(Path("out")).items()}
    assert found == {"no-extension": JPEG[:4], "really-webp.jpg": b"RIFF", "b.dat": JPEG[:4]}
    assert counts(ppsd(*FOLDER, "out", "--format", "same", "--update")) == {"already_done": 3}


@pytest.mark.parametrize("kind", ["webp", "png", "gif"])
def test_the_same_type_keeps_an_animation_whole(ppsd, kind):
    from PIL import Image

    frames = [Image.fromarray(photo(48, 48) // number) for number in (1, 2, 3)]
    frames[0].save(f"a.{kind}", save_all=True, append_images=frames[1:], duration=[40, 80, 120], quality=20)
    assert "copied as it is: it is an animation" in ppsd("restore", f"a.{kind}", "--format", "same").err
    assert Path(f"a.restored.{kind}").read_bytes() == Path(f"a.{kind}").read_bytes()


@pytest.mark.parametrize("kind", ["same", "png"])
def test_a_wider_threshold_restores_only_the_further_pictures(ppsd, kind):
    write({"in/bad.jpg": JPEG, "in/fine.jpg": FINE})
    flags = "out", "--format", kind, "--below"
    assert counts(ppsd(*FOLDER, *flags, 31)) == {"restored": 1, "unchanged": 1}
    if kind == "same":
        assert Path("out/fine.jpg").read_bytes() == FINE
    assert counts(ppsd(*FOLDER, *flags, 31.5)) == {"already_done": 2}
    assert counts(ppsd(*FOLDER, *flags, 99, "--update")) == {"restored": 1, "already_done": 1}
    assert_as_fresh(ppsd, "--format", kind)


def test_other_files_are_copied_along(ppsd):
    others = {"a.txt": b"a cat", "x/labels.csv": b"a,1", "a.jgw": b"1\n0\n0\n-1\n5\n5", "empty": b""}
    write({"in/a.jpg": JPEG} | {f"in/{name}": data for name, data in others.items()})
    command = *FOLDER, "out", "--copy-others", "--format", "same"
    assert counts(ppsd(*command)) == {"restored": 1, "copied": 4}
    assert {name: data for name, data in contents(Path("out")).items() if name != "a.jpg"} == others
    assert counts(ppsd(*command)) == {"already_done": 5}
    assert json.loads(ppsd("status", "out", "--json").out)["counts"]["copied"] == 4
    write({"in/a.txt": b"a dog"})
    assert counts(ppsd(*command)) == {"already_done": 4, "failed": 1}
    assert (ppsd(*command, "--update").status, Path("out/a.txt").read_bytes()) == (0, b"a dog")
    ppsd("restore", "in", "--copy-others").assert_refused("-o", status=2)


def test_what_a_search_passes_over_is_copied_or_named(ppsd):
    write({"in/a.jpg": JPEG, "in/.meta/x.json": b"{}", "in/notes.partial": JPEG, "elsewhere/a.txt": b"a cat"})
    Path("in/labels").symlink_to("../elsewhere")
    assert counts(ppsd(*FOLDER, "plain")) == {"restored": 1}
    finished = ppsd(*FOLDER, "out", "--copy-others")
    assert counts(finished) == {"restored": 1, "copied": 2, "skipped": 1}
    assert "in/.meta: skipped: a hidden" in finished.err
    assert Path("out/labels/a.txt").read_bytes() == b"a cat"
    assert Path("out/notes.partial").read_bytes() == JPEG


def test_copies_leave_world_files_regions_and_the_record_right(ppsd):
    write({"in/a.jpg": JPEG, "in/a.jgw": b"2\n0\n0\n-2\n100\n200", "in/log.jsonl": b"mine"})
    ppsd(*FOLDER, "out", "--format", "same")
    assert ppsd(*FOLDER, "out", "--format", "same", "--copy-others").status == 0
    ppsd(*FOLDER, "crops", "--region", "8,8,16,16", "--copy-others").assert_refused("not both", status=2)
    assert (
        counts(ppsd(*FOLDER, "logged", "--copy-others", "--record", "logged/log.jsonl", "--overwrite"))["failed"] == 1
    )
    assert json.loads(ppsd("status", "logged/log.jsonl", "--json").out)["state"] == "finished"


def test_a_copy_beside_its_input_gives_way_to_overwrite(ppsd):
    write({"in/a.jpg": JPEG})
    command = *FOLDER[:-1], "--format", "same", "--below"
    ppsd(*command, 5)
    assert "use --overwrite" in ppsd(*command, 50, "--update").err
    assert counts(ppsd(*command, 50, "--overwrite")) == {"restored": 1, "skipped": 1}


def test_a_container_with_a_failed_member_stays_among_the_failed(ppsd):
    Path("in").mkdir()
    with zipfile.ZipFile("in/a.zip", "w") as archive:
        archive.writestr("cut.jpg", JPEG[:-200])
    for _ in range(2):
        ppsd(*FOLDER, "out", "--containers")
        assert ppsd("status", "out", "--failed").out.endswith("in/a.zip\n")


def test_only_a_texture_above_zero_is_another_setting(ppsd):
    write({"in/a.jpg": JPEG})
    assert counts(ppsd(*FOLDER, "out")) == {"restored": 1}
    assert counts(ppsd(*FOLDER, "out", "--texture", 0)) == {"already_done": 1}
    assert counts(ppsd(*FOLDER, "out", "--texture", 1)) == {"failed": 1}
    ppsd(*FOLDER, "out", "--texture", 3).assert_refused("texture must be from 0 to 2", status=2)


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_an_edited_survey_table_is_replaced_only_with_overwrite(ppsd, name):
    import pyarrow.parquet as pq

    write({"in/a.jpg": JPEG})
    command = "survey", "in", "--effort", "low", "-o", name
    assert [ppsd(*command).status for _ in range(2)] == [0, 0]
    if name.endswith(".csv"):
        Path(name).write_text(Path(name).read_text().replace("restore", "my note"))
    else:
        pq.write_table(pq.read_table(name).append_column("note", [["mine"]]), name)
    edited = Path(name).read_bytes()
    ppsd(*command).assert_refused(name, "--overwrite")
    assert Path(name).read_bytes() == edited
    assert ppsd(*command, "--overwrite").status == 0


def test_what_a_png_cannot_hold_becomes_a_tiff_by_default(ppsd):
    import tifffile

    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", values := photo(32, 32)[..., 0].astype(np.int16) - 1000)
    assert counts(ppsd(*FOLDER, "out")) == {"unchanged": 1}
    assert (set(contents(Path("out"))), counts(ppsd(*FOLDER, "out"))) == ({"a.tif"}, {"already_done": 1})
    np.testing.assert_array_equal(tifffile.imread("out/a.tif"), values)
