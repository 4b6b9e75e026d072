"""However a picture comes in, it takes the same path."""

import io
import os
import subprocess
import sys
import threading
import zipfile
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import ppsd_dask
from ppsd_dask import storage
from ppsd_dask.engine import lazy
from ppsd_dask.engine.tiles import Tile
from tests.support import grey, photo, write
from workflows.datasets import write_slide
from workflows.pictures import decoded, saved

JPEG = saved(photo(64, 80), "JPEG", quality=20)
LOW = "--effort", "low"


@settings(max_examples=12)
@given(
    size=st.tuples(st.integers(64, 90), st.integers(64, 90)),
    is_grey=st.booleans(),
    kind=st.sampled_from(["JPEG", "WEBP", "PNG", "PNG"]),
    options=st.fixed_dictionaries({"tile": st.sampled_from([48, 1024]), "effort": st.sampled_from(["low", "medium"])}),
)
def test_every_entry_point_gives_the_same_pixels(ppsd, size, is_grey, kind, options):
    original = (grey if is_grey and kind != "WEBP" else photo)(*size)
    data = (
        saved(decoded(saved(original, "JPEG", quality=15)), kind)
        if kind == "PNG"
        else saved(original, kind, quality=15)
    )
    write({"a": data})
    result, flags = ppsd_dask.restore("a", **options), [f"--{name}={value}" for name, value in options.items()]
    before, after = (np.square(each - original.astype(float)).mean() for each in (decoded(data), result.image))
    assert after < before
    given = [data, io.BytesIO(data), Image.open(io.BytesIO(data)), *([decoded(data)] if kind == "PNG" else [])]
    found = [ppsd_dask.restore(each, **options).image for each in given]
    if kind == "PNG":
        found.append(ppsd_dask.restore_array(da.from_array(decoded(data), chunks=20), **options).compute())
    for name in ("out.png", "out.tif", "out.zarr"):
        assert ppsd("restore", "a", "-o", name, "--overwrite", *flags).status == 0
    with mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(data))):
        assert ppsd("restore", "-", "-o", "piped.png", "--overwrite", *flags).status == 0
    store = np.asarray(zarr.open("out.zarr")["0"])
    found += [Image.open("out.png"), Image.open("piped.png"), tifffile.imread("out.tif"), decoded(result.encode())]
    for pixels in (*found, np.moveaxis(store, 0, 2) if store.ndim == 3 else store):
        np.testing.assert_array_equal(pixels, result.image)


@settings(max_examples=10)
@given(st.integers(1, 8), st.integers(0, 60), st.integers(0, 60), st.integers(1, 70), st.integers(1, 70))
def test_a_region_has_the_pixels_of_the_whole(orientation, x, y, width, height):
    (exif := Image.Exif())[274] = orientation
    data, options = saved(photo(64, 80), "JPEG", quality=20, exif=exif), {"tile": 32, "effort": "low"}
    whole = ppsd_dask.restore(data, **options).image
    window = ppsd_dask.restore(data, region=(x, y, width, height), **options)
    np.testing.assert_array_equal(window.image, whole[y : y + height, x : x + width])
    np.testing.assert_array_equal(decoded(window.encode()), window.image)


@pytest.mark.parametrize("name", ["out.tif", "out.png", "out.zarr"])
def test_a_region_of_a_map_lies_where_it_should_and_costs_only_its_tiles(ppsd, name):
    place = rasterio.Affine(2, 0, 5000, 0, -2, 9000)
    layout = {"tiled": True, "blockxsize": 64, "blockysize": 64, "compress": "jpeg", "crs": "EPSG:32633"}
    with rasterio.open("in.tif", "w", "GTiff", 256, 256, 3, transform=place, dtype="uint8", **layout) as file:
        file.write(np.moveaxis(photo(256, 256), 2, 0))
    with mock.patch.object(Tile, "restore", autospec=True, side_effect=Tile.restore) as restore:
        assert ppsd("restore", "in.tif", "-o", name, "--region", "70,130,80,40", "--tile", 64, *LOW).status == 0
    assert sum(call.args[0].info.format == "TIFF" for call in restore.call_args_list) == 2
    expected = ppsd_dask.restore("in.tif", tile=64, effort="low").image[130:170, 70:150]
    np.testing.assert_array_equal(ppsd_dask.restore(name).image, expected)
    if name != "out.zarr":
        with rasterio.open(name) as result:
            assert result.transform == rasterio.Affine(2, 0, 5140, 0, -2, 8740)


def test_a_wrong_region_gets_one_line(ppsd):
    write_slide(Path("in.tif"), 64, 64)
    ppsd("restore", "in.tif", "--region", "1,2,3").assert_refused("X,Y,WIDTH,HEIGHT", status=2)
    ppsd("restore", "in.tif", "--region", "64,0,8,8").assert_refused("in.tif", "outside its 64x64")
    assert "cut to 4x8" in ppsd("restore", "in.tif", "--region", "60,0,8,8", *LOW).err


def test_a_result_goes_to_bytes_and_streams(tmp_path):
    result = ppsd_dask.restore(JPEG, effort="low")
    result.save(tmp_path / "a.webp", quality=90)
    result.save(stream := io.BytesIO(), format="WEBP", quality=90)
    with (tmp_path / "b.webp").open("wb") as file:
        result.save(file, quality=90)
    assert {stream.getvalue(), *(each.read_bytes() for each in tmp_path.iterdir())} == {
        result.encode("webp", quality=90)
    }
    assert [Image.open(io.BytesIO(result.encode(each))).format for each in ("jpg", "tiff")] == ["JPEG", "TIFF"]
    with pytest.raises(ppsd_dask.SettingsError, match="one of png"):
        result.encode("zarr")
    with pytest.raises(ppsd_dask.SettingsError, match="binary"):
        ppsd_dask.restore(io.StringIO("text"))


def test_labels_from_pillow_keep_their_palette():
    labels = Image.fromarray(np.arange(48, dtype=np.uint8).reshape(6, 8) % 5).convert("P")
    labels.putpalette(bytes(range(100, 115)))
    result = ppsd_dask.restore(labels)
    np.testing.assert_array_equal(result.image, labels.convert("RGB"))
    np.testing.assert_array_equal(decoded(result.encode("png")), labels)


@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band"), ("x", "band", "y")])
def test_a_data_array_keeps_its_labels(dims):
    pixels = decoded(JPEG)
    labels = {"coords": {"x": np.arange(80) * 2.0, "band": list("rgb")}, "attrs": {"units": "DN"}, "name": "scene"}
    given = xarray.DataArray(pixels, dims=("y", "x", "band"), **labels)
    expected = given.copy(data=ppsd_dask.restore(pixels, effort="low").image).transpose(*dims)
    assert not np.array_equal(expected, given.transpose(*dims))
    xarray.testing.assert_identical(ppsd_dask.restore_array(given.transpose(*dims), effort="low").compute(), expected)
    window = ppsd_dask.restore_array(given.transpose(*dims), effort="low", region=(8, 4, 16, 32))
    xarray.testing.assert_identical(window.compute(), expected.isel(x=slice(8, 24), y=slice(4, 36)))


def test_a_large_lazy_picture_is_examined_by_windows(client):
    pixels, options = decoded(JPEG), {"assume_quality": 20, "tile": 48}
    with mock.patch.object(lazy, "_EXAMINED_WHOLE", 0):
        restored = ppsd_dask.restore_array(client.persist(da.from_array(pixels, chunks=32)), **options)
    np.testing.assert_array_equal(client.compute(restored).result(), ppsd_dask.restore(pixels, **options).image)


def feed(name):
    os.mkfifo(name)
    threading.Thread(target=Path(name).write_bytes, args=(JPEG,), daemon=True).start()
    return name


def test_named_pipes_are_inputs(ppsd):
    expected = ppsd_dask.restore(JPEG, effort="low").image
    np.testing.assert_array_equal(ppsd_dask.restore(feed("one"), effort="low").image, expected)
    assert '"format": "JPEG"' in ppsd("inspect", feed("two"), "--json", *LOW).out
    finished = ppsd("restore", feed("three"), feed("four"), "-o", "out", "--json", *LOW)
    assert f'"input": "{Path("three").absolute()}"' in finished.out
    np.testing.assert_array_equal(Image.open("out/four.png"), expected)


def test_a_local_name_may_hold_two_colons(ppsd):
    write({"std::a.jpg": JPEG})
    assert ppsd("restore", "std::a.jpg", "-o", "std::a.zarr", *LOW).status == 0
    assert ppsd("restore", "std::a.zarr", "-o", "my::out", *LOW).status == 0
    assert Path("my::out/std::a.png").exists()


@pytest.mark.parametrize(
    ("arguments", "result"),
    [
        (("zip://in/x/a.jpg::b.zip",), "a.restored.png"),
        (("zip://in::b.zip", "-o", "out"), "out/x/a.png"),
        (("zip://in/*/*.jpg::b.zip", "-o", "out"), "out/x/a.png"),
    ],
)
def test_chained_urls_are_inputs(ppsd, arguments, result):
    with zipfile.ZipFile("b.zip", "w") as archive:
        archive.writestr("in/x/a.jpg", JPEG)
    finished = ppsd("restore", *arguments, *LOW)
    assert finished.status == 0, finished.err
    np.testing.assert_array_equal(Image.open(result), ppsd_dask.restore(JPEG, effort="low").image)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("restore - -o out.png <&-", "standard input: is closed"),
        ("--help > /dev/full", "standard output: cannot be written: No space left on device"),
        ("restore a.png -o - > /dev/full", "standard output: cannot be written: No space left on device"),
        ("--version >&-", "standard output: cannot be written: it is closed"),
    ],
)
def test_a_broken_standard_stream_gets_one_line(tmp_path, command, cause):
    (tmp_path / "a.png").write_bytes(saved(photo(8, 8), "PNG"))
    done = subprocess.run(
        ["sh", "-c", f'"$0" -m ppsd_dask {command}', sys.executable], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, f"ppsd: {cause}")
    assert "Traceback" not in done.stderr


def test_a_maps_scale_follows_its_depth_in_memory(tmp_path):
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", 8, 8, 1, dtype="uint16", transform=rasterio.Affine.scale(2)
    ) as file:
        file.write(np.full((1, 8, 8), 25700, np.uint16))
        file.scales = (0.01,)
    ppsd_dask.restore(tmp_path / "in.tif", depth=8).save(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as result:
        assert result.read(1)[0, 0] * result.scales[0] == pytest.approx(257)


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("i2", -600, 1600), ("i2", -109, 126), ("i2", 300, 1600), ("f4", -9, 74), ("i4", -5, 90000)],
)
def test_an_array_of_measurements_is_saved_with_its_numbers(tmp_path, dtype, low, high):
    values = np.tile(np.linspace(low, high, 64).astype(dtype), (64, 1))
    result = ppsd_dask.restore(values, effort="low")
    result.save(tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), values)
    if low < 0:
        with pytest.raises(ppsd_dask.OutputError, match="would clip"):
            result.encode("png")


def test_an_array_of_shades_is_saved_from_black_to_white():
    for dtype, high in ((int, 20), (int, 255), ("i2", 200)):
        levels = np.tile(np.linspace(0, high, 64).astype(dtype), (64, 1))
        np.testing.assert_array_equal(decoded(ppsd_dask.restore(levels, effort="low").encode()), levels)
    shades = np.tile(np.linspace(-0.005, 1, 64), (64, 1))
    np.testing.assert_allclose(decoded(ppsd_dask.restore(shades, effort="low").encode()) / 65535, shades, atol=0.006)


def test_importing_the_package_changes_nothing_in_its_host():
    script = """
import atexit, logging, os, signal, sys, threading, warnings

def state():
    handlers = [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]
    return dict(os.environ), warnings.filters[:], logging.root.handlers[:], threading.enumerate(), handlers

before, hooks = state(), []
os.register_at_fork = atexit.register = lambda *_, **__: hooks.append(sys._getframe(1).f_globals["__name__"])
import ppsd_dask
assert state() == before and "numpy" not in sys.modules
for name in ppsd_dask.__all__:
    getattr(ppsd_dask, name)
assert not [each for each in hooks if each.startswith("ppsd_dask")], hooks
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_jpeg_is_opened_once(ppsd):
    write({"a.jpg": JPEG})
    with mock.patch.object(storage, "open_binary", side_effect=storage.open_binary) as opened:
        assert ppsd("restore", "a.jpg", *LOW).status == 0
    assert [str(call.args[0]).endswith("/a.jpg") for call in opened.call_args_list].count(True) == 1
