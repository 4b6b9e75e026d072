"""Time points, channels, slices and pages."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v05.image import Image as OmeImage
from PIL import Image

from ppsd_dask.evaluation.metrics import psnr
from tests.support import contents, photo, started, wait_for
from workflows.pictures import decoded, saved

TRUTH = np.array([photo(160, 200)[top : top + 96, :112, channel] for channel in (0, 2) for top in (0, 30, 60)])
ONCE_JPEG = np.array([decoded(saved(each, "JPEG", quality=25)) for each in TRUTH])
JPEG = {"compression": "jpeg", "compressionargs": {"level": 25}, "photometric": "minisblack"}


def assert_each_gains(planes, count=6):
    for truth, before, after in zip(TRUTH[:count], ONCE_JPEG, np.reshape(planes, (count, 96, 112)), strict=False):
        assert psnr(truth, after) > psnr(truth, before) + 0.4


def write_ome_tiff(**layout):
    facts = {"axes": "CZYX", "PhysicalSizeX": 0.325, "PhysicalSizeY": 0.325, "PhysicalSizeZ": 2.0}
    facts["Channel"] = {"Name": ["DAPI", "GFP"], "Color": [0x0000FFFF, 0x00FF00FF]}
    tifffile.imwrite("in.ome.tif", TRUTH.reshape(2, 3, 96, 112), metadata=facts, **JPEG, **layout)


def write_ome_zarr(path):
    group = zarr.create_group(path, zarr_format=2)
    group.create_array("0", data=ONCE_JPEG[:3])
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2.0, 0.5, 0.5]}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]


def axes_of(name):
    group = zarr.open_group(name, mode="r")
    OmeImage.from_zarr(group)
    (multiscale,) = group.attrs["ome"]["multiscales"]
    scale = multiscale["datasets"][0]["coordinateTransformations"][0]["scale"]
    return dict(zip([each["name"] for each in multiscale["axes"]], scale, strict=True))


@pytest.mark.parametrize("layout", [{}, {"tile": (32, 32)}])
def test_every_plane_of_an_ome_tiff_is_restored_to_zarr(ppsd, layout):
    write_ome_tiff(**layout)
    assert ppsd("restore", "in.ome.tif", "-o", "out.zarr", "--tile", 64).status == 0
    group = zarr.open_group("out.zarr", mode="r")
    assert_each_gains(group["0"][:])
    assert axes_of("out.zarr") == {"c": 1, "z": 2, "y": 0.325, "x": 0.325}
    channels = [(each["label"], each["color"]) for each in group.attrs["ome"]["omero"]["channels"]]
    assert channels == [("DAPI", "0000FF"), ("GFP", "00FF00")]


@pytest.mark.parametrize("name", ["out.ome.tif", "out.tif"])
def test_an_ome_tiff_keeps_its_axes_and_channels(ppsd, name):
    write_ome_tiff()
    assert ppsd("restore", "in.ome.tif", "-o", name).status == 0
    with tifffile.TiffFile(name) as tiff:
        assert (tiff.series[0].axes, tiff.series[0].shape) == ("CZYX", (2, 3, 96, 112))
        assert_each_gains(tiff.asarray())
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.325, 2)
    assert [(each["Name"], each["Color"]) for each in pixels["Channel"]] == [("DAPI", 0x0000FFFF), ("GFP", 0x00FF00FF)]


def test_a_png_gets_the_first_plane_and_a_message(ppsd):
    write_ome_tiff()
    assert "only the first of its 6 planes" in ppsd("restore", "in.ome.tif", "-o", "out.png").err
    assert_each_gains(Image.open("out.png"), 1)
    assert json.loads(ppsd("inspect", "in.ome.tif", "--json").out)["planes"] == {"c": 2, "z": 3}


def test_pages_stay_pages_whatever_their_size(ppsd):
    with tifffile.TiffWriter("in.tif") as writer:
        for page in TRUTH[:3]:
            writer.write(page, metadata=None, **JPEG)
        writer.write(photo(50, 60), metadata=None, resolution=(300, 300))
    assert ppsd("restore", "in.tif", "-o", "out.tif").status == 0
    with tifffile.TiffFile("out.tif") as tiff:
        assert_each_gains([page.asarray() for page in tiff.pages[:3]], 3)
        np.testing.assert_array_equal(tiff.pages[3].asarray(), photo(50, 60))
        assert tiff.pages[3].resolution == (300, 300)
    assert Image.open("out.tif").n_frames == 4
    assert "only the first of its 4 pages" in ppsd("restore", "in.tif", "-o", "out.zarr").err


@pytest.mark.parametrize("by_bioformats2raw", [False, True])
def test_three_slices_are_not_taken_for_rgb(ppsd, by_bioformats2raw):
    if by_bioformats2raw:
        zarr.create_group("in.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    write_ome_zarr("in.zarr/0" if by_bioformats2raw else "in.zarr")
    assert "once a JPEG of quality 25" in ppsd("restore", "in.zarr", "-o", "out.zarr").err
    assert_each_gains(zarr.open("out.zarr")["0"][:], 3)
    assert axes_of("out.zarr") == {"z": 2, "y": 0.5, "x": 0.5}


@pytest.mark.slow
def test_a_killed_stack_resumes_and_a_cluster_agrees(ppsd, client):
    write_ome_tiff(tile=(32, 32))
    command = "restore", "in.ome.tif", "--tile", 32, "-o"
    with started(*command, "out.zarr", "--workers", 1):
        wait_for(lambda: len(list(Path("out.zarr.partial").glob("0/c/*/*/*/*"))) > 14, pause=0.002)
    assert "tiles from an interrupted run" in ppsd(*command, "out.zarr").err
    assert ppsd(*command, "whole.zarr", "--scheduler", client.scheduler.address).status == 0
    assert contents(Path("out.zarr")) == contents(Path("whole.zarr"))


def test_a_huge_empty_array_is_refused(ppsd):
    zarr.create_array("in.zarr", shape=(10**6, 10**6), chunks=(1000, 1000), dtype="uint8")
    ppsd("restore", "in.zarr", "-o", "out.zarr").assert_refused("in.zarr", "all but empty")
