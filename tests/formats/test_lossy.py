import io
import os
import resource
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms

import ppsd_dask
from ppsd_dask.evaluation.metrics import psnr
from tests.support import contents, counts, exiftool, grey, photo, started, write
from workflows.pictures import decoded, saved

JPEG = saved(photo(), "JPEG", quality=20)
LOSSY = ["jpg", "webp", "avif", "jxl"]


def shown(name):
    return np.asarray(Image.open(name)) if name.endswith("jpg") else imagecodecs.imread(name)


@pytest.mark.parametrize("suffix", LOSSY)
def test_most_of_the_gain_survives_and_the_result_is_never_restored_again(ppsd, suffix):
    exif = Image.Exif()
    exif[271], name = "Maker", f"out.{suffix}"
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    write({"in.jpg": saved(photo(), "JPEG", quality=20, exif=exif.tobytes(), icc_profile=profile)})
    assert ppsd("restore", "in.jpg", "-o", name).err.count("\n") == 1
    before, best, found = (psnr(photo(), each) for each in (decoded(JPEG), ppsd_dask.restore(JPEG).image, shown(name)))
    assert found - before > 0.8 * (best - before)
    assert exiftool(name)["Make"] == "Maker"
    assert ppsd_dask.restore(name).info.metadata.icc == profile
    assert "already done" in ppsd("restore", "in.jpg", "-o", name).err
    assert "it is a result of ppsd" in ppsd("restore", name, "-o", "again.png").err


@pytest.mark.parametrize("suffix", ["webp", "avif", "jxl"])
def test_quality_100_is_lossless(tmp_path, suffix):
    result = ppsd_dask.restore(JPEG, effort="low")
    result.save(tmp_path / f"a.{suffix}", quality=100)
    np.testing.assert_array_equal(shown(f"{tmp_path}/a.{suffix}"), result.image)


@pytest.mark.parametrize("suffix", [*LOSSY, "heic", "jp2"])
@pytest.mark.parametrize("layout", ["grey", "alpha", "deep"])
def test_what_a_format_cannot_hold_is_said(tmp_path, suffix, layout):
    pixels = {
        "grey": grey(41, 51),
        "alpha": np.dstack([photo(41, 51), grey(41, 51)]),
        "deep": photo(41, 51) * np.uint16(257),
    }
    result = ppsd_dask.restore(pixels[layout], codec="jpeg:quality=50", effort="low")
    if (layout, suffix) == ("alpha", "jpg"):
        with pytest.raises(ppsd_dask.OutputError, match="transparency"):
            result.save(tmp_path / "a.jpg")
        return
    said = " ".join(result.save(tmp_path / f"a.{suffix}", quality=95))
    again = ppsd_dask.restore(tmp_path / f"a.{suffix}")
    assert ("alpha" in said) == (layout == "alpha" and suffix in ("heic", "jp2"))
    assert ("bits" in said) == (layout == "deep" and again.info.samples.bits < 16)
    found, wanted = (each.info.samples.to_scale(np.atleast_3d(each.image)) for each in (again, result))
    assert np.abs(found - wanted).mean() < 3


def test_format_same_keeps_types_and_copies_what_has_nothing_to_gain(ppsd):
    clean = {"in/clean.png": saved(photo(), "PNG"), "in/clean.bmp": saved(photo(), "BMP")}
    clean["in/fine.jpg"] = saved(photo(), "JPEG", quality=100, subsampling=0)
    clean["in/old.bmp"] = saved(decoded(JPEG), "BMP")  # a type that ppsd does not write
    lossy = {"in/a.JPG": JPEG, "in/a.webp": saved(photo(), "WEBP", quality=10)}
    write(clean | lossy)
    os.utime("in/a.JPG", (1e9, 1e9))
    command = "restore", "in", "-o", "out", "--format", "same", "--keep-times", "--json"
    assert counts(ppsd(*command)) == {"restored": 2, "unchanged": 4}
    results = contents(Path("out"))
    assert all(results.pop(name[3:]) == data for name, data in clean.items())
    assert {name: Image.open(f"out/{name}").format for name in results} == {"a.JPG": "JPEG", "a.webp": "WEBP"}
    assert Path("out/a.JPG").stat().st_mtime == 1e9
    assert counts(ppsd(*command)) == {"already_done": 6}
    write({"in/clean.png": saved(grey(), "PNG")})
    assert counts(ppsd(*command)) == {"already_done": 5, "failed": 1}
    assert counts(ppsd(*command, "--update")) == {"already_done": 5, "unchanged": 1}


def test_format_same_never_touches_an_input_or_copies_its_own_copies(ppsd):
    write({"in/a.jpg": JPEG, "in/b.png": saved(photo(), "PNG")})
    before = contents(Path("in"))
    assert counts(ppsd("restore", "in", "-o", "in", "--format", "same", "--overwrite", "--json")) == {"failed": 2}
    assert contents(Path("in")) == before
    for _ in range(2):
        assert ppsd("restore", "in", "--format", "same").status == 0
    assert set(contents(Path("in"))) == {"a.jpg", "b.png", "a.restored.jpg", "b.restored.png"}


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "avif"])
@pytest.mark.slow
def test_a_failed_write_leaves_nothing(ppsd, suffix):
    write({"in.jpg": JPEG})
    ppsd_dask.restore(JPEG, effort="low")  # compiled kernels could not be stored either
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(JPEG) + 100,) * 2)}
    with started("restore", "in.jpg", "-o", f"out.{suffix}", "--effort", "low", **limit) as driver:
        assert (driver.stderr.read(), driver.wait()) == (f"ppsd: out.{suffix}: cannot be written: File too large\n", 1)
    assert list(contents(Path())) == ["in.jpg"]


@pytest.mark.parametrize(("data", "status"), [(JPEG, 0), (JPEG[:-300], 1)], ids=["whole", "cut"])
def test_pipes(ppsd, data, status):
    with started(
        "restore", "-", "-o", "-", "--format", "jpeg", stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as driver:
        driver.stdin.buffer.write(data)
        driver.stdin.close()
        result, said = driver.stdout.buffer.read(), driver.stderr.read()
        assert driver.wait() == status
    if status:
        assert (result, said.count("\n"), said.startswith("ppsd: standard input: cut off")) == (b"", 1, True)
    else:
        assert psnr(photo(), np.asarray(Image.open(io.BytesIO(result)))) > psnr(photo(), decoded(JPEG)) + 1
