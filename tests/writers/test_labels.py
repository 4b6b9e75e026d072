"""The numbers of a palette picture may be classes."""

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
AS_IT_IS = "--assume-quality", "none"
CLASSES = np.random.default_rng(0).choice(np.uint8([0, 2, 4]), (40, 300))
COLOURS = [0, 0, 0, 9, 9, 9, 255, 0, 0, 0, 255, 0, 255, 0, 0]  # classes 2 and 4 look the same


def write_labels(name, **options):
    image = Image.fromarray(CLASSES)
    image.putpalette(COLOURS)
    image.save(name, optimize=False, **options)


@pytest.mark.parametrize("given", ["in.png", "in.gif", "in.bmp", "in.tif"])
@pytest.mark.parametrize("result", ["out.png", "out.tif"])
def test_an_unchanged_picture_keeps_its_indices_and_palette(ppsd, given, result):
    write_labels(given)
    assert ppsd("restore", given, "-o", result, "--depth", 16, *AS_IT_IS).status == 0
    with Image.open(result) as image:
        assert np.array_equal(image, CLASSES)
        assert image.getpalette()[:15] == COLOURS


def test_transparent_entries_stay_so(ppsd):
    write_labels("in.png", transparency=b"\0\xff\x80")
    expected = np.asarray(Image.open("in.png").convert("RGBA"))
    assert "not kept" not in ppsd("restore", "in.png", "-o", "out.png", *AS_IT_IS).err
    assert np.array_equal(Image.open("out.png"), CLASSES)
    assert "the palette and its indices" in ppsd("restore", "in.png", "-o", "out.tif", *AS_IT_IS).err
    for name in ("out.png", "out.tif"):
        assert np.array_equal(Image.open(name).convert("RGBA"), expected)


def test_pyramids_hold_only_the_classes(ppsd):
    table = np.zeros((3, 256), np.uint16)
    table[:, :5] = np.reshape(COLOURS, (5, 3)).T * 257
    tifffile.imwrite("in.tif", CLASSES, colormap=table, tile=(16, 16), extratags=[(42113, 2, 0, "4")])
    assert "lossless" in ppsd("restore", "in.tif", "-o", "out.tif", "--quality", 50, *AS_IT_IS).err
    with rasterio.open("out.tif") as file:
        assert (file.colormap(1)[3], file.nodata, file.overviews(1)) == ((0, 255, 0, 255), 4, [2])
        assert np.array_equal(file.read(1), CLASSES)
    assert np.array_equal(tifffile.imread("out.tif", level=1), CLASSES[::2, ::2])
    assert ppsd("restore", "in.tif", "-o", "out.zarr", *AS_IT_IS).status == 0
    assert np.array_equal(zarr.open_array("out.zarr/1", mode="r")[:], CLASSES[::2, ::2])
    assert ppsd("restore", "out.zarr", "-o", "again.png").status == 0
    with Image.open("again.png") as image:
        assert np.array_equal(image, CLASSES)
        assert image.getpalette()[:15] == COLOURS


@pytest.mark.parametrize("layout", [{"imagej": True, "metadata": {"axes": "ZYX"}}, {"metadata": None}])
def test_every_plane_of_a_stack_keeps_its_indices(ppsd, layout):
    planes, table = np.stack([CLASSES, CLASSES[::-1]]), np.arange(768, dtype=np.uint16).reshape(3, 256) % 256 * 257
    tifffile.imwrite("in.tif", planes, colormap=table, **layout)
    done = ppsd("restore", "in.tif", "-o", "out.tif", *AS_IT_IS)
    assert "not kept" not in done.err
    with tifffile.TiffFile("out.tif") as tiff:
        assert np.array_equal([each.asarray() for each in tiff.pages], planes)
        assert np.array_equal(tiff.pages.first.colormap, table)
