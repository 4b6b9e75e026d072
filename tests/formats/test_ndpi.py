"""Hamamatsu slides, written here byte by byte. OpenSlide vouches for them."""

import re
import struct
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import openslide
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import ppsd_dask
from ppsd_dask.formats import open_source
from ppsd_dask.formats.tiff import ndpi
from ppsd_dask.geometry import Box
from ppsd_dask.picture.limits import Limits
from tests.support import needs_data, photo
from workflows.data import DATA
from workflows.pictures import decoded, saved

LOW = "--effort", "low"
IMAGE = photo(200, 256)
_TYPES = {3: "H", 4: "I", 5: "I", 9: "i", 11: "f"}


def coded(image=IMAGE, units=8, subsampling=0):
    return saved(image, "JPEG", quality=20, subsampling=subsampling, restart_marker_blocks=units)


def level(jpeg, lens=20.0, depth=0, *, has_table=True):
    height, width = decoded(jpeg).shape[:2]
    tags = {256: (4, width), 257: (4, height), 258: (3, 8, 8, 8), 259: (3, 7), 262: (3, 6), 277: (3, 3)}
    tags |= {278: (4, height), 282: (5, 20000, 1), 283: (5, 20000, 1), 296: (3, 3)}
    tags |= {65420: (3, 1), 65421: (11, lens), 65424: (9, depth)}
    if has_table and b"\xff\xdd" in jpeg:
        starts = [jpeg.index(b"\xff\xda") + 14, *(each.end() for each in re.finditer(rb"\xff[\xd0-\xd7]", jpeg))]
        tags[65426] = (4, *starts)
    return jpeg, tags


def slide(*levels):
    """Links between directories have 64 bits, and the high bits of each entry follow the link."""
    data, link = bytearray(b"II*\0" + bytes(8)), 4
    for jpeg, tags in levels:
        tags, entries = tags | {273: (4, len(data)), 279: (4, len(jpeg))}, b""
        data += jpeg
        for code, (kind, *values) in sorted(tags.items()):
            value = struct.pack(f"<{len(values)}{_TYPES[kind]}", *values)
            field = value.ljust(4, b"\0") if len(value) <= 4 else struct.pack("<I", len(data))
            entries += struct.pack("<HHI", code, kind, len(values) // (2 if kind == 5 else 1)) + field
            data += value
        struct.pack_into("<Q", data, link, len(data))
        data += struct.pack("<H", len(tags)) + entries
        link = len(data)
        data += bytes(8 + 4 * len(tags))
    return bytes(data)


MACRO = level(coded(photo(64, 400), 0), -1.0)


def seen_by_openslide(path):
    with openslide.OpenSlide(path) as opened:
        pixels = np.asarray(opened.read_region((0, 0), 0, opened.dimensions))[..., :3]
        return pixels, dict(opened.properties)


def test_a_slide_is_restored_as_its_jpeg_is_and_openslide_agrees(ppsd):
    data = slide(level(coded()), level(coded(IMAGE[::2, ::2]), 10.0), MACRO)
    Path("a.ndpi").write_bytes(data)
    before, said = seen_by_openslide("a.ndpi")
    assert said["openslide.vendor"] == "hamamatsu"
    np.testing.assert_array_equal(before, decoded(coded()))

    fsspec.filesystem("memory").pipe("slides/unnamed", data)
    finished = ppsd("restore", "memory://slides/unnamed", "-o", "out.tif", "--tile", 128, *LOW)
    assert finished.status == 0
    assert "the macro image" in finished.err
    after, kept = seen_by_openslide("out.tif")
    assert np.abs(after.astype(int) - ppsd_dask.restore(coded(), effort="low").image).mean() < 0.1
    assert np.abs(after.astype(int) - before).mean() > 1
    for name in ("mpp-x", "mpp-y", "objective-power"):
        assert float(kept[f"openslide.{name}"]) == pytest.approx(float(said[f"openslide.{name}"]))


@pytest.mark.parametrize(
    ("units", "subsampling", "has_table", "is_streamed"),
    [(8, 0, True, True), (4, 2, True, True), (16, 1, False, True), (5, 0, True, False), (0, 0, False, False)],
)
def test_any_window_has_the_jpegs_own_coefficients(units, subsampling, has_table, is_streamed):
    jpeg = coded(IMAGE[:197, :251], units, subsampling)
    source, plain = open_source(slide(level(jpeg, has_table=has_table)), Limits()), open_source(jpeg, Limits())
    assert (source.info.format, source.streamed) == ("NDPI", is_streamed)
    for window in (Box(0, 0, 197, 251), Box(80, 48, 144, 144), Box(192, 240, 197, 251)):
        for ours, theirs in zip(source.loader(window)().planes, plain.loader(window)().planes, strict=True):
            np.testing.assert_array_equal(ours.indices, theirs.indices)


def test_focal_planes_become_a_stack_in_their_order(ppsd):
    planes = {500: IMAGE[:64, :64], -500: IMAGE[64:128, :64], 0: IMAGE[128:192, :64]}
    Path("a.ndpi").write_bytes(slide(*(level(coded(each), depth=depth) for depth, each in planes.items()), MACRO))
    assert ppsd("restore", "a.ndpi", "-o", "out.ome.tif", *LOW).status == 0
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert 'PhysicalSizeZ="0.5"' in tiff.ome_metadata
        result = np.moveaxis(
            tiff.asarray(), [tiff.series[0].axes.index("Z"), re.search("[CS]", tiff.series[0].axes).start()], [0, -1]
        )
    for plane, depth in zip(result, sorted(planes), strict=True):
        np.testing.assert_array_equal(plane, ppsd_dask.restore(coded(planes[depth]), effort="low").image)


def test_a_jpeg_wider_than_its_header_can_say_is_read():
    strip = np.tile(IMAGE[:8, :128], (1, 2, 1))
    header, _, scan = (jpeg := bytearray(coded(strip, 32))).partition(b"\xff\xda")
    struct.pack_into(">HH", header, header.index(b"\xff\xc0") + 5, 0, 0)
    huge = bytes(header + b"\xff\xda" + scan[:12]) + b"".join(scan[12:-1] + bytes([0xD0 + n % 8]) for n in range(300))
    tags = level(bytes(jpeg), has_table=False)[1] | {256: (4, 300 * 256)}
    source = open_source(slide((huge[:-1] + b"\xd9", tags)), Limits())
    assert source.info.shape == (8, 76_800)
    assert np.abs(source.decoded(Box(0, 76_544, 8, 76_800)).astype(int) - decoded(bytes(jpeg))).max() <= 3


def test_starts_beyond_4_gb_are_unwrapped():
    tags = {65426: np.array([660, 2**32 - 5, 20, 900], np.uint32)}
    page = SimpleNamespace(tags=SimpleNamespace(valueof=tags.get))
    assert ndpi._listed_starts(page).tolist() == [660, 2**32 - 5, 2**32 + 20, 2**32 + 900]


def test_a_wrong_table_is_called_damaged():
    jpeg, tags = level(coded())
    tags[65426] = (*tags[65426][:9], tags[65426][9] + 3, *tags[65426][10:])
    with pytest.raises(ppsd_dask.InputError, match="restart markers are not where"):
        open_source(slide((jpeg, tags)), Limits()).decoded(Box(0, 192, 64, 256))


@given(share=st.floats(0, 0.98))
def test_a_cut_slide_is_refused(share):
    data = slide(level(coded(IMAGE[:64, :64])), level(coded(IMAGE[:64, :64]), depth=1))
    with pytest.raises(ppsd_dask.InputError):
        open_source(data[: int(share * len(data))], Limits())


@needs_data
def test_a_scanners_own_file_is_read_as_openslide_reads_it():
    source = open_source(str(path := DATA / "faults/public/test3-DAPI.ndpi"), Limits())
    with openslide.OpenSlide(path) as opened:
        expected = np.asarray(opened.read_region((2000, 2500), 0, (300, 200)))[..., :3]
        assert source.info.metadata.axis("x").step == pytest.approx(float(opened.properties["openslide.mpp-x"]))
    assert np.abs(source.decoded(Box(2500, 2000, 2700, 2300)).astype(int) - expected).max() <= 3
    assert (source.streamed, source.info.coding.quality, source.info.metadata.magnification) == (True, 90, 40)
    assert {"the macro image", "the map of the scanned areas"} < set(source.info.left_out)
