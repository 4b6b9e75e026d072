"""The numbers of a palette picture may be classes."""

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from ome_zarr_models.v05.image import Image as Image05
from PIL import Image

from tests.support import grey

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


INSTANCES = np.arange(300, dtype=np.uint16).reshape(4, 75).repeat(11, axis=0).repeat(7, axis=1) * 100
GREY_CLASSES = np.uint8([0, 0, 10, 0, 200])[CLASSES]


@pytest.mark.parametrize("labels", [GREY_CLASSES, INSTANCES, np.reshape(np.uint8(COLOURS), (5, 3))[CLASSES]])
def test_labels_without_a_palette_are_not_averaged(ppsd, labels):
    tifffile.imwrite("in.tif", labels, tile=(16, 16))
    assert ppsd("restore", "in.tif", "-o", "out.tif", "--quality", 50, *AS_IT_IS).status == 0
    assert np.array_equal(tifffile.imread("out.tif", level=1), labels[::2, ::2])


def test_a_stack_of_labels_is_not_averaged_and_a_photo_is(ppsd):
    for name, plane in (("labels", GREY_CLASSES), ("photo", grey(40, 300))):
        tifffile.imwrite(f"{name}.tif", np.stack([plane] * 2), imagej=True, metadata={"axes": "ZYX"})
        assert ppsd("restore", f"{name}.tif", "-o", f"{name}.zarr", *AS_IT_IS).status == 0
        assert np.array_equal(zarr.open_array(f"{name}.zarr/1", mode="r")[1], plane[::2, ::2]) == (name == "labels")


@pytest.mark.parametrize("shape", [(40, 300), (2, 40, 300)])
def test_an_image_label_stays(ppsd, shape):
    labels = np.random.default_rng(0).integers(0, 900, shape, np.uint32)
    described = {"colors": [{"label-value": 7, "rgba": [1, 2, 3, 4]}], "properties": [{"label-value": 7, "is": "a"}]}
    pyramid = {"axes": [{"name": each} for each in "zyx"[-len(shape) :]], "datasets": [{"path": "0"}]}
    group = zarr.create_group("in.zarr", attributes={"ome": {"multiscales": [pyramid], "image-label": described}})
    group.create_array("0", data=labels)
    assert ppsd("restore", "in.zarr", "-o", "out.zarr").status == 0
    result = zarr.open_group("out.zarr", mode="r")
    assert result.attrs["ome"]["image-label"] == described
    assert np.array_equal(result["1"][:], labels[..., ::2, ::2])


def test_each_page_is_judged_by_itself(ppsd):
    planes = np.stack([grey(40, 300), GREY_CLASSES])
    tifffile.imwrite("in.tif", planes, tile=(16, 16), metadata=None)
    assert ppsd("restore", "in.tif", "-o", "out.tif", *AS_IT_IS).status == 0
    with tifffile.TiffFile("out.tif") as tiff:
        halves = [each.pages[0].asarray() for each in tiff.pages]
    assert [np.array_equal(half, each[::2, ::2]) for half, each in zip(halves, planes, strict=True)] == [False, True]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_labels_of_an_ome_zarr_image_go_into_a_zarr_result(ppsd, zarr_format):
    def attributes(**ome):
        return {"ome": ome} if zarr_format == 3 else ome

    scale = [{"type": "scale", "scale": [0.5, 0.5]}]
    axes = [{"name": each, "type": "space", "unit": "micrometer"} for each in "yx"]
    pyramid = [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": scale}]}]
    colours = {"colors": [{"label-value": 100, "rgba": [1, 2, 3, 4]}]}
    image = zarr.create_group("in.zarr", zarr_format=zarr_format, attributes=attributes(multiscales=pyramid))
    image.create_array("0", data=grey(44, 300))
    labels = image.create_group("labels", attributes=attributes(labels=["cells"]))
    cells = labels.create_group("cells", attributes=attributes(multiscales=pyramid, **{"image-label": colours}))
    cells.create_array("0", data=INSTANCES[:, :300])

    done = ppsd("restore", "in.zarr", "-o", "out.zarr", *AS_IT_IS)
    assert done.status == 0 and "labels" not in done.err
    result = zarr.open_group("out.zarr", mode="r")
    assert Image05.from_zarr(result).labels.ome_attributes.labels == ["cells"]
    assert result["labels/cells"].attrs["ome"]["image-label"] == colours
    for level in (0, 1):
        assert np.array_equal(result[f"labels/cells/{level}"][:], INSTANCES[:: 2**level, : 300 : 2**level])
    for elsewhere in (["out.png"], ["part.zarr", "--region", "0,0,32,32"]):
        assert "labels" in ppsd("restore", "in.zarr", "-o", *elsewhere, *AS_IT_IS).err
    assert "labels" not in zarr.open_group("part.zarr", mode="r")
