"""A valid file is read, or named for what it is. It is never called damaged or cut off."""

import io
import multiprocessing
import os
import signal
import struct
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

import ppsd_dask as ppsd
from ppsd_dask.errors import UnreadableError
from ppsd_dask.formats import open_source
from ppsd_dask.formats.native import helper_seconds, isolated
from ppsd_dask.formats.video import primary_item
from ppsd_dask.geometry import Box
from ppsd_dask.picture.limits import Limits
from ppsd_dask.picture.syntax import box, boxes
from tests.support import grey, photo, program
from workflows.pictures import drawing, saved

PHOTO = photo(48, 64)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def opened(data):
    source = open_source(data, Limits())
    return source.decoded(Box.around(source.info.shape)), source.info


JPEGS = {
    "baseline": lambda: saved(PHOTO, "JPEG"),
    "progressive": lambda: saved(PHOTO, "JPEG", progressive=True),
    "restarts": lambda: saved(PHOTO, "JPEG", progressive=True, restart_marker_rows=1),
    "12 bits": lambda: bytes(imagecodecs.jpeg8_encode(PHOTO.astype(np.uint16) * 16, 30, bitspersample=12)),
    "lossless": lambda: bytes(imagecodecs.jpeg8_encode(grey(48, 64), lossless=True)),
}


@pytest.mark.parametrize("kind", JPEGS)
@pytest.mark.parametrize("claimed", [0, 65000])
def test_a_jpeg_may_give_its_height_after_the_first_scan(kind, claimed):
    data = JPEGS[kind]()
    height = data.index(struct.pack(">HH", 48, 64))
    end = data.index(b"\xff\xda") + 2
    while data[end] != 0xFF or data[end + 1] in (0, *range(0xD0, 0xD8)):
        end += 1
    late = data[:height] + struct.pack(">H", claimed) + data[height + 2 : end] + b"\xff\xdc\0\4\0\x30" + data[end:]
    assert np.array_equal(opened(late)[0], opened(data)[0])


@pytest.mark.parametrize("kind", JPEGS)
def test_a_jpeg_whose_scans_are_whole_needs_no_end_marker(kind):
    data = JPEGS[kind]()
    for whole in (data[:-2], data[:-1]):
        assert np.array_equal(opened(whole)[0], opened(data)[0])
    for cut in (data[:-8], data[: data.rindex(b"\xff\xda")]):
        with pytest.raises(ppsd.InputError, match="cut off"):
            opened(cut)


def test_a_jpeg_in_video_range_is_expanded_once(tmp_path):
    planes = np.asarray(Image.fromarray(PHOTO).convert("YCbCr"), float)
    limited = np.rint((planes - (0, 128, 128)) * (219, 224, 224) / 255 + (16, 128, 128)).astype(np.uint8)
    Image.frombytes("YCbCr", (64, 48), limited.tobytes()).save(tmp_path / "in.jpg", quality=90, comment=b"CS=ITU601")
    result = ppsd.restore(tmp_path / "in.jpg", method="classic", effort="low")
    assert np.abs(result.image - PHOTO.astype(float)).mean() < 3
    assert "video range" in result.info.messages[0]
    result.save(tmp_path / "out.jpg", quality=90)
    assert b"ITU601" not in (tmp_path / "out.jpg").read_bytes()


@pytest.mark.parametrize("distance", ["0", "1"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_jpeg_xl_comes_with_a_profile_that_fits_its_values(tmp_path, distance, mode):
    # With red and green swapped, no colour code can stand for the profile.
    swapped = SRGB.replace(b"rXYZ", b"....").replace(b"gXYZ", b"rXYZ").replace(b"....", b"gXYZ")
    Image.fromarray(PHOTO).convert(mode).save(tmp_path / "a.png", icc_profile=swapped)
    subprocess.run([program("cjxl"), "-d", distance, "a.png", "a.jxl"], cwd=tmp_path, check=True, capture_output=True)
    pixels, info = opened((tmp_path / "a.jxl").read_bytes())
    assert (info.channels, info.left_out) == (len(mode), ())

    def shown(values, profile):
        converted = ImageCms.profileToProfile(Image.fromarray(values), io.BytesIO(profile), io.BytesIO(SRGB))
        return np.asarray(converted, float)

    assert np.abs(pixels[..., :3] - PHOTO.astype(float)).mean() < 3
    assert np.abs(shown(pixels[..., :3], info.metadata.icc) - shown(PHOTO, swapped)).mean() < 3


def in_idat(data):
    """The same picture and alpha, each in two pieces inside the meta box."""
    top, table, stored = dict(boxes(data)), b"", b""
    parts = dict(boxes(top[b"meta"][4:]))
    for item, _, _, offset, length in struct.iter_unpack(">HHHII", parts[b"iloc"][8:]):
        table += struct.pack(">4H4I", item, 1, 0, 2, len(stored), 5, len(stored) + 5, length - 5)
        stored += data[offset : offset + length]
    parts |= {b"iloc": b"\1\0\0\0" + bytes(parts[b"iloc"][4:8]) + table, b"idat": stored}
    return box(b"ftyp", top[b"ftyp"]) + box(b"meta", bytes(4), *(box(*each) for each in parts.items()))


def without_alphas_size(data):
    """As early encoders wrote it. The alpha's first property is made the one that means none."""
    at = data.index(b"ipma") + 12
    at += 3 + data[at + 2] + 3
    assert data[at] == 1
    return data[:at] + b"\0" + data[at + 1 :]


@pytest.mark.parametrize("variant", [in_idat, without_alphas_size])
def test_avif_is_read_however_its_items_are_stored(variant):
    data = saved(np.dstack([PHOTO, grey(48, 64)]), "AVIF", quality=40, speed=10)
    (pixels, info), (wanted, usual) = opened(variant(data)), opened(data)
    assert np.array_equal(pixels, wanted)
    assert (info.channels, info.coding.q_index, info.unchanged) == (4, usual.coding.q_index, None)


def test_avifs_metadata_is_read_from_its_items():
    exif = Image.Exif()
    exif[271] = "A maker"
    item = primary_item(saved(PHOTO, "AVIF", speed=10, icc_profile=SRGB, exif=exif, xmp=b"<x:xmpmeta/>"))
    assert (item.icc, item.exif, item.xmp) == (SRGB, exif.tobytes()[6:], b"<x:xmpmeta/>")


@pytest.mark.parametrize("kind", ["WEBP", "AVIF", "PNG", "GIF"])
def test_animations_are_told(kind):
    frames, stream = [Image.fromarray(np.roll(PHOTO, 9 * each, 0)) for each in range(3)], io.BytesIO()
    frames[0].save(stream, kind, save_all=True, append_images=frames[1:])
    info = opened(stream.getvalue())[1]
    assert info.payloads == ("2 further frames",)
    assert not opened(saved(PHOTO, kind))[1].payloads


def as_tiff(pixels, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, pixels, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("i1", {}),
        ("i2", {"compression": "lzw", "predictor": 2, "byteorder": ">"}),
        ("i2", {"compression": "jpeg2000", "tile": (32, 32)}),
        ("u4", {"tile": (32, 32)}),
        ("f2", {}),
        ("f4", {"compression": "zlib", "predictor": 3, "byteorder": ">", "tile": (32, 32)}),
        ("f4", {"compression": "lerc"}),
        ("f8", {"compression": "zstd", "predictor": 3}),
    ],
)
def test_tiff_of_any_number_type_keeps_its_values(dtype, options):
    heights = ((grey(48, 64) - (0.0 if dtype == "u4" else 128.0)) * 0.9).astype(dtype)
    found = ppsd.restore(as_tiff(heights, **options), method="classic").image
    assert found.dtype == heights.dtype
    assert np.array_equal(found, heights)


@pytest.mark.parametrize("nodata", ["nan", "-9999", "-3.4028234663852886e+38"])
def test_a_float_map_is_restored_around_its_gaps(nodata):
    truth = grey(64, 96) * np.float32(0.5) - 60
    heights = imagecodecs.jpeg8_decode(saved(grey(64, 96), "JPEG", quality=15)) * np.float32(0.5) - 60
    heights[:9, :9] = float(nodata)
    data = as_tiff(heights, extratags=[(42113, "s", 0, nodata, True)])
    found = ppsd.restore(data, assume_quality=15, method="classic").image
    assert np.array_equal(found[:11, :11], heights[:11, :11], equal_nan=True)
    assert np.square(found[9:] - truth[9:]).mean() < 0.95 * np.square(heights[9:] - truth[9:]).mean()


def by_apple():
    data, chunk = saved(PHOTO, "PNG"), b"CgBI\x50\0\x20\x06"
    return data[:8] + struct.pack(">I", 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[8:]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (by_apple, "CgBI"),
        (lambda: bytes(imagecodecs.jpegls_encode(PHOTO)), "JPEG-LS"),
        (lambda: JPEGS["lossless"]().replace(b"\xff\xc3", b"\xff\xcb"), "arithmetic"),
        (lambda: saved(PHOTO, "HEIF").replace(b"hvc1", b"vvc1"), "VVC"),
        (lambda: as_tiff(PHOTO[..., 0].astype("c8")), "complex"),
    ],
)
def test_what_is_not_read_is_named(make, name):
    with pytest.raises(ppsd.InputError, match=name) as caught:
        opened(make())
    assert "damaged" not in str(caught.value)


def _decode_in_child(data, answers):
    answers.send((isolated(os.getppid) == os.getpid(), opened(data)[0]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_decodes_with_a_helper_of_its_own():
    """As in a PyTorch data loader, whose workers are daemonic."""
    data, context = saved(PHOTO, "WEBP"), multiprocessing.get_context("fork")
    wanted, helper = opened(data)[0], isolated(os.getpid)
    answers, theirs = context.Pipe()
    child = context.Process(target=_decode_in_child, args=(data, theirs), daemon=True)
    child.start()
    assert answers.poll(120)
    has_own_helper, pixels = answers.recv()
    child.join()
    assert has_own_helper
    assert np.array_equal(pixels, wanted)
    assert isolated(os.getpid) == helper


def test_a_drawing_in_lossless_jpeg_2000_is_not_taken_for_lossy():
    assert opened(saved(drawing(1), "JPEG2000"))[1].unchanged
    assert not opened(saved(drawing(1), "JPEG2000", quality_layers=[40]))[1].unchanged


def test_a_tile_of_fewer_bits_than_its_page_keeps_its_values():
    values = grey(32, 32).astype(np.uint16) * 16
    tiles = iter([bytes(imagecodecs.jpeg2k_encode(values, bitspersample=12, codecformat="j2k"))])
    data = as_tiff(tiles, shape=(32, 32), dtype="u2", tile=(32, 32), compression="jpeg2000")
    assert np.array_equal(opened(data)[0][..., 0], values)


def test_a_helpers_time_counts_for_the_thread_that_called():
    before = helper_seconds()
    with ThreadPoolExecutor(1) as pool:
        spent = pool.submit(lambda: (isolated(sum, range(10**6)), helper_seconds())).result()[1]
    assert (spent > 0, helper_seconds()) == (True, before)


@pytest.mark.parametrize("layout", ["4 bits", "sparse", "masked"])
def test_a_map_of_classes_shows_its_palettes_colours(layout):
    classes, table, stream = grey(32, 64) >> 4, np.zeros((3, 256), np.uint16), io.BytesIO()
    table[:, :16] = PHOTO[0, :16].T.astype(np.uint16) * 257
    classes[:, 32:] *= layout != "sparse"
    with tifffile.TiffWriter(stream) as writer:
        if layout == "sparse":
            tiles = iter([classes[:, :32], None])
            writer.write(tiles, shape=(32, 64), dtype="u1", tile=(32, 32), photometric="palette", colormap=table)
        else:
            writer.write(classes, photometric="palette", colormap=table, bitspersample=4 if layout == "4 bits" else 8)
        if layout == "masked":
            writer.write(classes > 8, photometric="mask", subfiletype=4)
    result = ppsd.restore(stream.getvalue(), method="classic")
    assert np.array_equal(result.image, PHOTO[0][classes])
    assert layout != "masked" or np.array_equal(result.mask, classes > 8)


def test_a_decoder_that_was_killed_is_tried_again_and_one_that_crashed_is_not(tmp_path):
    die_once = "(lambda path: path.exists() or (path.touch(), __import__('signal').raise_signal(number)))(path)"
    assert isolated(eval, die_once, {"path": tmp_path / "killed", "number": signal.SIGKILL}) is True
    with pytest.raises(UnreadableError, match="crashed"):
        isolated(eval, die_once, {"path": tmp_path / "crashed", "number": signal.SIGSEGV})
    with pytest.raises(UnreadableError, match="killed 3 times"):
        isolated(signal.raise_signal, signal.SIGTERM)
